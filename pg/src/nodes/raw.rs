//! Reading nodes and lists through their pointers.

use pgrx::pg_sys::{self, List, NodeTag};

/// A node struct, with the `NodeTag` that identifies it.
pub(crate) trait TaggedNode {
    const TAG: NodeTag;
}

macro_rules! tagged {
    ($($type:ident = $tag:ident,)*) => {$(
        impl TaggedNode for pg_sys::$type {
            const TAG: NodeTag = NodeTag::$tag;
        }
    )*};
}

tagged! {
    Agg = T_Agg,
    Aggref = T_Aggref,
    AggState = T_AggState,
    AlternativeSubPlan = T_AlternativeSubPlan,
    AlterEnumStmt = T_AlterEnumStmt,
    AlterTableStmt = T_AlterTableStmt,
    Append = T_Append,
    BitmapAndPath = T_BitmapAndPath,
    BitmapHeapPath = T_BitmapHeapPath,
    BitmapHeapScan = T_BitmapHeapScan,
    BooleanTest = T_BooleanTest,
    BoolExpr = T_BoolExpr,
    CallContext = T_CallContext,
    CaseExpr = T_CaseExpr,
    CoalesceExpr = T_CoalesceExpr,
    CollateExpr = T_CollateExpr,
    ColumnRef = T_ColumnRef,
    Const = T_Const,
    CreateTableAsStmt = T_CreateTableAsStmt,
    CustomPath = T_CustomPath,
    CustomScan = T_CustomScan,
    DeclareCursorStmt = T_DeclareCursorStmt,
    DropStmt = T_DropStmt,
    EventTriggerData = T_EventTriggerData,
    ExecuteStmt = T_ExecuteStmt,
    ExplainStmt = T_ExplainStmt,
    FromExpr = T_FromExpr,
    FuncExpr = T_FuncExpr,
    GroupingSetsPath = T_GroupingSetsPath,
    IndexPath = T_IndexPath,
    JoinExpr = T_JoinExpr,
    MergeAppend = T_MergeAppend,
    NullTest = T_NullTest,
    OpExpr = T_OpExpr,
    Param = T_Param,
    Query = T_Query,
    RangeTblEntry = T_RangeTblEntry,
    RangeTblRef = T_RangeTblRef,
    RelabelType = T_RelabelType,
    RenameStmt = T_RenameStmt,
    RowExpr = T_RowExpr,
    ScalarArrayOpExpr = T_ScalarArrayOpExpr,
    SelectStmt = T_SelectStmt,
    String = T_String,
    SubLink = T_SubLink,
    TriggerData = T_TriggerData,
    TypeCast = T_TypeCast,
    Var = T_Var,
    WindowAggState = T_WindowAggState,
}

/// Returns the node as a `T` if it has `T`'s tag, like `IsA` and `castNode`.
///
/// # Safety
/// `node` must be null, or a node that lives for `'a`.
pub(crate) unsafe fn cast<'a, T: TaggedNode>(node: *const impl Sized) -> Option<&'a T> {
    // SAFETY: every node begins with its tag, which gives its type.
    unsafe { (*node.cast::<NodeTag>().as_ref()? == T::TAG).then(|| &*node.cast()) }
}

/// # Safety
/// `list` must be null, or a list that lives unchanged for `'a`.
unsafe fn cells<'a>(list: *const List) -> &'a [pg_sys::ListCell] {
    // SAFETY: a list has `length` cells.
    unsafe {
        list.as_ref()
            .map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize))
    }
}

/// # Safety
/// `list` must be null, or a list of pointers that stays unchanged while it is read.
pub(crate) unsafe fn pointers<T>(list: *const List) -> impl Iterator<Item = *mut T> {
    // SAFETY: the caller vouches for the list and for what its cells hold.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

/// # Safety
/// `list` must be null, or a list of OIDs.
pub(crate) unsafe fn oids(list: *const List) -> Vec<pg_sys::Oid> {
    // SAFETY: the caller vouches for the list and for what its cells hold.
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}

/// Builds a `List` of pointers with `lappend`, in the current memory context.
pub(crate) fn list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: null is `NIL`, and `lappend` does not dereference the items.
    items
        .into_iter()
        .fold(std::ptr::null_mut(), |list, item| unsafe { pg!(lappend(list, item.cast())) })
}
