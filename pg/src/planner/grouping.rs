//! A query that aggregates one table, as the planner's hook sees it.

use std::collections::HashSet;

use pgrx::pg_sys::{self, GroupPathExtraData, List, NodeTag, Oid, PlannerInfo, RelOptInfo};

use super::{Planner, Rel};
use crate::nodes::{Aggregate, Expr, Form, pointers};

/// It may be split into a partial aggregate, which scans and hashes, and a final one.
pub struct Grouping<'p> {
    pub planner: Planner<'p>,
    /// The whole table, partitioned or not.
    pub input: Rel<'p>,
    pub(super) output: Rel<'p>,
    pub(super) extra: &'p GroupPathExtraData,
    /// What the rest of the query needs of a group: expressions, each with the number by which
    /// GROUP BY refers to it or else 0, and aggregates.
    pub(super) keys: Vec<(Expr<'p>, pg_sys::Index)>,
    pub(super) aggregates: Vec<Aggregate<'p>>,
}

impl<'p> Grouping<'p> {
    /// # Safety
    /// The arguments must be those of the hook, at the stage of grouping.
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
            let is_possible = input.is_base()
                && extra.flags & pg_sys::GROUPING_CAN_PARTIAL_AGG as i32 != 0
                && (*root).numOrderedAggs == 0
                // Another extension's node may do more than aggregate, such as fill in gaps.
                && !pointers(output.get().pathlist).any(is_custom)
                && pg_sys::enable_seqscan
                && (pg_sys::enable_hashagg || (*(*root).parse).groupClause.is_null());
            let (keys, aggregates) = (Vec::new(), Vec::new());
            is_possible.then_some(Self { planner, input, output, extra, keys, aggregates })
        }
    }

    pub(super) fn definitions(&self) -> impl Iterator<Item = &'p pg_sys::AggTransInfo> + use<'p> {
        // SAFETY: the list has one of those for each state.
        unsafe { pointers(self.planner.get().aggtransinfos).map(|definition: *mut _| &*definition) }
    }

    /// The transition function of each state. Unlike the outputs, they take no work to find.
    pub fn transitions(&self) -> impl Iterator<Item = Oid> {
        self.definitions().map(|definition| definition.transfn_oid)
    }

    /// Finds the keys and the aggregates. Returns false if the query needs anything else.
    pub fn find_outputs(&mut self) -> bool {
        let (memory, having) = (self.planner.memory, self.extra.havingQual);
        (self.keys, self.aggregates) = (Vec::new(), Vec::new());
        // SAFETY: by now the condition is a list of clauses.
        let mut others = unsafe { Expr::all(having.cast(), memory) };
        // SAFETY: a target has a reference number for each of its expressions, or for none.
        unsafe {
            let (target, clauses) =
                (&*self.output.get().reltarget, (*self.planner.get().parse).groupClause);
            for (index, expr) in Expr::all(target.exprs, memory).into_iter().enumerate() {
                let number = if target.sortgrouprefs.is_null() {
                    0
                } else {
                    *target.sortgrouprefs.add(index)
                };
                if number != 0 && !pg!(get_sortgroupref_clause_noerr(number, clauses)).is_null() {
                    self.keys.push((expr, number));
                } else {
                    others.push(expr);
                }
            }
        }
        // The planner has given equal aggregates one number.
        let (mut is_known, mut seen) = (true, HashSet::new());
        let mut visit = |node: Expr<'p>| {
            match node.form() {
                _ if self.keys.iter().any(|key| key.0 == node) => {}
                _ if node.label().is_some() => return true,
                Form::Aggregate(call) => {
                    self.aggregates.extend(seen.insert(call.raw().aggno).then_some(call))
                }
                // Grouping by a primary key lets a query name the table's other columns.
                Form::Column(_) => self.keys.push((node, 0)),
                Form::Placeholder => is_known = false,
                _ => return true,
            }
            false
        };
        others.into_iter().for_each(|expr| expr.walk(&mut visit));
        is_known
    }

    /// The expressions of GROUP BY, and then any other columns that are needed of a group.
    pub fn keys(&self) -> Vec<Expr<'p>> {
        self.keys.iter().map(|key| key.0).collect()
    }

    pub fn groups_by_every_key(&self) -> bool {
        self.keys.iter().all(|key| key.1 != 0)
    }

    pub fn aggregates(&self) -> &[Aggregate<'p>] {
        &self.aggregates
    }

    /// The cost of the cheapest plan so far.
    pub fn cost_to_beat(&self) -> f64 {
        // SAFETY: the best path comes first in the list.
        unsafe {
            let best = pointers::<pg_sys::Path>(self.output.get().pathlist).next();
            best.map_or(f64::INFINITY, |path| (*path).total_cost)
        }
    }

    /// Whether this is a subquery that a join or another subquery may scan more than once.
    pub(super) fn may_be_run_again(&self) -> bool {
        // SAFETY: the planner's state is live at every outer level.
        unsafe {
            let outer = |root: &&PlannerInfo| root.parent_root.as_ref();
            std::iter::successors(outer(&self.planner.get()), outer).any(|root| {
                (*root.parse).hasSubLinks || pointers::<()>((*root.parse).rtable).count() > 1
            })
        }
    }

    pub fn may_run_in_parallel(&self) -> bool {
        self.input.get().consider_parallel && self.output.get().consider_parallel
    }

    /// The clauses that the final aggregate groups by.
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
