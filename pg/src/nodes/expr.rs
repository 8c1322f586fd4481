//! Expression trees, and their properties.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::walk::walk;
use super::{TaggedNode, cast, pointers};
use crate::backend::{allocator, check_for_interrupts};
use crate::{MemoryContext, Type};

/// A node of an expression tree that lives for `'m`.
#[derive(Clone, Copy)]
pub struct Expr<'m> {
    pub(crate) raw: *mut Node,
    /// The memory context for nodes that are derived from this one, so that they also live for `'m`.
    pub(crate) memory: MemoryContext<'m>,
}

/// A column of one of a query's relations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Var {
    /// `varlevelsup`: how many query levels further out the relation is. It is 0 in a plan.
    pub levels_up: usize,
    /// The relation's range table index.
    pub varno: u32,
    /// 0 for the whole row, and negative for a system column.
    pub varattno: i16,
}

/// All that a column's definition says about its type. A domain is replaced by its base type.
#[derive(Clone, Copy, PartialEq)]
pub struct DeclaredType {
    pub oid: Oid,
    pub typmod: i32,
    pub collation: Oid,
}

impl DeclaredType {
    pub(super) fn new(oid: Oid, mut typmod: i32, collation: Oid) -> Self {
        // SAFETY: the function raises an error if there is no such type.
        let oid = unsafe { pg!(getBaseTypeAndTypmod(oid, &mut typmod)) };
        Self { oid, typmod, collation }
    }
}

impl PartialEq for Expr<'_> {
    fn eq(&self, other: &Self) -> bool {
        check_for_interrupts();
        // SAFETY: both are live nodes.
        unsafe { pg!(equal(self.raw.cast(), other.raw.cast())) }
    }
}

/// Defines methods that each wrap one PostgreSQL function of an expression.
macro_rules! wrappers {
    ($($(#[$about:meta])* $name:ident -> $answer:ty = $function:ident;)*) => {$(
        $(#[$about])*
        pub fn $name(self) -> $answer {
            // SAFETY: the expression is live, and the function only reads it.
            unsafe { pg!($function(self.raw)) }
        }
    )*};
}

impl<'m> Expr<'m> {
    /// # Safety
    /// `node` must be an expression that lives for `'m`.
    pub(crate) unsafe fn new<T>(node: *mut T, memory: MemoryContext<'m>) -> Self {
        assert!(!node.is_null());
        Self { raw: node.cast(), memory }
    }

    /// # Safety
    /// `list` must be null, or a list of expressions that live for `'m`.
    pub(crate) unsafe fn all(list: *const pg_sys::List, memory: MemoryContext<'m>) -> Vec<Self> {
        // SAFETY: the caller vouches for the list.
        unsafe { allocator::collect(pointers::<Node>(list).map(|node| Self::new(node, memory))) }
    }

    pub(crate) fn node<T: TaggedNode>(self) -> Option<&'m T> {
        // SAFETY: `new` requires that the node lives for `'m`.
        unsafe { cast(self.raw) }
    }

    /// Returns the memory context in which nodes that are derived from this one are made.
    pub fn memory(self) -> MemoryContext<'m> {
        self.memory
    }

    /// Returns the node's address, which tells it apart from an equal node.
    pub fn address(self) -> usize {
        self.raw.addr()
    }

    pub(crate) fn tag(self) -> NodeTag {
        // SAFETY: every node begins with its tag.
        unsafe { (*self.raw).type_ }
    }

    wrappers! {
        /// Returns the declared type, which may be a domain.
        type_oid -> Oid = exprType;
        collation -> Oid = exprCollation;
        /// Whether the expression has a `Var` of its own query level.
        has_column -> bool = contain_var_clause;
        has_subquery -> bool = contain_subplans;
        /// Whether the expression calls a stable or volatile function, and so can depend on GUCs or on the
        /// database.
        is_mutable -> bool = contain_mutable_functions;
        /// Whether the expression calls a volatile function. This does not see into a `SubPlan`'s plan.
        has_volatile_function -> bool = contain_volatile_functions;
        /// Whether the expression may have a value although its columns are NULL, as a CASE may.
        has_nonstrict_function -> bool = contain_nonstrict_functions;
        returns_set -> bool = expression_returns_set;
    }

    /// Whether the node is an `SQLValueFunction`, such as `CURRENT_DATE` or `CURRENT_USER`.
    pub fn is_sql_value_function(self) -> bool {
        self.tag() == NodeTag::T_SQLValueFunction
    }

    /// Whether the node is a `Param`: `$1`, the output of a subquery, or an outer query's column.
    pub fn is_parameter(self) -> bool {
        self.tag() == NodeTag::T_Param
    }

    /// Whether the node is a `PARAM_EXTERN` such as `$1`, whose value is known before the query runs.
    pub fn is_external_parameter(self) -> bool {
        self.node::<pg_sys::Param>()
            .is_some_and(|it| it.paramkind == pg_sys::ParamKind::PARAM_EXTERN)
    }

    /// Whether the node is a `CaseExpr` or a `CaseTestExpr`, under any `RelabelType`s.
    pub fn is_case(self) -> bool {
        matches!(self.without_relabel().tag(), NodeTag::T_CaseExpr | NodeTag::T_CaseTestExpr)
    }

    /// Returns the SQL name of the expression's type, with its typmod (`format_type_with_typemod`).
    pub(crate) fn type_name(self) -> &'m CStr {
        // SAFETY: the result is a new, terminated string.
        self.memory.run(|| unsafe {
            CStr::from_ptr(pg!(format_type_with_typemod(
                self.type_oid(),
                pg!(exprTypmod(self.raw))
            )))
        })
    }

    pub fn declared_type(self) -> DeclaredType {
        // SAFETY: the expression is live.
        DeclaredType::new(self.type_oid(), unsafe { pg!(exprTypmod(self.raw)) }, self.collation())
    }

    pub fn of_type(self) -> Type {
        Type::of(self.type_oid())
    }

    /// Strips any `RelabelType` nodes from the top of the expression.
    pub fn without_relabel(mut self) -> Self {
        while let Some(relabel) = self.node::<pg_sys::RelabelType>() {
            self.raw = relabel.arg.cast();
        }
        self
    }

    /// Returns the `Var` that this node is, under any `RelabelType`s, if it belongs to this query level.
    pub fn var(self) -> Option<Var> {
        self.without_relabel().node().map(Var::of).filter(|var| var.levels_up == 0)
    }

    /// Calls `visit` on this node and, wherever `visit` returns true, on that node's children. It does not
    /// enter subqueries.
    pub fn walk(self, mut visit: impl FnMut(Self) -> bool) {
        let visit = |raw, ()| {
            let node = Self { raw, ..self };
            match node.tag() {
                NodeTag::T_List => Some(()),
                NodeTag::T_Query => None,
                _ => visit(node).then_some(()),
            }
        };
        // SAFETY: the expression is live.
        unsafe { walk(self.raw, (), visit) }
    }

    /// Returns the node's direct children, after stripping any `RelabelType`s from the node itself.
    pub fn operands(self) -> Vec<Self> {
        let (this, mut operands) = (self.without_relabel(), Vec::new());
        this.walk(|node| {
            allocator::reserve(&mut operands, 1);
            operands.extend((node.raw != this.raw).then_some(node));
            node.raw == this.raw
        });
        operands
    }

    /// Whether `test` holds of this node or of any under it.
    pub fn any(self, mut test: impl FnMut(Self) -> bool) -> bool {
        let mut is_found = false;
        self.walk(|node| {
            is_found = is_found || test(node);
            !is_found
        });
        is_found
    }

    /// Whether the tree has more than `limit` nodes, outside its subqueries. It stops counting there.
    pub fn is_larger_than(self, limit: usize) -> bool {
        let mut nodes = 0;
        self.any(|_| {
            nodes += 1;
            nodes > limit
        })
    }

    /// Returns the `Var` nodes of the expression's own query level, without duplicates, sorted by varno and
    /// varattno.
    pub fn columns(self) -> Vec<Self> {
        let mut columns = Vec::new();
        self.walk(|node| {
            if node.tag() == NodeTag::T_Var && node.var().is_some() {
                allocator::reserve(&mut columns, 1);
                columns.push(node);
            }
            true
        });
        columns.sort_unstable_by_key(|column| column.var());
        columns.dedup_by_key(|column| column.var());
        columns
    }

    /// Returns the result of [`Self::columns`] as [`Var`]s.
    pub fn vars(self) -> Vec<Var> {
        self.columns().into_iter().filter_map(Self::var).collect()
    }

    /// Returns the result of `nodeToString`. In one release of PostgreSQL, this is the same for equal
    /// expressions that were read from a catalog. Before 17, it includes the locations of freshly parsed
    /// nodes.
    pub fn serialized(self) -> &'m [u8] {
        // SAFETY: the result is a new, terminated string.
        self.memory.run(|| unsafe { CStr::from_ptr(pg!(nodeToString(self.raw.cast()))) }).to_bytes()
    }
}

impl Var {
    pub(super) fn of(var: &pg_sys::Var) -> Self {
        Self {
            levels_up: var.varlevelsup as usize,
            varno: var.varno as u32,
            varattno: var.varattno,
        }
    }
}
