//! Telling, before the paths of a join are made, that `add_path` would keep none of them.
//!
//! Our search makes paths for one join method at a time, which is slower than PostgreSQL's way. But for most
//! pairs of outer and inner relations, the inputs alone cost more than the join's best path so far. Skipping
//! those pairs more than makes up the time.

use pg::planner::search::{JoinPair, Pruner, RelPaths};
use pg::planner::{CostSettings, Path, Rel, Relids};

/// Lower bounds on per-row costs, each of which includes both PostgreSQL's cost and our surcharge.
pub struct MinRowCosts {
    /// The cost of a row that a join returns.
    pub joined: f64,
    /// The cost of a row that a merge join reads.
    pub merged: f64,
    /// The cost of a comparison in a sort.
    pub compared: f64,
}

impl MinRowCosts {
    fn sorting(&self, rel: Rel) -> f64 {
        self.compared * rel.rows() * rel.rows().max(2.0).log2()
    }

    /// Returns how much more than the cheapest path a sorted path may cost, and still win by saving a later
    /// sort.
    fn worth_of_order(&self, rel: Rel) -> f64 {
        if rel.planner.has_query_pathkeys() { self.sorting(rel) } else { 0.0 }
    }

    /// Returns a lower bound on the total cost of the pair's paths, or of its partial paths if `are_partial`.
    /// Returns `None` if the pair can have no such path.
    fn least_cost_of(&self, pair: &JoinPair, are_partial: bool) -> Option<f64> {
        let JoinPair { join, outer, inner } = pair;
        let first = cheapest(outer, are_partial)?;
        let inner_paths = [cheapest(inner, false), cheapest(inner, are_partial)];
        let inner_cost = inner_paths.into_iter().flatten().map(total_cost).reduce(f64::min);
        // A parameterized inner path, run for each outer row, may cost less than any full scan of the inner
        // side.
        let inner_cost = inner_cost.filter(|_| !is_parameterized_by(inner, outer.rel().relids()));
        let joining = self.joined * join.rel().rows() * first.rows() / outer.rel().rows().max(1.0);
        Some(total_cost(first) + inner_cost.unwrap_or(0.0) + joining)
    }
}

impl Pruner for MinRowCosts {
    fn least_cost(&self, pair: &JoinPair) -> f64 {
        self.least_cost_of(pair, false).unwrap_or(0.0)
    }

    fn may_win(&self, pair: &JoinPair) -> bool {
        let rel = pair.join.rel();
        if cheapest(&pair.join, false).is_none() || CostSettings::current().has_disabled_method {
            return true;
        }
        let may_beat_best = |are_partial| {
            let best = cheapest(&pair.join, are_partial).map(total_cost);
            let least = self.least_cost_of(pair, are_partial);
            least.is_some_and(|least| {
                best.is_none_or(|best| least < best + self.worth_of_order(rel))
            })
        };
        let may_start_sooner = || unparameterized(&pair.outer).any(Path::begins_in_query_order);
        may_beat_best(false)
            || (rel.considers_parallel() && may_beat_best(true))
            || (rel.planner.constrains_joins()
                && is_parameterized_by(&pair.outer, rel.planner.all_baserels()))
            || (rel.considers_startup() && may_start_sooner())
    }

    fn may_merge_join_win(&self, pair: &JoinPair) -> bool {
        let (rel, sides) = (pair.join.rel(), [&pair.outer, &pair.inner]);
        let best =
            cheapest(&pair.join, false).filter(|_| !CostSettings::current().has_disabled_method);
        let Some(best) = best.map(total_cost) else { return true };
        let presorted =
            sides.map(|side| unparameterized(side).find(|it| it.is_sorted()).map(total_cost));
        if presorted.iter().all(Option::is_some) && rel.considers_startup() {
            return true;
        }
        let mut least = self.joined * rel.rows();
        for (side, presorted) in sides.into_iter().zip(presorted) {
            let sorted = cheapest(side, false).map_or(0.0, total_cost) + self.sorting(side.rel());
            least +=
                self.merged * side.rel().rows() + presorted.map_or(sorted, |it| it.min(sorted));
        }
        least < best + self.worth_of_order(rel)
    }
}

fn total_cost(path: Path) -> f64 {
    path.cost().total()
}

/// Returns a relation's unparameterized paths, in ascending order of total cost.
fn unparameterized<'a>(rel: &RelPaths<'a>) -> impl Iterator<Item = Path<'a>> {
    rel.pathlist().filter(|path| !path.is_parameterized())
}

fn cheapest<'a>(rel: &RelPaths<'a>, is_partial: bool) -> Option<Path<'a>> {
    if is_partial { rel.partial_pathlist().next() } else { unparameterized(rel).next() }
}

/// Whether a relation has a path that is parameterized by any of the relations in `others`.
fn is_parameterized_by(rel: &RelPaths, others: Relids) -> bool {
    rel.cheapest_parameterized_paths()
        .filter_map(Path::required_outer)
        .any(|it| it.overlaps(others))
}
