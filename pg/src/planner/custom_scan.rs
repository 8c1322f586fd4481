//! Offering the planner a custom scan of each table, under a final aggregate.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::OnceLock;

use pgrx::pg_sys::{
    self, AggStrategy, CustomPath, List, NodeTag, Oid, Path, PathTarget, RelOptInfo,
};

use super::{Grouping, Leaf};
use crate::backend::bridge::guard;
use crate::executor::{self, Methods, Provider};
use crate::nodes::{Expr, list, pointers};
use crate::{Memory, Type};

bind!(
    fn get_agg_clause_costs(
        root: *mut pg_sys::PlannerInfo,
        split: pg_sys::AggSplit::Type,
        costs: *mut pg_sys::AggClauseCosts,
    );
);

static HOOKS: OnceLock<(fn(Grouping<'_>), pg_sys::create_upper_paths_hook_type)> = OnceLock::new();

/// Has `propose` shown each query that aggregates one table, and `provider` run what it offers.
pub fn install_custom_scan(propose: fn(Grouping<'_>), provider: Provider) {
    executor::register(provider);
    // SAFETY: the library is initialised once.
    unsafe {
        HOOKS.get_or_init(|| (propose, pg_sys::create_upper_paths_hook));
        pg_sys::create_upper_paths_hook = Some(add_paths);
    }
}

unsafe extern "C-unwind" fn add_paths(
    root: *mut pg_sys::PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    let &(propose, previous) = HOOKS.wait();
    // SAFETY: the planner passes its live state. This frame has nothing to drop.
    unsafe {
        previous.inspect(|previous| previous(root, stage, input, output, extra));
        if stage == pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG {
            guard(|| Ok(Grouping::new(root, input, output, extra.cast()).map(propose)));
        }
    }
}

/// The scan of one table, by one process.
pub struct Scan<'a, 'p> {
    pub table: &'a Leaf<'p>,
    pub cost: f64,
    /// How many partial groups it is expected to give.
    pub rows: f64,
}

/// What goes above the scans.
#[derive(Clone, Copy)]
pub struct Finish {
    pub workers: i32,
    pub groups: f64,
    /// Whether a group's partial states may be combined in another order than they were made in.
    pub may_sort: bool,
}

impl<'p> Grouping<'p> {
    /// Adds paths whose nodes give the keys and then the aggregates' states, and are handed `plan`.
    pub fn offer(&self, scans: &[Scan<'_, 'p>], finish: Finish, plan: &[u8]) {
        self.planner.memory.run(|| self.add_paths(scans, finish, plan));
    }

    fn add_paths(&self, scans: &[Scan<'_, 'p>], finish: Finish, plan: &[u8]) {
        let (root, input, output) = (self.planner.raw(), self.input.raw(), self.output.raw());
        let (workers, is_parallel) = (finish.workers, finish.workers > 0);
        let (target, private) = (self.partial_target(), self.private(plan));
        let paths = list(scans.iter().map(|scan| self.scan_path(scan, workers, target, private)));
        // SAFETY: each path is built on live ones that give the same columns.
        unsafe {
            let mut path: *mut Path = pointers(paths).next().expect("there is a table to scan");
            if (*path).parent != input {
                // As a path of the partitioned table, it can prune partitions while it runs.
                let (whole, shared) =
                    if is_parallel { (null_mut(), paths) } else { (paths, null_mut()) };
                let (is_aware, rows) = (
                    is_parallel && pg_sys::enable_parallel_append,
                    scans.iter().map(|it| it.rows).sum(),
                );
                path = pg!(create_append_path(
                    root,
                    input,
                    whole,
                    shared,
                    null_mut(),
                    null_mut(),
                    workers,
                    is_aware,
                    rows,
                ))
                .cast();
                (*path).pathtarget = target;
            }
            if is_parallel {
                let mut rows = (*path).rows * finish.processes();
                path = pg!(create_gather_path(root, output, path, target, null_mut(), &mut rows))
                    .cast();
            }
            self.finish(path, finish);
        }
    }

    /// # Safety
    /// `path` must give the partial target.
    unsafe fn finish(&self, path: *mut Path, finish: Finish) {
        let (root, output, extra) = (self.planner.raw(), self.output.raw(), self.extra);
        let (split, clauses) = (pg_sys::AggSplit::AGGSPLIT_FINAL_DESERIAL, self.clauses());
        let can = |flag: u32| extra.flags & flag as i32 != 0;
        let mut costs = pg_sys::AggClauseCosts::default();
        // SAFETY: this is how the planner finishes partial aggregates of its own.
        unsafe {
            get_agg_clause_costs(root, split, &mut costs);
            let add = |path, strategy| {
                let (target, having) = ((*output).reltarget, extra.havingQual.cast());
                let path = pg!(create_agg_path(
                    root,
                    output,
                    path,
                    target,
                    strategy,
                    split,
                    clauses,
                    having,
                    &costs,
                    finish.groups,
                ));
                pg!(add_path(output, path.cast()));
            };
            if (*(*root).parse).groupClause.is_null() {
                return add(path, AggStrategy::AGG_PLAIN);
            }
            if can(pg_sys::GROUPING_CAN_USE_HASH) && !clauses.is_null() {
                add(path, AggStrategy::AGG_HASHED);
                // A hash aggregate serves a second scan from its table, where a sort would read ours
                // again. The planner's costs don't know of that.
                if self.may_be_run_again() {
                    return;
                }
            }
            if can(pg_sys::GROUPING_CAN_USE_SORT) {
                match (*root).group_pathkeys {
                    // WHERE has left each key only one value.
                    order if order.is_null() => add(path, AggStrategy::AGG_SORTED),
                    order if finish.may_sort => {
                        let sorted = pg!(create_sort_path(root, output, path, order, -1.0));
                        add(sorted.cast(), AggStrategy::AGG_SORTED);
                    }
                    _ => {}
                }
            }
        }
    }

    fn partial_target(&self) -> *mut PathTarget {
        // SAFETY: the expressions are the query's, and only copies of its aggregates are changed.
        unsafe {
            let target = pg!(create_empty_pathtarget());
            for &(key, number) in &self.keys {
                pg!(add_column_to_pathtarget(target, key.raw.cast(), number));
            }
            for aggregate in &self.aggregates {
                let partial = pg!(copyObjectImpl(aggregate.expr().raw.cast()));
                pg!(
                    mark_partial_aggref(partial.cast(), pg_sys::AggSplit::AGGSPLIT_INITIAL_SERIAL,)
                );
                pg!(add_column_to_pathtarget(target, partial.cast(), 0));
            }
            pg!(set_pathtarget_cost_width(self.planner.raw(), target));
            // PostgreSQL would take a state to be as wide as its type's usual value.
            for aggregate in self.aggregates.iter().filter(|it| it.keeps_a_value()) {
                (*target).width += self.planner.width_of(aggregate.arguments()[0]) as i32;
            }
            target
        }
    }

    /// Constants, which PostgreSQL can copy and send to workers: the bytes of `plan`, and each
    /// aggregate's initial state.
    fn private(&self, plan: &[u8]) -> *mut List {
        let plan = Expr::of_value(&plan, Type::of(pg_sys::BYTEAOID), self.planner.memory);
        let definitions: Vec<_> = self.definitions().collect();
        let states = self.aggregates.iter().map(|aggregate| {
            let it = definitions[aggregate.state_number() as usize];
            let (len, value, is_null) = (it.transtypeLen, it.initValue, it.initValueIsNull);
            // SAFETY: the value is of that type, and lives as long as the plan.
            unsafe {
                pg!(makeConst(
                    it.aggtranstype,
                    -1,
                    Oid::INVALID,
                    len,
                    value,
                    is_null,
                    it.transtypeByVal
                ))
            }
        });
        list([plan.raw.cast()].into_iter().chain(states))
    }

    fn scan_path(
        &self,
        scan: &Scan<'_, 'p>,
        workers: i32,
        target: *mut PathTarget,
        private: *mut List,
    ) -> *mut CustomPath {
        let memory = self.planner.memory;
        // SAFETY: the target is live, and its translation is a list of as many expressions.
        let target = unsafe {
            let copy = pg!(copy_pathtarget(target));
            (*copy).exprs = scan.table.translate(Expr::new((*target).exprs, memory)).raw.cast();
            copy
        };
        let path = Path {
            type_: NodeTag::T_CustomPath,
            pathtype: NodeTag::T_CustomScan,
            parent: scan.table.rel.raw(),
            pathtarget: target,
            parallel_aware: workers > 0,
            parallel_safe: self.may_run_in_parallel() && scan.table.workers().is_some(),
            parallel_workers: workers,
            rows: scan.rows,
            startup_cost: scan.cost,
            total_cost: scan.cost,
            ..Default::default()
        };
        let methods = memory.keep(pg_sys::CustomPathMethods {
            CustomName: Methods::get().plan.CustomName,
            PlanCustomPath: Some(make_plan),
            ReparameterizeCustomPathByChild: None,
        });
        memory.keep(CustomPath { path, custom_private: private, methods, ..Default::default() })
    }
}

impl Finish {
    pub fn processes(self) -> f64 {
        processes(self.workers)
    }
}

/// How many processes' worth of scanning there is. The leader does less as it has more to gather.
fn processes(workers: i32) -> f64 {
    // SAFETY: a backend has one thread.
    let leader_scans = workers == 0 || unsafe { pg_sys::parallel_leader_participation };
    let workers = f64::from(workers);
    workers + if leader_scans { (1.0 - 0.3 * workers).max(0.0) } else { 0.0 }
}

/// Makes the node's plan. Its scan list has the outputs and then the filters: PostgreSQL leaves that
/// list in terms of the table's columns, and turns the other lists into references to it.
unsafe extern "C-unwind" fn make_plan(
    _: *mut pg_sys::PlannerInfo,
    table: *mut pg_sys::RelOptInfo,
    path: *mut CustomPath,
    outputs: *mut List,
    clauses: *mut List,
    _: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: the planner passes its live state, and this frame has nothing to drop.
    unsafe {
        guard(|| {
            let filters = pg!(copyObjectImpl(pg!(extract_actual_clauses(clauses, false)).cast()));
            let filters = filters.cast::<List>();
            weigh_subplans(filters, &(*path).path);
            let mut entries = pg!(copyObjectImpl(outputs.cast())).cast::<List>();
            for filter in pointers::<pg_sys::Expr>(filters) {
                let (filter, number) = (pg!(copyObjectImpl(filter.cast())), (*entries).length + 1);
                let entry = pg!(makeTargetEntry(filter.cast(), number as i16, null_mut(), true));
                entries = pg!(lappend(entries, entry.cast()));
            }
            let node = Memory::current().keep(pg_sys::CustomScan::default());
            node.scan.plan.type_ = NodeTag::T_CustomScan;
            (node.scan.plan.targetlist, node.scan.plan.qual) = (outputs, filters);
            node.scan.scanrelid = (*table).relid;
            (node.custom_scan_tlist, node.custom_private) = (entries, (*path).custom_private);
            node.methods = &Methods::get().plan;
            Ok(std::ptr::from_mut(node).cast())
        })
    }
}

/// PostgreSQL chooses between a hashed subplan and a plain one last of all, by how often a node's
/// own rows would call it. A sequential scan's rows are the table's, and each is taken to call a
/// filter twice, but ours are groups. So the cost of a call is scaled to give the same choice.
///
/// # Safety
/// `filters` must be our own copy, and `path` one of ours.
unsafe fn weigh_subplans(filters: *mut List, path: &Path) {
    // SAFETY: the path's table is live, and an alternative has a list of subplans.
    unsafe {
        let rows = pg!(clamp_row_est((*path.parent).rows / processes(path.parallel_workers)));
        let calls_a_group = 2.0 * rows / path.rows;
        for filter in Expr::all(filters, Memory::current()) {
            filter.walk(|node| {
                if let Some(choice) = node.node::<pg_sys::AlternativeSubPlan>() {
                    for subplan in pointers::<pg_sys::SubPlan>(choice.subplans) {
                        (*subplan).per_call_cost *= calls_a_group;
                    }
                }
                true
            });
        }
    }
}
