//! The utility statements that can plan a query for a client: `EXPLAIN`, `DECLARE` and `EXECUTE`.

use std::ffi::CString;

use pgrx::pg_sys::{self, CachedPlanSource, CmdType, Node};

use super::cast;
use crate::backend::{QueryText, text};

/// An `EXPLAIN`, `DECLARE` or `EXECUTE`, as `ProcessUtility_hook` sees it.
pub struct Utility {
    pub planned: PlannedQuery,
    /// Whether the statement came from the client (`PROCESS_UTILITY_TOPLEVEL`), and not from a function or a
    /// trigger.
    pub is_top_level: bool,
    pub is_explained: bool,
    /// Whether the query is inside a `CREATE TABLE AS`, a `SELECT INTO` or a `CREATE MATERIALIZED VIEW`.
    pub fills_table: bool,
}

/// The query that a utility statement plans.
pub enum PlannedQuery {
    /// A query that is written in the statement. Nothing else is planned before it.
    Query,
    Prepared(PreparedStatement),
}

impl Utility {
    /// Finds the query in a utility statement. Returns `None` unless it is an `EXECUTE`, or a `SELECT` that
    /// fills no table.
    ///
    /// # Safety
    /// `node` must be a live, analysed utility statement.
    pub(crate) unsafe fn new(mut node: *mut Node, is_top_level: bool) -> Option<Self> {
        let (mut is_explained, mut fills_table) = (false, false);
        // SAFETY: each of these statements holds a live node, and an `EXECUTE` holds a name.
        let planned = unsafe {
            loop {
                if let Some(explain) = cast::<pg_sys::ExplainStmt>(node) {
                    (node, is_explained) = (explain.query, true);
                } else if let Some(create) = cast::<pg_sys::CreateTableAsStmt>(node) {
                    (node, fills_table) = (create.query, true);
                } else if let Some(declare) = cast::<pg_sys::DeclareCursorStmt>(node) {
                    node = declare.query;
                } else if let Some(execute) = cast::<pg_sys::ExecuteStmt>(node) {
                    break PlannedQuery::Prepared(PreparedStatement(text::owned(execute.name)?));
                } else {
                    let query = cast::<pg_sys::Query>(node)?;
                    match query.commandType {
                        CmdType::CMD_UTILITY => node = query.utilityStmt,
                        CmdType::CMD_SELECT if !fills_table => break PlannedQuery::Query,
                        _ => return None,
                    }
                }
            }
        };
        Some(Self { planned, is_top_level, is_explained, fills_table })
    }
}

/// The name of a prepared statement, which may not exist.
pub struct PreparedStatement(CString);

impl PreparedStatement {
    /// Calls `visit` on the statement's `CachedPlanSource`, if `FetchPreparedStatement` finds one.
    fn with_plan_source<R>(&self, visit: impl FnOnce(&CachedPlanSource) -> R) -> Option<R> {
        // SAFETY: the result is null or a statement whose `plansource` outlives the call of `visit`.
        unsafe {
            let statement = pg!(FetchPreparedStatement(self.0.as_ptr(), false)).as_ref()?;
            Some(visit(&*statement.plansource))
        }
    }

    /// Returns `CachedPlanSource.query_string`, which is the text that the planner is given with the statement.
    pub fn source(&self) -> Option<QueryText> {
        self.with_plan_source(|plan_source| QueryText(plan_source.query_string))
    }

    /// Marks the generic plan invalid, so that the statement is planned again when it is next used.
    pub fn invalidate_generic_plan(&self) {
        self.with_plan_source(|plan_source| {
            // SAFETY: `gplan` is null or live, and `plancache.c` invalidates a plan in the same way.
            if let Some(plan) = unsafe { plan_source.gplan.as_mut() } {
                plan.is_valid = false;
            }
        });
    }
}
