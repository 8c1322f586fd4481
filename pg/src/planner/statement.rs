//! Our `planner_hook` and `ProcessUtility_hook`.

use std::cell::Cell;
use std::ffi::c_char;
use std::marker::PhantomData;
use std::sync::OnceLock;

use pgrx::pg_sys::{
    self, DestReceiver, ParamListInfo, PlannedStmt, ProcessUtilityContext, QueryCompletion,
    QueryEnvironment,
};

use super::{explain, explain_execute, jit};
use crate::MemoryContext;
use crate::backend::QueryText;
use crate::backend::bridge::{guard, protect};
use crate::nodes::{Query, QueryContents, Utility};

unsafe extern "C-unwind" {
    // Called without `pg!`, so that a statement pays nothing for passing through.
    fn standard_planner(
        query: *mut pg_sys::Query,
        source: *const c_char,
        options: i32,
        parameters: ParamListInfo,
    ) -> *mut PlannedStmt;
    fn standard_ProcessUtility(
        statement: *mut PlannedStmt,
        source: *const c_char,
        is_read_only: bool,
        context: ProcessUtilityContext::Type,
        parameters: ParamListInfo,
        environment: *mut QueryEnvironment,
        destination: *mut DestReceiver,
        completion: *mut QueryCompletion,
    );
}

/// A query on its way to the planner, which may be rewritten in place.
pub struct Statement<'m> {
    pub query: Query<'m>,
    pub source: QueryText,
    depends_on_role: Cell<bool>,
    is_transient: Cell<bool>,
    /// Makes `'m` invariant, so that only what lives as long as the query can be put into it.
    _exact: PhantomData<Cell<&'m ()>>,
}

impl<'m> Statement<'m> {
    /// Walks the whole query for its aggregates and tables.
    pub fn contents(&self) -> QueryContents<'m> {
        // SAFETY: the planner's hook may change its query, and `'m` is the life of that query's memory.
        unsafe { self.query.contents() }
    }

    /// Sets `dependsOnRole`: a cached plan is used only for the current role.
    pub fn depend_on_role(&self) {
        self.depends_on_role.set(true);
    }

    /// Sets `transientPlan`: a cached plan is made again once `TransactionXmin` has changed.
    pub fn make_transient(&self) {
        self.is_transient.set(true);
    }
}

/// Our callbacks for statements. Hooks that other libraries installed earlier run after these.
pub struct StatementHooks {
    /// Called with each query before it is planned, and may rewrite the query.
    pub before_planning: fn(&Statement<'_>),
    /// Returns whether `around_utility` is to be called at present.
    pub watches_utilities: fn() -> bool,
    /// Called with each utility statement that plans a query, and with a function that runs the statement.
    pub around_utility: fn(&Utility, &dyn Fn()),
}

struct Installed {
    ours: StatementHooks,
    planner: pg_sys::planner_hook_type,
    utility: pg_sys::ProcessUtility_hook_type,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

impl StatementHooks {
    pub fn install(self) {
        // SAFETY: a backend has one thread, and the hooks live as long as the process.
        INSTALLED.get_or_init(|| unsafe {
            let (planner, utility) = (pg_sys::planner_hook, pg_sys::ProcessUtility_hook);
            pg_sys::planner_hook = Some(plan);
            pg_sys::ProcessUtility_hook = Some(process_utility);
            Installed { ours: self, planner, utility }
        });
    }
}

unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    source: *const c_char,
    options: i32,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    let hooks = INSTALLED.wait();
    // SAFETY: the planner may change the query that it is given, and always returns a plan. This
    // frame has nothing to drop, so an error may jump over it.
    unsafe {
        let (depends_on_role, is_transient) = guard(|| {
            explain::begin_planning(query, source);
            let (query, source) = (Query::new(query, MemoryContext::current()), QueryText(source));
            let statement = Statement {
                query,
                source,
                depends_on_role: Cell::new(false),
                is_transient: Cell::new(false),
                _exact: PhantomData,
            };
            (hooks.ours.before_planning)(&statement);
            Ok((statement.depends_on_role.get(), statement.is_transient.get()))
        });
        let next = || hooks.planner.unwrap_or(standard_planner)(query, source, options, parameters);
        let plan = guard(|| Ok(jit::with_discount(|| protect(next))));
        (*plan).dependsOnRole |= depends_on_role;
        (*plan).transientPlan |= is_transient;
        plan
    }
}

unsafe extern "C-unwind" fn process_utility(
    statement: *mut PlannedStmt,
    source: *const c_char,
    is_read_only: bool,
    context: ProcessUtilityContext::Type,
    parameters: ParamListInfo,
    environment: *mut QueryEnvironment,
    destination: *mut DestReceiver,
    completion: *mut QueryCompletion,
) {
    let hooks = INSTALLED.wait();
    let is_top_level = context == ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL;
    // SAFETY: the arguments are passed on as they came. An error jumps only over this frame, which
    // has nothing to drop, since `protect` makes it unwind through `around_utility`.
    unsafe {
        let wrapped = guard(|| {
            Ok(explain::is_first_hook().then(|| explain_execute::wrap(statement)).flatten())
        });
        let next = || {
            hooks.utility.unwrap_or(standard_ProcessUtility)(
                wrapped.unwrap_or(statement),
                source,
                is_read_only,
                context,
                parameters,
                environment,
                destination,
                completion,
            );
        };
        let has_run = guard(|| {
            let is_watched = (hooks.ours.watches_utilities)();
            let utility =
                is_watched.then(|| Utility::new((*statement).utilityStmt, is_top_level)).flatten();
            let run = || protect(next);
            Ok(utility.map(|utility| (hooks.ours.around_utility)(&utility, &run)).is_some())
        });
        if !has_run {
            next();
        }
    }
}
