//! Bringing `EXPLAIN EXECUTE` to our `ExplainOneQuery_hook`, which PostgreSQL calls only for a query.
//!
//! The `EXECUTE` is passed to EXPLAIN inside an empty `SELECT`. The hook then finds it there, and explains it as
//! `ExplainOneUtility` would have.

use std::ffi::c_char;

use pgrx::pg_sys::{
    self, CmdType, ExecuteStmt, ExplainState, ExplainStmt, NodeTag, PlannedStmt, Query,
};

use crate::MemoryContext;
use crate::nodes::cast;

/// Returns a copy of a statement with the empty `SELECT`, if it is an `EXPLAIN EXECUTE` of a prepared `SELECT`.
///
/// # Safety
/// The statement must be live and analysed.
pub(super) unsafe fn wrap(statement: *mut PlannedStmt) -> Option<*mut PlannedStmt> {
    // SAFETY: the copies are shallow, and last as long as the statement runs.
    unsafe {
        let explain = cast::<ExplainStmt>((*statement).utilityStmt)?;
        let execute = cast::<Query>(explain.query)?.utilityStmt;
        plan_source(cast(execute)?)
            .filter(|it| it.commandTag == pg_sys::CommandTag::CMDTAG_SELECT)?;
        let memory = MemoryContext::current();
        let select = memory.keep(Query {
            type_: NodeTag::T_Query,
            commandType: CmdType::CMD_SELECT,
            canSetTag: true,
            jointree: memory
                .keep(pg_sys::FromExpr { type_: NodeTag::T_FromExpr, ..Default::default() }),
            utilityStmt: execute,
            ..Default::default()
        });
        let explain =
            memory.keep(ExplainStmt { query: std::ptr::from_mut(select).cast(), ..*explain });
        Some(
            memory.keep(PlannedStmt {
                utilityStmt: std::ptr::from_mut(explain).cast(),
                ..*statement
            }),
        )
    }
}

/// Returns the `EXECUTE` that [`wrap`] has put into a query, and the text with which its statement is planned.
///
/// # Safety
/// The query must be live.
pub(super) unsafe fn unwrap(query: *mut Query) -> Option<(*mut ExecuteStmt, *const c_char)> {
    // SAFETY: `utilityStmt` is null or a node.
    unsafe {
        Some(((*query).utilityStmt.cast(), plan_source(cast((*query).utilityStmt)?)?.query_string))
    }
}

unsafe fn plan_source<'a>(execute: &ExecuteStmt) -> Option<&'a pg_sys::CachedPlanSource> {
    // SAFETY: the result is null or a prepared statement, which lasts until it is deallocated.
    unsafe { pg!(FetchPreparedStatement(execute.name, false)).as_ref()?.plansource.as_ref() }
}

/// Calls `ExplainExecuteQuery`.
///
/// # Safety
/// The arguments must be those of `ExplainOneQuery_hook`, and the `EXECUTE` that its query holds.
pub(super) unsafe fn explain(
    execute: *mut ExecuteStmt,
    state: *mut ExplainState,
    source: *const c_char,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    let into = std::ptr::null_mut();
    // SAFETY: the caller vouches for the arguments.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg!(ExplainExecuteQuery(execute, into, state, source, parameters, environment));
        #[cfg(feature = "pg18")]
        {
            let parser = pg!(make_parsestate(std::ptr::null_mut()));
            ((*parser).p_sourcetext, (*parser).p_queryEnv) = (source, environment);
            pg!(ExplainExecuteQuery(execute, into, state, parser, parameters));
        }
    }
}
