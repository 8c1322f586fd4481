//! Our version of `standard_join_search`: all joins of two relations, then of three, and so on.
//!
//! Each level takes two steps. First `make_join_rel` is called for each pair with almost nothing to make
//! paths from, which tells us which joins are legal and what their clauses are. Then the joins get their row
//! estimates and their paths.

use std::ptr::null_mut;

use pgrx::pg_sys::{List, PlaceHolderInfo, PlannerInfo, RelOptInfo};

use super::hooks::{self, JoinOffer};
use super::{CostModel, Estimator, methods};
use crate::backend::check_for_interrupts;
use crate::nodes::pointers;
use crate::planner::overrides::{Override, PlannerGucs};
use crate::planner::path::DetachedPaths;
use crate::planner::{Clause, JoinKind, Planner, Rel, Relids, SpecialJoin};

bind!(
    fn have_relevant_joinclause(
        root: *mut PlannerInfo,
        a: *mut RelOptInfo,
        b: *mut RelOptInfo,
    ) -> bool;
);

pub(super) struct Levels<'a, 'p> {
    planner: Planner<'p>,
    estimator: &'a dyn Estimator<'p>,
    cost_model: Option<&'a dyn CostModel>,
    /// Whether the query has a full join. `make_join_rel` raises an error if it can make no path for one.
    has_full_join: bool,
    /// The clauses of the outer, semi- and anti-joins that have been made.
    pub estimated: Vec<Clause<'p>>,
}

/// The offers for one pair of relations, with either as the outer side.
type Pair<'p> = Vec<JoinOffer<'p>>;

impl<'a, 'p> Levels<'a, 'p> {
    pub fn new(
        planner: Planner<'p>,
        estimator: &'a dyn Estimator<'p>,
        cost_model: Option<&'a dyn CostModel>,
    ) -> Self {
        let has_full_join = planner.special_joins().iter().any(|it| it.kind() == JoinKind::Full);
        Self { planner, estimator, cost_model, has_full_join, estimated: Vec::new() }
    }

    /// Builds every level, and returns the join of all the relations, if one was made.
    ///
    /// # Safety
    /// `initial` must be the hook's list of `levels` relations, and the planner must know of no join of them.
    pub unsafe fn search(&mut self, initial: *mut List, levels: usize) -> Option<Rel<'p>> {
        let (planner, root) = (self.planner, self.planner.raw());
        // SAFETY: the planner appends each new join to `join_rel_level[join_cur_level]`. A join that is not a
        // dummy relation has an offer, and so gets paths again.
        unsafe {
            let lists = pg!(palloc0((levels + 1) * size_of::<*mut List>())).cast::<*mut List>();
            (*lists.add(1), (*root).join_rel_level) = (initial, lists);
            let at = |level: usize| -> Vec<_> {
                pointers(*lists.add(level)).filter_map(|it| Rel::new(planner, it)).collect()
            };
            for level in 2..=levels {
                (*root).join_cur_level = level as i32;
                let pairs = self.pairs(level, at);
                for rel in at(level).into_iter().filter(|rel| !rel.is_dummy()) {
                    DetachedPaths::take(rel.raw());
                    (*rel.raw()).ppilist = null_mut();
                }
                self.add_paths(pairs);
                for rel in at(level) {
                    if !rel.is_whole_query() {
                        pg!(generate_useful_gather_paths(root, rel.raw(), false));
                    }
                    pg!(set_cheapest(rel.raw()));
                }
            }
            (*root).join_rel_level = null_mut();
            at(levels).first().copied()
        }
    }

    /// Makes the join relations of a level and returns their pairs, in the order of `join_search_one_level`.
    fn pairs(&self, level: usize, at: impl Fn(usize) -> Vec<Rel<'p>>) -> Vec<Pair<'p>> {
        let mut pairs = Vec::new();
        let mut join = |[left, right]: [usize; 2], is_unrelated: fn(Rel) -> bool| {
            let rights = at(right);
            for (i, a) in at(left).into_iter().enumerate() {
                check_for_interrupts();
                let is_unrelated = is_unrelated(a);
                let first = if left == right && !is_unrelated { i + 1 } else { 0 };
                let sides = rights[first..].iter().map(|&b| [a, b]);
                let sides = sides.filter(|&sides| self.is_wanted(sides, is_unrelated));
                pairs.extend(sides.map(|sides| self.pair(sides)).filter(|it| !it.is_empty()));
            }
        };
        join([level - 1, 1], |rel| !has_joins(rel));
        for smaller in 2..=level / 2 {
            join([smaller, level - smaller], |_| false);
        }
        if at(level).is_empty() {
            join([level - 1, 1], |_| true);
        }
        pairs
    }

    /// Whether to try joining two relations. They must be disjoint and accepted by the cost model. They also
    /// need a join clause or a join order restriction between them, unless `is_unrelated` allows a Cartesian
    /// product.
    fn is_wanted(&self, sides @ [a, b]: [Rel<'p>; 2], is_unrelated: bool) -> bool {
        let root = self.planner.raw();
        // SAFETY: both relations are the planner's.
        let are_related = || unsafe {
            have_relevant_joinclause(root, a.raw(), b.raw())
                || pg!(have_join_order_restriction(root, a.raw(), b.raw()))
        };
        !a.relids().overlaps(b.relids())
            && self.cost_model.is_none_or(|cost_model| cost_model.considers(sides))
            && (is_unrelated || are_related())
    }

    /// Calls `make_join_rel` so that it makes hardly any paths, and returns the offers. An illegal join has none.
    fn pair(&self, sides: [Rel<'p>; 2]) -> Pair<'p> {
        let (root, [a, b]) = (self.planner.raw(), sides.map(Rel::raw));
        // SAFETY: the variables outlive the overrides. A side that is marked dummy meanwhile gets a new
        // `cheapest_parameterized_paths`, which must stay.
        unsafe {
            let _settings = PlannerGucs::change(|it| {
                (it.hashjoin, it.mergejoin, it.material, it.memoize) = (false, false, false, false)
            });
            // PostgreSQL 15 and 16 would not call the hook for a join with a pseudoconstant clause.
            let _always = Override::new(&raw mut (*root).hasPseudoConstantQuals, false);
            let lists = [a, b].map(|side| &raw mut (*side).cheapest_parameterized_paths);
            let kept =
                lists.map(|list| if self.has_full_join { *list } else { list.replace(null_mut()) });
            let offers = hooks::offers(self.planner, || _ = pg!(make_join_rel(root, a, b)));
            for (list, kept) in lists.into_iter().zip(kept).filter(|(list, _)| (**list).is_null()) {
                *list = kept;
            }
            offers
        }
    }

    /// Sets the row estimates of a level's joins, and then makes the paths of each pair that the pruner allows.
    fn add_paths(&mut self, mut pairs: Vec<Pair<'p>>) {
        pairs.retain(|pair| !pair[0].rel.is_dummy());
        for pair in &pairs {
            check_for_interrupts();
            let join = pair[0].join();
            if join.kind() != JoinKind::Inner {
                self.estimated.extend(join.restrictlist());
            }
            pair.iter().for_each(|offer| _ = offer.resize(self.estimator.rows(&offer.join())));
        }
        let pruner = self.cost_model.and_then(CostModel::pruner);
        if let Some(pruner) = pruner {
            // The best pairs come first, so that they rule out the rest. Costs are never negative, so
            // their bits are in the same order.
            let least_cost = |offer: &JoinOffer| offer.show(|it| pruner.least_cost(it)).to_bits();
            pairs.sort_by_cached_key(|pair| pair.iter().map(least_cost).min());
        }
        let may_win =
            |offer: &&JoinOffer| pruner.is_none_or(|pruner| offer.show(|it| pruner.may_win(it)));
        for pair in pairs.iter().filter(|pair| pair.iter().any(|offer| may_win(&offer))) {
            check_for_interrupts();
            let adjustments = self.estimator.adjust(&pair[0].join());
            let _applied = adjustments.apply();
            let _settings = PlannerGucs::change(|it| it.memoize &= !adjustments.has_no_repeats);
            for offer in pair.iter().filter(may_win) {
                match self.cost_model {
                    Some(cost_model) => methods::add_paths(offer, cost_model),
                    None => offer.add_paths(),
                }
            }
        }
    }
}

/// Whether a relation has a join clause or a join order restriction, as in `join_search_one_level` and
/// `has_join_restriction`. A relation with neither is tried with every other.
fn has_joins(rel: Rel) -> bool {
    let (raw, relids) = (rel.get(), rel.relids());
    // SAFETY: `placeholder_list` holds `PlaceHolderInfo`s.
    let mut placeholders = unsafe {
        pointers::<PlaceHolderInfo>(rel.planner.get().placeholder_list)
            .map(|it| Relids::new((*it).ph_eval_at))
    };
    let awaits_other_side = |join: SpecialJoin| {
        let sides = join.min_sides();
        join.kind() != JoinKind::Full
            && sides.iter().any(|side| side.overlaps(relids))
            && !sides.iter().all(|side| side.is_subset(relids))
    };
    !raw.joininfo.is_null()
        || raw.has_eclass_joins
        || !raw.lateral_relids.is_null()
        || !raw.lateral_referencers.is_null()
        || placeholders.any(|needed| relids.is_subset(needed) && !needed.is_subset(relids))
        || rel.planner.special_joins().into_iter().any(awaits_other_side)
}
