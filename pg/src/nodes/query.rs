//! A query that has been parsed, and not yet planned.

use std::cell::Cell;
use std::ffi::CStr;
use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CmdType, Node, NodeTag, Oid, RTEKind, RangeTblEntry};

use super::walk::walk;
use super::{Aggref, Expr, cast, pointers};
use crate::SqlState::{ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_INVALID_PARAMETER_VALUE};
use crate::{MemoryContext, Result, SqlError};

/// One level of a query.
#[derive(Clone, Copy)]
pub struct Query<'m> {
    pub(crate) raw: &'m pg_sys::Query,
    memory: MemoryContext<'m>,
}

/// The fields that we read of a `RangeTblEntry`.
pub enum RangeTableEntry<'m> {
    /// `RTE_RELATION`. `identity` is the entry's address, which tells apart two entries for the same table.
    Table {
        oid: Oid,
        identity: usize,
    },
    /// `RTE_JOIN` or `RTE_GROUP`, with the expression that each column stands for, or `None` for a dropped column.
    Alias(Vec<Option<Expr<'m>>>),
    Subquery(Query<'m>),
    /// `RTE_CTE`, unless it is a recursive CTE's reference to itself. `levels_up` is `ctelevelsup`.
    Cte {
        name: &'m CStr,
        levels_up: usize,
    },
    Other,
}

/// The aggregates, tables and row locks of a query at any depth, including those of views and policies.
#[derive(Default)]
pub struct QueryContents<'m> {
    pub aggregates: Vec<AggrefSlot<'m>>,
    pub tables: Vec<Oid>,
    pub locks_rows: bool,
}

/// An `Aggref` in a query that we may change, so that the call can be replaced in place.
#[derive(Clone, Copy)]
pub struct AggrefSlot<'m> {
    expr: Expr<'m>,
    /// Makes `'m` invariant. If it could be shortened, a replacement could be freed before the query.
    _exact: PhantomData<Cell<&'m ()>>,
    /// The query level in which the call is written.
    pub query: Query<'m>,
    /// Whether the call is inside a row security policy or a security barrier view.
    pub guards_access: bool,
}

impl<'m> Query<'m> {
    /// # Safety
    /// `raw` must be a query that lives for `'m`, and that the planner has not begun on.
    pub(crate) unsafe fn new(raw: *mut pg_sys::Query, memory: MemoryContext<'m>) -> Self {
        // SAFETY: the caller vouches that the query lives for `'m`.
        Self { raw: unsafe { &*raw }, memory }
    }

    /// Parses and analyses one statement, which may have parameters (`parse_analyze_varparams`), and returns
    /// the queries that `QueryRewrite` makes of it. Locks its tables as if it were to be run.
    pub fn parse(text: &CStr, memory: MemoryContext<'m>) -> Result<Vec<Self>> {
        // SAFETY: the statement is a live `RawStmt`, and `QueryRewrite` returns a list of queries in `memory`.
        memory.run(|| unsafe {
            let statement = sole_statement(text)?;
            // Analysing some utility statements would already run code.
            if !is_plannable((*statement).stmt) {
                let message = "the text must be a query, not a utility statement";
                return Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message)
                    .hint("Give a SELECT, INSERT, UPDATE, DELETE or MERGE by itself."));
            }
            let (mut types, mut count) = (null_mut(), 0);
            let query = pg!(parse_analyze_varparams(
                statement,
                text.as_ptr(),
                &mut types,
                &mut count,
                null_mut()
            ));
            Ok(pointers(pg!(QueryRewrite(query))).map(|query| Self::new(query, memory)).collect())
        })
    }

    pub fn memory(self) -> MemoryContext<'m> {
        self.memory
    }

    fn node(self) -> *mut Node {
        std::ptr::from_ref(self.raw).cast_mut().cast()
    }

    pub(super) fn expr<T>(self, node: *mut T) -> Option<Expr<'m>> {
        (!node.is_null()).then_some(Expr { raw: node.cast(), memory: self.memory })
    }

    pub(super) fn entries(self) -> impl Iterator<Item = &'m RangeTblEntry> {
        // SAFETY: the range table is a list of entries.
        unsafe { pointers::<RangeTblEntry>(self.raw.rtable).map(|entry| &*entry) }
    }

    /// Whether the query may have an aggregate at any depth. This is a quick test that does not walk the tree.
    pub fn may_aggregate(self) -> bool {
        self.raw.hasAggs
            || self.raw.hasSubLinks
            || !self.raw.cteList.is_null()
            || self.entries().any(|entry| !entry.subquery.is_null())
    }

    /// Whether the query is a `SELECT` with no data-modifying CTE, and no volatile function, which might write.
    pub fn only_reads(self) -> bool {
        self.raw.commandType == CmdType::CMD_SELECT
            && !self.raw.hasModifyingCTE
            && !Expr { raw: self.node(), memory: self.memory }.has_volatile_function()
    }

    /// Walks the whole query for its aggregates, tables and row locks.
    ///
    /// # Safety
    /// The query must be ours to change, and must not be used after `'m`.
    pub(crate) unsafe fn contents(self) -> QueryContents<'m> {
        let mut contents = QueryContents::default();
        // SAFETY: the walk gives live nodes, which are only read.
        unsafe {
            walk(self.node(), (self, false), |node, (mut level, mut guards_access)| {
                if let Some(query) = cast::<pg_sys::Query>(node) {
                    level = Self::new(node.cast(), self.memory);
                    contents.locks_rows |= !query.rowMarks.is_null();
                } else if let Some(entry) = cast::<RangeTblEntry>(node) {
                    guards_access |= entry.security_barrier || !entry.securityQuals.is_null();
                    contents
                        .tables
                        .extend((entry.rtekind == RTEKind::RTE_RELATION).then_some(entry.relid));
                } else if cast::<pg_sys::Aggref>(node).is_some() {
                    contents.aggregates.push(AggrefSlot {
                        expr: Expr::new(node, self.memory),
                        _exact: PhantomData,
                        query: level,
                        guards_access,
                    });
                }
                Some((level, guards_access))
            });
        }
        contents
    }

    /// Returns the quals of this level's WHERE and ON clauses, and the queries that are nested directly in
    /// this level.
    pub fn quals_and_subqueries(self) -> (Vec<Expr<'m>>, Vec<Self>) {
        let (mut conditions, mut subqueries) = (Vec::new(), Vec::new());
        // SAFETY: the walk gives live nodes, which are only read.
        unsafe {
            walk(self.node(), (), |node, ()| {
                if let Some(from) = cast::<pg_sys::FromExpr>(node) {
                    conditions.extend(self.expr(from.quals));
                } else if let Some(join) = cast::<pg_sys::JoinExpr>(node) {
                    conditions.extend(self.expr(join.quals));
                } else if (*node).type_ == NodeTag::T_Query && node != self.node() {
                    subqueries.push(Self::new(node.cast(), self.memory));
                    return None;
                }
                Some(())
            });
        }
        (conditions, subqueries)
    }

    /// Returns the entry at a range table index, like `rt_fetch`.
    pub fn entry(self, rtindex: u32) -> RangeTableEntry<'m> {
        let entry =
            self.entries().nth(rtindex as usize - 1).expect("the relid is in the range table");
        // SAFETY: only the fields that are valid for the entry's `rtekind` are read.
        unsafe {
            let aliases = |list| {
                RangeTableEntry::Alias(pointers::<Node>(list).map(|it| self.expr(it)).collect())
            };
            match entry.rtekind {
                RTEKind::RTE_RELATION => RangeTableEntry::Table {
                    oid: entry.relid,
                    identity: std::ptr::from_ref(entry).addr(),
                },
                RTEKind::RTE_JOIN => aliases(entry.joinaliasvars),
                #[cfg(feature = "pg18")]
                RTEKind::RTE_GROUP => aliases(entry.groupexprs),
                RTEKind::RTE_SUBQUERY => {
                    RangeTableEntry::Subquery(Self::new(entry.subquery, self.memory))
                }
                RTEKind::RTE_CTE if !entry.self_reference => RangeTableEntry::Cte {
                    name: CStr::from_ptr(entry.ctename),
                    levels_up: entry.ctelevelsup as usize,
                },
                _ => RangeTableEntry::Other,
            }
        }
    }

    /// Returns the query of the CTE with this name in this level's `cteList`.
    pub fn cte(self, name: &CStr) -> Option<Self> {
        // SAFETY: `cteList` holds `CommonTableExpr`s, each with a name and a query.
        unsafe {
            let mut tables = pointers::<pg_sys::CommonTableExpr>(self.raw.cteList).map(|it| &*it);
            let table = tables.find(|it| CStr::from_ptr(it.ctename) == name)?;
            Some(Self::new(table.ctequery.cast(), self.memory))
        }
    }

    /// Returns the leaf queries, if this level is a `UNION` or another set operation.
    pub fn branches(self) -> Option<Vec<Self>> {
        let branches = self.entries().filter(|entry| entry.rtekind == RTEKind::RTE_SUBQUERY);
        // SAFETY: an `RTE_SUBQUERY` entry has a query.
        let branches = branches.map(|entry| unsafe { Self::new(entry.subquery, self.memory) });
        (!self.raw.setOperations.is_null()).then(|| branches.collect())
    }

    /// Returns the expression with this `resno` in the RETURNING list, or in the target list if there is no
    /// RETURNING.
    pub fn output(self, number: i16) -> Option<Expr<'m>> {
        let pg_sys::Query { returningList: returned, targetList: selected, .. } = *self.raw;
        // SAFETY: both are lists of target entries.
        unsafe {
            let mut outputs = pointers::<pg_sys::TargetEntry>(if returned.is_null() {
                selected
            } else {
                returned
            });
            self.expr((*outputs.find(|&it| (*it).resno == number)?).expr)
        }
    }
}

/// Parses text that must be one statement (`pg_parse_query`), in the current memory context.
pub(super) fn sole_statement(text: &CStr) -> Result<*mut pg_sys::RawStmt> {
    // SAFETY: the parser gives a list of statements.
    let statements: Vec<_> = unsafe { pointers(pg!(pg_parse_query(text.as_ptr()))).collect() };
    let [statement] = statements[..] else {
        let message =
            format!("the text must be one query, but has {} statements", statements.len());
        return Err(SqlError::new(ERRCODE_INVALID_PARAMETER_VALUE, message));
    };
    Ok(statement)
}

/// Whether a statement is an INSERT, UPDATE, DELETE or MERGE, or a SELECT without INTO.
///
/// # Safety
/// `statement` must be a live raw parse tree.
pub(super) unsafe fn is_plannable(statement: *mut Node) -> bool {
    use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_UpdateStmt};
    // SAFETY: the caller vouches for the node, and `larg` is null or another `SelectStmt`.
    unsafe {
        let Some(mut select) = cast::<pg_sys::SelectStmt>(statement) else {
            return [T_InsertStmt, T_UpdateStmt, T_DeleteStmt, T_MergeStmt]
                .contains(&(*statement).type_);
        };
        while let Some(first) = select.larg.as_ref() {
            select = first;
        }
        select.intoClause.is_null()
    }
}

impl<'m> AggrefSlot<'m> {
    /// Returns the call, unless it has been replaced by something other than an aggregate.
    pub fn call(self) -> Option<Aggref<'m>> {
        Aggref::of(self.expr)
    }

    /// Replaces the call with an expression of the same type. The new node is written over the `Aggref`,
    /// which saves copying the whole query to change one pointer.
    pub fn replace(self, new: Expr<'m>) {
        assert!(self.call().is_some() && new.type_oid() == self.expr.type_oid());
        assert!(!new.any(|part| part.raw == self.expr.raw));
        let size = match new.tag() {
            NodeTag::T_Aggref => size_of::<pg_sys::Aggref>(),
            NodeTag::T_CoalesceExpr => size_of::<pg_sys::CoalesceExpr>(),
            NodeTag::T_MinMaxExpr => size_of::<pg_sys::MinMaxExpr>(),
            NodeTag::T_FuncExpr => size_of::<pg_sys::FuncExpr>(),
            tag => unreachable!("no builder makes a {tag:?} that could stand for an aggregate"),
        };
        assert!(size <= size_of::<pg_sys::Aggref>());
        // SAFETY: the node was allocated as an `Aggref`, so it has room. Nodes are only ever reached through
        // pointers and read as their tags say.
        unsafe { self.expr.raw.cast::<u8>().copy_from(new.raw.cast(), size) }
    }
}
