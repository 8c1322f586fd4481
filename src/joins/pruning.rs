//! Telling, before a join's paths are made, that none of them could be kept.
//!
//! Making paths by one method at a time takes longer than PostgreSQL's way. Most pairs of sides cost more
//! by themselves than the best join so far, and leaving those out more than makes up for it.

use pgrx::pg_sys::{self, List};

use super::hooks::Offer;
use crate::nodes::pointers;
use crate::planner::{Rel, Relids};

/// The least that a pricer and PostgreSQL together charge for a row.
#[derive(Clone, Copy, Default)]
pub struct Floors {
    /// For one that a join gives.
    pub joined: f64,
    /// For one that a merge join reads.
    pub merged: f64,
    /// For each comparison of a sort.
    pub compared: f64,
}

impl Floors {
    fn sorting(self, rel: Rel) -> f64 {
        self.compared * rel.rows() * rel.rows().max(2.0).log2()
    }

    /// What a dearer path than the best may be worth for giving its rows in order.
    fn for_order(self, rel: Rel) -> f64 {
        if rel.planner.get().query_pathkeys.is_null() { 0.0 } else { self.sorting(rel) }
    }

    /// The least cost of an offer's paths.
    pub(super) fn least(self, offer: &Offer) -> f64 {
        self.least_from(offer, |rel| rel.pathlist).unwrap_or(0.0)
    }

    /// Likewise for those whose outer side is from one of its lists, if that has any.
    fn least_from(self, offer: &Offer, list: fn(&pg_sys::RelOptInfo) -> *mut List) -> Option<f64> {
        let Offer { rel, outer, inner, .. } = *offer;
        let first = cheapest(list(outer.get()), |_| true)?;
        let of_inner = [inner.get().pathlist, list(inner.get())].map(|it| cheapest(it, |_| true));
        let of_inner = of_inner.into_iter().flatten().map(|it| it.total_cost).reduce(f64::min);
        let of_inner = of_inner.filter(|_| !takes_values_from(inner, outer.relids()));
        let joining = self.joined * rel.rows() * first.rows / outer.rows().max(1.0);
        Some(first.total_cost + of_inner.unwrap_or(0.0) + joining)
    }

    /// Whether an offer may give a path that the join would keep.
    pub(super) fn may_win(self, offer: &Offer) -> bool {
        let (rel, root) = (offer.rel, offer.rel.planner.get());
        if cheapest(rel.get().pathlist, |_| true).is_none() || !are_all_methods_allowed() {
            return true;
        }
        let may_beat = |list: fn(&pg_sys::RelOptInfo) -> *mut List| {
            let best = cheapest(list(rel.get()), |_| true).map(|path| path.total_cost);
            let least = self.least_from(offer, list);
            least.is_some_and(|least| best.is_none_or(|best| least < best + self.for_order(rel)))
        };
        let others = Relids::new(root.all_baserels);
        may_beat(|rel| rel.pathlist)
            || (rel.get().consider_parallel && may_beat(|rel| rel.partial_pathlist))
            || (rel.planner.constrains_joins() && takes_values_from(offer.outer, others))
            || (rel.get().consider_startup && may_start_sooner(offer))
    }

    /// Likewise for its merge joins, which take half of a search's time and seldom win.
    pub(super) fn may_merge_best(self, offer: &Offer) -> bool {
        let (rel, sides) = (offer.rel, [offer.outer, offer.inner]);
        let cost = |rel: Rel, test: fn(&pg_sys::Path) -> bool| {
            cheapest(rel.get().pathlist, test).map(|path| path.total_cost)
        };
        let Some(best) = cost(rel, |_| true).filter(|_| are_all_methods_allowed()) else {
            return true;
        };
        let ordered = sides.map(|side| cost(side, |path| !path.pathkeys.is_null()));
        if ordered.iter().all(Option::is_some) && rel.get().consider_startup {
            return true;
        }
        let mut least = self.joined * rel.rows();
        for (side, ordered) in sides.into_iter().zip(ordered) {
            let sorted = cost(side, |_| true).unwrap_or(0.0) + self.sorting(side);
            least += self.merged * side.rows() + ordered.map_or(sorted, |it| it.min(sorted));
        }
        least < best + self.for_order(rel)
    }
}

/// If one is not, costs alone don't say which path is better.
fn are_all_methods_allowed() -> bool {
    // SAFETY: a backend has one thread.
    unsafe {
        use pg_sys::{
            enable_hashjoin, enable_indexscan, enable_nestloop, enable_seqscan, enable_sort,
        };
        enable_hashjoin && enable_nestloop && enable_seqscan && enable_indexscan && enable_sort
    }
}

/// Whether a query that wants only its first rows might get them sooner from an offer.
fn may_start_sooner(offer: &Offer) -> bool {
    let wanted = offer.rel.planner.get().query_pathkeys;
    // SAFETY: the lists are of path keys, of which equal ones are the same node.
    let first_key = |keys| unsafe { pointers::<pg_sys::PathKey>(keys).next() };
    let is_in_order =
        |path: &pg_sys::Path| wanted.is_null() || first_key(path.pathkeys) == first_key(wanted);
    cheapest(offer.outer.get().pathlist, is_in_order).is_some()
}

/// Whether a relation has a path with a parameter from any of some others.
fn takes_values_from(rel: Rel, others: Relids) -> bool {
    // SAFETY: the list is of paths.
    unsafe {
        pointers::<pg_sys::Path>(rel.get().cheapest_parameterized_paths)
            .filter_map(|path| (*path).param_info.as_ref())
            .any(|parameters| Relids::new(parameters.ppi_req_outer).overlaps(others))
    }
}

/// The cheapest of a relation's list of paths that needs no parameter and passes a test.
fn cheapest(list: *mut List, test: impl Fn(&pg_sys::Path) -> bool) -> Option<pg_sys::Path> {
    // SAFETY: the list is of paths, in rising order of cost.
    let mut paths = unsafe { pointers::<pg_sys::Path>(list).map(|path| &*path) };
    paths.find(|path| path.param_info.is_null() && test(path)).copied()
}
