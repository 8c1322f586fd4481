//! The utility statements that can plan a query for a client: `EXPLAIN`, `DECLARE` and `EXECUTE`.

use std::ffi::CString;

use pgrx::pg_sys::{self, CachedPlanSource, CmdType, Node};

use super::cast;
use crate::backend::{QueryText, text};

pub struct Utility {
    pub planned: PlannedQuery,
    /// Whether the client sent it, and not a function or a trigger.
    pub is_top_level: bool,
    pub is_explained: bool,
    /// Whether it is inside a `CREATE TABLE AS`, a `SELECT INTO` or a new materialised view.
    pub fills_table: bool,
}

pub enum PlannedQuery {
    /// A query that is written in the statement. Nothing else is planned before it.
    Query,
    Prepared(PreparedStatement),
}

impl Utility {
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
    fn with_cache<R>(&self, visit: impl FnOnce(&CachedPlanSource) -> R) -> Option<R> {
        // SAFETY: the result is null or a statement with its cache, which outlasts the visit.
        unsafe {
            let statement = pg!(FetchPreparedStatement(self.0.as_ptr(), false)).as_ref()?;
            Some(visit(&*statement.plansource))
        }
    }

    /// The text with which the statement goes to the planner.
    pub fn source(&self) -> Option<QueryText> {
        self.with_cache(|cache| QueryText(cache.query_string))
    }

    /// Makes the next use of the statement plan it again.
    pub fn forget_plan(&self) {
        self.with_cache(|cache| {
            // SAFETY: the plan is null or live, and this is how PostgreSQL itself invalidates one.
            if let Some(plan) = unsafe { cache.gplan.as_mut() } {
                plan.is_valid = false;
            }
        });
    }
}
