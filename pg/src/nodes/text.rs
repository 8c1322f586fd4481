//! Parsing and deparsing expressions over one table's columns.

use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, ParseExprKind};

use super::{Expr, cast, pointers};
use crate::SqlState::ERRCODE_SYNTAX_ERROR;
use crate::backend::text;
use crate::catalog::Table;
use crate::{MemoryContext, Result, SqlError};

bind! {
    fn transformExpr(
        state: *mut pg_sys::ParseState,
        node: *mut pg_sys::Node,
        kind: ParseExprKind::Type,
    ) -> *mut pg_sys::Node;
    fn raw_parser(text: *const std::ffi::c_char, mode: pg_sys::RawParseMode::Type) -> *mut pg_sys::List;
}

/// The `ParseExprKind` to parse with, which decides what an expression may contain and what type it has.
#[derive(Clone, Copy, PartialEq)]
pub enum ParseContext {
    /// `EXPR_KIND_INDEX_EXPRESSION`: no subquery, aggregate or set-returning function.
    IndexExpression,
    /// `EXPR_KIND_WHERE`, with the result coerced to `boolean`.
    Where,
}

impl<'m> Expr<'m> {
    /// Parses and analyses text that must be exactly one expression. The table, which must be locked, is varno 1.
    pub fn parse(
        text: &CStr,
        table: &Table,
        context: ParseContext,
        memory: MemoryContext<'m>,
    ) -> Result<Self> {
        let relation = table.open();
        // SAFETY: these are the steps by which PostgreSQL parses a constraint.
        memory.run(|| unsafe {
            let raw = sole_expression(text).ok_or_else(|| {
                SqlError::new(ERRCODE_SYNTAX_ERROR, "the text must be one expression, and no more")
            })?;
            let (state, lock) = (pg!(make_parsestate(null_mut())), pg_sys::AccessShareLock as i32);
            let item = pg!(addRangeTableEntryForRelation(
                state,
                relation.raw(),
                lock,
                null_mut(),
                false,
                true
            ));
            pg!(addNSItemToQuery(state, item, false, true, true));
            let node = match context {
                ParseContext::IndexExpression => {
                    transformExpr(state, raw, ParseExprKind::EXPR_KIND_INDEX_EXPRESSION)
                }
                ParseContext::Where => {
                    let node = transformExpr(state, raw, ParseExprKind::EXPR_KIND_WHERE);
                    pg!(coerce_to_boolean(state, node, c"WHERE".as_ptr()))
                }
            };
            pg!(assign_expr_collations(state, node));
            pg!(free_parsestate(state));
            Ok(Self::new(node, memory))
        })
    }

    /// Returns the expression as SQL, from `deparse_expression`. Every `Var` must have varno 1, which stands
    /// for `table`. Names that the search path doesn't find are qualified.
    pub fn deparse(self, table: &Table) -> CString {
        assert!(self.vars().iter().all(|var| var.varno == 1));
        // SAFETY: the deparse context has the expression's only relation, and the result is a C string.
        unsafe {
            let context = pg!(deparse_context_for(table.name.as_ptr(), table.oid));
            text::owned(pg!(deparse_expression(self.raw, context, false, true))).unwrap_or_default()
        }
    }

    /// Returns the functions that `check_functions_in_node` finds in the top node, without descending.
    pub fn functions(self) -> Vec<Oid> {
        unsafe extern "C-unwind" fn note(function: Oid, all: *mut std::ffi::c_void) -> bool {
            // SAFETY: `all` is the vector below.
            unsafe { (*all.cast::<Vec<Oid>>()).push(function) };
            false
        }
        let mut all = Vec::<Oid>::new();
        // SAFETY: the node is live, and the vector outlasts the call.
        unsafe { pg!(check_functions_in_node(self.raw, Some(note as _), (&raw mut all).cast())) };
        all
    }
}

/// Returns the raw parse tree of `text` if it is a bare expression. `RAW_PARSE_PLPGSQL_EXPR` accepts whatever
/// may follow the word SELECT, so aliases and other clauses are rejected here.
///
/// # Safety
/// The result must not outlive the current memory context, in which it is allocated.
unsafe fn sole_expression(text: &CStr) -> Option<*mut pg_sys::Node> {
    // SAFETY: this parse mode returns one `RawStmt`, whose target list holds `ResTarget`s.
    unsafe {
        let statements = raw_parser(text.as_ptr(), pg_sys::RawParseMode::RAW_PARSE_PLPGSQL_EXPR);
        let statement = pointers::<pg_sys::RawStmt>(statements).next()?;
        let select = cast::<pg_sys::SelectStmt>((*statement).stmt)?;
        let lists = [
            select.distinctClause,
            select.fromClause,
            select.groupClause,
            select.windowClause,
            select.sortClause,
            select.lockingClause,
        ];
        let nodes =
            [select.whereClause, select.havingClause, select.limitOffset, select.limitCount];
        let targets: Vec<_> = pointers::<pg_sys::ResTarget>(select.targetList).collect();
        let [target] = targets[..] else { return None };
        let is_alone = lists.iter().all(|it| it.is_null()) && nodes.iter().all(|it| it.is_null());
        (is_alone && (*target).name.is_null()).then_some((*target).val)
    }
}
