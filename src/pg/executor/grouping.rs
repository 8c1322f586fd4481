//! A query that aggregates one table, as the planner's hook sees it.

use std::collections::HashSet;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, GroupPathExtraData, List, NodeTag, PlannerInfo, RelOptInfo};

use super::{Aggregate, Definition, Expr, Leaf};
use crate::pg::nodes::pointers;

pub struct Grouping {
    pub(super) root: *mut PlannerInfo,
    pub(super) input: *mut RelOptInfo,
    pub(super) output: *mut RelOptInfo,
    pub(super) extra: &'static GroupPathExtraData,
    /// What the rest of the query needs of a group: expressions, each with the number by which
    /// GROUP BY refers to it or else 0, and aggregates.
    pub(super) keys: Vec<(Expr, pg_sys::Index)>,
    pub(super) aggregates: Vec<Aggregate>,
}

/// The planner's settings for the cost of work.
#[derive(Clone, Copy)]
pub struct Prices {
    pub tuple: f64,
    pub operator: f64,
}

impl Prices {
    pub fn current() -> Self {
        // SAFETY: a backend has one thread.
        unsafe { Self { tuple: pg_sys::cpu_tuple_cost, operator: pg_sys::cpu_operator_cost } }
    }
}

impl Grouping {
    /// The query, if it has an aggregate of this library and may be split into a partial
    /// aggregate, which scans and hashes, and a final one.
    ///
    /// # Safety
    /// The arguments must be those of the hook, at the stage of grouping.
    pub(super) unsafe fn new(
        root: *mut PlannerInfo,
        input: *mut RelOptInfo,
        output: *mut RelOptInfo,
        extra: *mut GroupPathExtraData,
    ) -> Option<Self> {
        // SAFETY: the planner's state is live, and `aggtransinfos` has a definition for each state.
        unsafe {
            let (query, extra) = (&*(*root).parse, extra.as_ref()?);
            let is_possible = (*input).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
                && extra.flags & pg_sys::GROUPING_CAN_PARTIAL_AGG as i32 != 0
                && (*root).numOrderedAggs == 0
                // Another extension's node may do more than aggregate, such as fill in gaps.
                && !pointers::<pg_sys::Path>((*output).pathlist)
                    .any(|path| (*path).type_ == NodeTag::T_CustomPath)
                && pg_sys::enable_seqscan
                && (pg_sys::enable_hashagg || query.groupClause.is_null())
                && pointers((*root).aggtransinfos)
                    .any(|it| Definition(&*it).own_symbol().is_some());
            is_possible.then_some(Self {
                root,
                input,
                output,
                extra,
                keys: vec![],
                aggregates: vec![],
            })
        }
    }

    /// Finds the keys and the aggregates. Returns false if the query needs anything else.
    pub fn find_outputs(&mut self) -> bool {
        let mut others = Vec::from_iter(
            (!self.extra.havingQual.is_null()).then_some(Expr(self.extra.havingQual)),
        );
        // SAFETY: a target has a reference number for each of its expressions, or for none.
        unsafe {
            let (target, clauses) = (&*(*self.output).reltarget, (*(*self.root).parse).groupClause);
            for (index, expr) in Expr::list(target.exprs).into_iter().enumerate() {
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
        let mut visit = |node: Expr| {
            match (node.tag(), Aggregate::of(node)) {
                _ if self.keys.iter().any(|key| key.0 == node) => {}
                (_, Some(aggregate)) if seen.insert(aggregate.0.aggno) => {
                    self.aggregates.push(aggregate)
                }
                (_, Some(_)) => {}
                // Grouping by a primary key lets a query name the table's other columns.
                (NodeTag::T_Var, _) => self.keys.push((node, 0)),
                (NodeTag::T_PlaceHolderVar | NodeTag::T_GroupingFunc, _) => is_known = false,
                _ => return true,
            }
            false
        };
        others.into_iter().for_each(|expr| expr.walk(&mut visit));
        is_known
    }

    /// The expressions of GROUP BY, and then any other columns that are needed of a group.
    pub fn keys(&self) -> Vec<Expr> {
        self.keys.iter().map(|key| key.0).collect()
    }

    pub fn groups_by_every_key(&self) -> bool {
        self.keys.iter().all(|key| key.1 != 0)
    }

    pub fn aggregates(&self) -> &[Aggregate] {
        &self.aggregates
    }

    pub fn definition(&self, aggregate: Aggregate) -> Definition {
        // SAFETY: `aggtransinfos` has a definition for each state.
        unsafe {
            let found = pointers((*self.root).aggtransinfos).nth(aggregate.state_number() as usize);
            Definition(&*found.expect("the planner has numbered the aggregate"))
        }
    }

    /// The whole table, partitioned or not.
    pub fn table(&self) -> Leaf {
        Leaf { root: self.root, rel: self.input, lineage: Vec::new() }
    }

    /// The cost of the cheapest plan so far.
    pub fn cost_to_beat(&self) -> f64 {
        // SAFETY: the best path comes first in the list.
        unsafe {
            let best = pointers::<pg_sys::Path>((*self.output).pathlist).next();
            best.map_or(f64::INFINITY, |path| (*path).total_cost)
        }
    }

    /// Whether this is a subquery that a join or another subquery may scan more than once.
    pub(super) fn may_be_run_again(&self) -> bool {
        // SAFETY: the planner's state is live at every outer level.
        unsafe {
            let outer = |root: &&PlannerInfo| root.parent_root.as_ref();
            std::iter::successors(outer(&&*self.root), outer).any(|root| {
                (*root.parse).hasSubLinks || pointers::<()>((*root.parse).rtable).count() > 1
            })
        }
    }

    pub fn may_run_in_parallel(&self) -> bool {
        // SAFETY: both are live.
        unsafe { (*self.input).consider_parallel && (*self.output).consider_parallel }
    }

    /// What PostgreSQL charges for evaluating an expression: once, and then for each row.
    pub fn cost_of(&self, expr: Expr) -> (f64, f64) {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the expression is the query's.
        unsafe { pg!(cost_qual_eval_node(&mut cost, expr.0, self.root)) };
        (cost.startup, cost.per_tuple)
    }

    /// The bytes that a value of an expression is expected to take.
    pub fn width_of(&self, expr: Expr) -> f64 {
        // SAFETY: the expression is the query's, and the target is new.
        unsafe {
            let target = pg!(create_empty_pathtarget());
            pg!(add_column_to_pathtarget(target, expr.0.cast(), 0));
            (*pg!(set_pathtarget_cost_width(self.root, target))).width.into()
        }
    }

    /// PostgreSQL's estimate of how many groups these keys make of so many rows.
    pub fn estimate_groups(&self, keys: &[Expr], rows: f64) -> f64 {
        let keys = super::list(keys.iter().map(|key| key.0));
        // SAFETY: the expressions are the query's, and the last two arguments are optional.
        unsafe { pg!(estimate_num_groups(self.root, keys, rows, null_mut(), null_mut())) }
    }

    /// How far apart the ends of a column's histogram are, if it is stored as a signed number.
    /// Infinities are left out.
    pub fn spread(&self, column: Expr) -> Option<f64> {
        let of_type = Some(column.result_type()).filter(|it| it.is_by_value())?;
        let (mut variable, mut slot) = Default::default();
        let (kind, flags) =
            (pg_sys::STATISTIC_KIND_HISTOGRAM as i32, pg_sys::ATTSTATSSLOT_VALUES as i32);
        // SAFETY: the statistics stay pinned until they are released, and a slot has `nvalues`.
        unsafe {
            pg!(examine_variable(self.root, column.0, 0, &mut variable));
            let statistics = Some(variable.statsTuple).filter(|it| !it.is_null())?;
            let mut spread = None;
            if pg!(get_attstatsslot(&mut slot, statistics, kind, pg_sys::Oid::INVALID, flags)) {
                let bounds =
                    (0..slot.nvalues as usize).map(|i| of_type.integer(*slot.values.add(i)));
                let mut bounds = bounds.filter(|bound| ![i64::MIN, i64::MAX].contains(bound));
                spread = bounds
                    .next()
                    .zip(bounds.next_back())
                    .map(|(low, high)| high.abs_diff(low) as f64);
                pg!(free_attstatsslot(&mut slot));
            }
            variable.freefunc.inspect(|release| release(statistics));
            spread
        }
    }

    /// The clauses that the final aggregate groups by.
    pub(super) fn clauses(&self) -> *mut List {
        // SAFETY: the planner's state is live.
        unsafe {
            #[cfg(feature = "pg15")]
            return (*(*self.root).parse).groupClause;
            #[cfg(not(feature = "pg15"))]
            return (*self.root).processed_groupClause;
        }
    }
}
