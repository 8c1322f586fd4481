//! A query that aggregates, as `create_upper_paths_hook` sees it at `UPPERREL_GROUP_AGG`.

use std::collections::HashSet;

use pgrx::pg_sys::{self, GroupPathExtraData, List, NodeTag, Oid, PlannerInfo, RelOptInfo};

use super::{LateJoin, Planner, Rel};
use crate::nodes::{Aggref, Expr, ExprKind, cast, pointers};

/// An expression and its `sortgroupref`, which is 0 if it is not in GROUP BY.
pub(super) type GroupKey<'p> = (Expr<'p>, pg_sys::Index);

/// A grouping step that can be split into a partial aggregate, which scans and hashes, and a final aggregate.
#[derive(Clone)]
pub struct Grouping<'p> {
    pub planner: Planner<'p>,
    /// The input relation: a whole table, partitioned or not, or a join.
    pub input: Rel<'p>,
    /// The relation that the partial aggregate scans: the input, or one of its tables.
    pub table: Rel<'p>,
    pub(super) output: Rel<'p>,
    pub(super) extra: &'p GroupPathExtraData,
    /// The keys that the target and HAVING need of each group, beside `aggregates`.
    pub(super) keys: Vec<GroupKey<'p>>,
    pub(super) aggregates: Vec<Aggref<'p>>,
    /// The joins between the partial and the final aggregate, lowest first.
    pub(super) joins: Vec<LateJoin<'p>>,
    /// The keys of the partial aggregate, if there are `joins`.
    table_keys: Vec<GroupKey<'p>>,
    /// Copies of the planner's own `GroupingSetsPath`s.
    pub(super) sets: Vec<pg_sys::GroupingSetsPath>,
}

impl<'p> Grouping<'p> {
    /// Returns `None` unless the aggregates can be split, the output has no custom path, and the GUCs allow
    /// any hashing.
    ///
    /// # Safety
    /// The arguments must be those of `create_upper_paths_hook`, at `UPPERREL_GROUP_AGG`.
    pub(super) unsafe fn new(
        root: *mut PlannerInfo,
        input: *mut RelOptInfo,
        output: *mut RelOptInfo,
        extra: *mut GroupPathExtraData,
    ) -> Option<Self> {
        // SAFETY: the planner's state is live.
        unsafe {
            let (planner, extra) = (Planner::new(root), extra.as_ref()?);
            let (input, output) = (Rel::new(planner, input)?, Rel::new(planner, output)?);
            let is_custom = |path: *mut pg_sys::Path| (*path).type_ == NodeTag::T_CustomPath;
            let is_possible = (input.is_base() || input.is_join())
                && ((*(*root).parse).hasAggs || !(*(*root).parse).groupClause.is_null())
                && !((*root).hasNonPartialAggs || (*root).hasNonSerialAggs)
                && (*root).numOrderedAggs == 0
                // Another extension's node may do more than aggregate, such as fill in gaps.
                && !pointers(output.get().pathlist).any(is_custom)
                && (pg_sys::enable_hashagg || (*(*root).parse).groupClause.is_null());
            let sets = pointers::<pg_sys::Path>(output.get().pathlist).filter_map(|it| cast(it));
            is_possible.then(|| Self {
                planner,
                input,
                table: input,
                output,
                extra,
                keys: Vec::new(),
                aggregates: Vec::new(),
                joins: Vec::new(),
                table_keys: Vec::new(),
                sets: sets.copied().collect(),
            })
        }
    }

    pub fn has_grouping_sets(&self) -> bool {
        // SAFETY: the planner's state is live.
        unsafe { !(*self.planner.get().parse).groupingSets.is_null() }
    }

    pub(super) fn trans_infos(&self) -> impl Iterator<Item = &'p pg_sys::AggTransInfo> + use<'p> {
        // SAFETY: `aggtransinfos` has an `AggTransInfo` for each transition state.
        unsafe { pointers(self.planner.get().aggtransinfos).map(|definition: *mut _| &*definition) }
    }

    /// Returns the transition function of each state. This is cheap, and does not need [`Self::find_outputs`].
    pub fn transition_functions(&self) -> impl Iterator<Item = Oid> {
        self.trans_infos().map(|definition| definition.transfn_oid)
    }

    /// Collects the keys and the aggregates from the target and HAVING. Returns false if the query needs
    /// anything else.
    pub fn find_outputs(&mut self) -> bool {
        let (memory, having) = (self.planner.memory, self.extra.havingQual);
        (self.keys, self.aggregates) = (Vec::new(), Vec::new());
        // SAFETY: by this stage `havingQual` is an implicit-AND list.
        let mut others = unsafe { Expr::all(self.without_grouping_nulls(having.cast()), memory) };
        // SAFETY: `sortgrouprefs` is null, or has an element for each of the target's expressions.
        unsafe {
            let (target, clauses) =
                (&*self.output.get().reltarget, (*self.planner.get().parse).groupClause);
            for (index, expr) in
                Expr::all(self.without_grouping_nulls(target.exprs), memory).into_iter().enumerate()
            {
                let sortgroupref = if target.sortgrouprefs.is_null() {
                    0
                } else {
                    *target.sortgrouprefs.add(index)
                };
                if sortgroupref != 0
                    && !pg!(get_sortgroupref_clause_noerr(sortgroupref, clauses)).is_null()
                {
                    self.keys.push((expr, sortgroupref));
                } else {
                    others.push(expr);
                }
            }
        }
        // The planner has given equal aggregates the same `aggno`.
        let (mut is_known, mut seen) = (true, HashSet::new());
        let mut visit = |node: Expr<'p>| {
            match node.kind() {
                _ if self.keys.iter().any(|key| key.0 == node) => {}
                _ if node.relabel().is_some() => return true,
                ExprKind::Aggref(call) => {
                    self.aggregates.extend(seen.insert(call.raw().aggno).then_some(call))
                }
                // Grouping by a primary key lets a query name the table's other columns.
                ExprKind::Var(_) => self.keys.push((node, 0)),
                ExprKind::PlaceHolderVar if node.tag() != NodeTag::T_GroupingFunc => {
                    is_known = false
                }
                _ => return true,
            }
            false
        };
        others.into_iter().for_each(|expr| expr.walk(&mut visit));
        // In a grouping set's total, a column that is not in GROUP BY would show the value of whichever row
        // came first.
        is_known && !(self.has_grouping_sets() && self.keys.iter().any(|key| key.1 == 0))
    }

    /// Returns expressions as they are below the grouping step. From PostgreSQL 18, keys that grouping sets
    /// can make NULL have `group_rtindex` in their nulling relids, which this removes.
    fn without_grouping_nulls(&self, outputs: *mut List) -> *mut List {
        #[cfg(feature = "pg18")]
        if self.has_grouping_sets() && self.planner.get().group_rtindex > 0 {
            // SAFETY: the list is of the query's expressions, and the result is a copy.
            return unsafe {
                let marks = pg!(bms_make_singleton(self.planner.get().group_rtindex));
                pg!(remove_nulling_relids(outputs.cast(), marks, std::ptr::null())).cast()
            };
        }
        outputs
    }

    /// Returns the keys of the final aggregate: the expressions of GROUP BY, and then any other columns that
    /// are needed of a group.
    pub fn final_keys(&self) -> Vec<Expr<'p>> {
        self.keys.iter().map(|key| key.0).collect()
    }

    /// Returns the keys of the partial aggregate.
    pub fn keys(&self) -> Vec<Expr<'p>> {
        self.scanned_keys().iter().map(|key| key.0).collect()
    }

    pub(super) fn scanned_keys(&self) -> &[GroupKey<'p>] {
        if self.joins.is_empty() { &self.keys } else { &self.table_keys }
    }

    /// Moves the partial aggregate below `joins`, so that it groups `table` by `keys`. The joins and the
    /// final keys must need nothing else of the table.
    pub fn aggregate_early(&mut self, table: Rel<'p>, keys: &[Expr<'p>], joins: Vec<LateJoin<'p>>) {
        (self.table, self.joins) = (table, joins);
        self.table_keys = keys.iter().map(|&key| (key, 0)).collect();
    }

    /// Whether the partial aggregate has the same groups as the final one.
    pub fn has_same_groups(&self) -> bool {
        self.joins.is_empty() && !self.has_grouping_sets() && self.keys.iter().all(|key| key.1 != 0)
    }

    pub fn aggregates(&self) -> &[Aggref<'p>] {
        &self.aggregates
    }

    /// Returns the total cost of the grouped relation's cheapest path so far. That is enormous if the path has a
    /// node that a GUC has disabled.
    pub fn cost_to_beat(&self) -> f64 {
        // SAFETY: `pathlist` holds paths, with the cheapest first.
        unsafe {
            let best = pointers::<pg_sys::Path>(self.output.get().pathlist).next();
            #[cfg(feature = "pg18")]
            let best = best.filter(|&it| (*it).disabled_nodes == 0);
            best.map_or(f64::INFINITY, |path| (*path).total_cost)
        }
    }

    /// Whether the query may need only its first groups, and PostgreSQL has a path that returns those early:
    /// one whose startup cost is less than half of its total cost.
    pub fn may_stop_early(&self) -> bool {
        // SAFETY: the list is of paths.
        let mut paths =
            unsafe { pointers::<pg_sys::Path>(self.output.get().pathlist).map(|it| &*it) };
        // A CTE, or a subquery under a join, is planned for all its rows even if only a few are read.
        let root = self.planner.get();
        (root.tuple_fraction > 0.0 || !root.parent_root.is_null())
            && paths.any(|path| path.startup_cost < path.total_cost / 2.0)
    }

    pub fn may_run_in_parallel(&self) -> bool {
        self.table.get().consider_parallel && self.output.get().consider_parallel
    }

    /// Returns the `SortGroupClause`s that the final aggregate groups by.
    pub(super) fn clauses(&self) -> *mut List {
        // SAFETY: the planner's state is live.
        unsafe {
            #[cfg(feature = "pg15")]
            return (*(*self.planner.raw()).parse).groupClause;
            #[cfg(not(feature = "pg15"))]
            return (*self.planner.raw()).processed_groupClause;
        }
    }
}
