//! The final aggregate, which merges the partial groups of our scans.

use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, AggClauseCosts, AggStrategy, CustomPath, GroupingSetsPath, List, NodeTag, Path,
    RollupData,
};

use super::Grouping;
use crate::MemoryContext;
use crate::backend::bridge::guard;
use crate::executor::relay;
use crate::nodes::{cast, list, pointers};

const SPLIT: pg_sys::AggSplit::Type = pg_sys::AggSplit::AGGSPLIT_FINAL_DESERIAL;

bind!(
    fn get_agg_clause_costs(
        root: *mut pg_sys::PlannerInfo,
        split: pg_sys::AggSplit::Type,
        costs: *mut AggClauseCosts,
    );
);

/// The parameters of the Gather and the final aggregate above our scans.
#[derive(Clone, Copy)]
pub struct FinalAggregate {
    pub workers: i32,
    /// The estimated number of groups for all the query's keys together.
    pub groups: f64,
    /// Whether a group's partial states may be combined in another order than they were made in.
    pub may_sort: bool,
}

impl FinalAggregate {
    pub fn processes(self) -> f64 {
        processes(self.workers)
    }
}

/// Returns how many processes' worth of scanning there is, as `get_parallel_divisor` does. The leader scans
/// less as it has more workers to gather from.
pub(super) fn processes(workers: i32) -> f64 {
    // SAFETY: a backend has one thread.
    let leader_scans = workers == 0 || unsafe { pg_sys::parallel_leader_participation };
    let workers = f64::from(workers);
    workers + if leader_scans { (1.0 - 0.3 * workers).max(0.0) } else { 0.0 }
}

impl Grouping<'_> {
    /// Adds paths that finalise the partial groups of `path` to the grouped relation, as
    /// `add_paths_to_grouping_rel` does for the planner's own partial aggregates.
    ///
    /// # Safety
    /// `path` must return the query's keys and its aggregates' transition states.
    pub(super) unsafe fn add_final_paths(&self, path: *mut Path, finish: FinalAggregate) {
        let (root, output) = (self.planner.raw(), self.output.raw());
        let mut costs = AggClauseCosts::default();
        // SAFETY: the planner's state is live, and each new path belongs to the grouped relation.
        unsafe {
            get_agg_clause_costs(root, SPLIT, &mut costs);
            let paths = match self.has_grouping_sets() {
                true => self
                    .sets
                    .iter()
                    .map(|it| self.grouping_sets_path(it, path, finish, &costs))
                    .collect(),
                false => self.agg_paths(path, finish, &costs),
            };
            for path in paths {
                pg!(add_path(output, path));
                // If our path survived, keep TimescaleDB from splitting its aggregates again and dropping the
                // other paths.
                (*root).hasNonPartialAggs |= pointers((*output).pathlist).any(|it| it == path);
            }
        }
    }

    /// Makes the plain, hashed or sorted `AggPath`s above `path`, for a query without grouping sets.
    unsafe fn agg_paths(
        &self,
        path: *mut Path,
        finish: FinalAggregate,
        costs: &AggClauseCosts,
    ) -> Vec<*mut Path> {
        let (root, output, clauses) = (self.planner.raw(), self.output.raw(), self.clauses());
        let can = |flag: u32| self.extra.flags & flag as i32 != 0;
        // SAFETY: the planner's state and `path` are live.
        unsafe {
            let above = |path, strategy| {
                let (target, having) = ((*output).reltarget, self.extra.havingQual.cast());
                let groups = finish.groups;
                pg!(create_agg_path(
                    root, output, path, target, strategy, SPLIT, clauses, having, costs, groups,
                ))
                .cast()
            };
            if (*(*root).parse).groupClause.is_null() {
                return vec![above(path, AggStrategy::AGG_PLAIN)];
            }
            let mut paths = Vec::new();
            if can(pg_sys::GROUPING_CAN_USE_HASH) && !clauses.is_null() {
                paths.push(above(path, AggStrategy::AGG_HASHED));
                // A hash aggregate serves a rescan from its hash table, whereas a sort would run our scan
                // again. The planner's costs don't reflect that.
                if self.planner.may_be_run_again() {
                    return paths;
                }
            }
            let needs_no_sort = (*root).group_pathkeys.is_null();
            if can(pg_sys::GROUPING_CAN_USE_SORT) && (finish.may_sort || needs_no_sort) {
                paths.push(above(self.sorted(path), AggStrategy::AGG_SORTED));
            }
            paths
        }
    }

    unsafe fn sorted(&self, path: *mut Path) -> *mut Path {
        let (root, output) = (self.planner.raw(), self.output.raw());
        match self.planner.get().group_pathkeys {
            // There are no pathkeys if WHERE has left each key only one value.
            order if order.is_null() => path,
            // SAFETY: the planner's state and `path` are live.
            order => unsafe { pg!(create_sort_path(root, output, path, order, -1.0)).cast() },
        }
    }

    /// Makes a path above `path` with the same rollups and strategy as one of the planner's own
    /// `GroupingSetsPath`s.
    unsafe fn grouping_sets_path(
        &self,
        template: &GroupingSetsPath,
        path: *mut Path,
        finish: FinalAggregate,
        costs: &AggClauseCosts,
    ) -> *mut Path {
        let (root, output, memory) = (self.planner.raw(), self.output.raw(), self.planner.memory);
        // SAFETY: the planner's state and `path` are live. `add_path` frees a dominated path, but not its lists.
        unsafe {
            let (mut needs_order, mut groups) = (false, 0.0);
            let rollups = pointers::<RollupData>(template.rollups).map(|rollup| {
                let rollup = memory.keep(*rollup);
                let sets = pointers::<List>(rollup.gsets).count() as f64;
                rollup.numGroups = rollup.numGroups.min(sets * finish.groups);
                needs_order |= !rollup.is_hashed && !rollup.groupClause.is_null();
                groups += rollup.numGroups;
                std::ptr::from_mut(rollup)
            });
            let rollups = list(rollups.collect::<Vec<_>>());
            let path = if needs_order { self.sorted(path) } else { path };
            let (having, strategy) = (template.qual, template.aggstrategy);
            #[cfg(feature = "pg15")]
            let sets = pg!(create_groupingsets_path(
                root, output, path, having, strategy, rollups, costs, groups
            ));
            #[cfg(not(feature = "pg15"))]
            let sets =
                pg!(create_groupingsets_path(root, output, path, having, strategy, rollups, costs));
            let methods = memory.keep(pg_sys::CustomPathMethods {
                CustomName: relay::methods().CustomName,
                PlanCustomPath: Some(plan_grouping_sets),
                ReparameterizeCustomPathByChild: None,
            });
            let path = Path {
                type_: NodeTag::T_CustomPath,
                pathtype: NodeTag::T_CustomScan,
                ..(*sets).path
            };
            let custom_paths = list([sets]);
            let path = CustomPath { path, custom_paths, methods, ..Default::default() };
            std::ptr::from_mut(memory.keep(path)).cast()
        }
    }
}

/// The `PlanCustomPath` callback for grouping sets. The executor can combine transition states into grouping
/// sets, but `GroupingSetsPath` has no `aggsplit` to ask for that. So we put a pass-through custom scan above
/// the path, only so that this callback can set `aggsplit` in the `Agg` nodes.
unsafe extern "C-unwind" fn plan_grouping_sets(
    _: *mut pg_sys::PlannerInfo,
    _: *mut pg_sys::RelOptInfo,
    _: *mut CustomPath,
    outputs: *mut List,
    _: *mut List,
    children: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: the only child is the plan of a `GroupingSetsPath`, which has the same target list.
    unsafe {
        guard(|| {
            let child = pointers::<pg_sys::Agg>(children).next().expect("the path has a child");
            let chain = cast::<pg_sys::Agg>(child).expect("it is an aggregate").chain;
            pointers::<pg_sys::Agg>(chain).chain([child]).for_each(|it| (*it).aggsplit = SPLIT);
            let node = MemoryContext::current().keep(pg_sys::CustomScan::default());
            node.scan.plan.type_ = NodeTag::T_CustomScan;
            (node.scan.plan.targetlist, node.scan.plan.lefttree) = (outputs, child.cast());
            node.custom_scan_tlist = pg!(copyObjectImpl(outputs.cast())).cast();
            (node.custom_plans, node.methods) = (null_mut(), relay::methods());
            Ok(std::ptr::from_mut(node).cast())
        })
    }
}
