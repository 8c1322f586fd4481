//! The search for a join order (`join_search_hook`), with other row estimates and costs than PostgreSQL's.
//!
//! A [`Search`] may be run several times over the same relations, and the last run is its result.
//! PostgreSQL's own search can be given an [`Estimator`]'s rows; see `hooks`. But a path's cost also depends
//! on selectivities that must be set for each pair of sides before the pair's paths are made, and no hook
//! comes early enough for that. So `levels` reimplements `standard_join_search`, and `methods` and `scans`
//! add a surcharge to each path before `add_path` compares it with paths of another kind.

mod hooks;
mod levels;
mod methods;
mod rel_paths;
mod scans;
mod users_code;

use std::cell::OnceCell;
use std::ptr::null_mut;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, List, PlannerInfo, RelOptInfo};

pub use rel_paths::RelPaths;
pub use scans::SavedScans;

use super::{Adjustments, Clause, Cost, Join, Path, Planner, Rel};
use crate::backend::bridge::{guard, protect};
use crate::nodes::pointers;

unsafe extern "C-unwind" {
    // Called without `pg!`, so that a query which we leave alone pays nothing for it.
    fn standard_join_search(
        root: *mut PlannerInfo,
        levels: i32,
        rels: *mut List,
    ) -> *mut RelOptInfo;
    fn geqo(root: *mut PlannerInfo, levels: i32, rels: *mut List) -> *mut RelOptInfo;
}

/// Supplies the row estimates and selectivities of joins.
pub trait Estimator<'p> {
    /// Returns the row estimate for a join, whose relation has PostgreSQL's estimate until we first replace
    /// it. This is called for each pair of sides.
    fn rows(&self, join: &Join<'p>) -> f64;

    /// Returns the selectivities and parameterized paths that agree with that estimate, for this pair of sides.
    fn adjust(&self, join: &Join<'p>) -> Adjustments<'p>;
}

/// Supplies the surcharges on join paths, and limits which joins are tried.
pub trait CostModel {
    /// Whether two relations are to be joined to each other at all.
    fn considers(&self, sides: [Rel; 2]) -> bool;

    /// Returns the pruner, which decides which paths are not worth making. Without one, all are made.
    fn pruner(&self) -> Option<&dyn Pruner>;

    /// Returns what the top node of a path costs beyond PostgreSQL's own cost, or `None` to drop the path.
    /// Only a parameterized path may be dropped, and only if [`Planner::constrains_joins`] is false.
    fn surcharge(&self, path: Path) -> Option<Cost>;
}

/// A join that is being built, and an outer and an inner side from which its paths could be made.
pub struct JoinPair<'a> {
    pub join: RelPaths<'a>,
    pub outer: RelPaths<'a>,
    pub inner: RelPaths<'a>,
}

/// Decides which pairs of sides are worth making paths from.
pub trait Pruner {
    /// Returns a lower bound on the cost of the pair's paths, which must not be negative. The lowest is tried
    /// first.
    fn least_cost(&self, pair: &JoinPair) -> f64;

    /// Whether the pair may give a path that `add_path` would keep. This must be true while the join has no path.
    fn may_win(&self, pair: &JoinPair) -> bool;

    /// Whether the pair may give a merge join that `add_path` would keep. Merge joins take half of a search's
    /// time, and seldom win.
    fn may_merge_join_win(&self, pair: &JoinPair) -> bool;
}

/// Our callback for each join search, which it may run any number of times. If it leaves no result,
/// PostgreSQL runs the search.
pub type SearchHook = for<'p> fn(&mut Search<'p>);

type Algorithm = unsafe extern "C-unwind" fn(*mut PlannerInfo, i32, *mut List) -> *mut RelOptInfo;

/// One call of `join_search_hook`.
pub struct Search<'p> {
    pub planner: Planner<'p>,
    /// `initial_rels`: the tables, subqueries and earlier searches' joins that are to be joined.
    pub rels: Vec<Rel<'p>>,
    list: *mut List,
    /// The search to use instead of `standard_join_search`: another extension's hook, or `geqo`.
    other_search: Option<Algorithm>,
    /// The length of `join_rel_list` before this search.
    earlier_joins: i32,
    /// The clauses of outer, semi- and anti-joins that the last run has estimated.
    estimated: Vec<Clause<'p>>,
    result: Option<Rel<'p>>,
    allows_own_costs: OnceCell<bool>,
}

static HOOKS: OnceLock<(SearchHook, pg_sys::join_search_hook_type)> = OnceLock::new();

/// Installs our `join_search_hook` and `set_join_pathlist_hook`.
pub fn install(hook: SearchHook) {
    // SAFETY: a backend has one thread, and the library is initialised once.
    unsafe {
        HOOKS.get_or_init(|| (hook, pg_sys::join_search_hook));
        pg_sys::join_search_hook = Some(join_search);
    }
    hooks::install();
}

unsafe extern "C-unwind" fn join_search(
    root: *mut PlannerInfo,
    levels: i32,
    list: *mut List,
) -> *mut RelOptInfo {
    let &(hook, previous) = HOOKS.wait();
    // SAFETY: the planner passes its live state. This frame has nothing to drop.
    unsafe {
        let is_genetic = pg_sys::enable_geqo && levels >= pg_sys::geqo_threshold;
        let other_search = previous.or(is_genetic.then_some(geqo));
        let result = guard(|| {
            let planner = Planner::new(root);
            let mut search = Search {
                planner,
                rels: pointers(list).filter_map(|rel| Rel::new(planner, rel)).collect(),
                list,
                other_search,
                earlier_joins: (*root).join_rel_list.as_ref().map_or(0, |joins| joins.length),
                estimated: Vec::new(),
                result: None,
                allows_own_costs: OnceCell::new(),
            };
            hook(&mut search);
            Ok(search.result.map(Rel::raw))
        });
        result.unwrap_or_else(|| other_search.unwrap_or(standard_join_search)(root, levels, list))
    }
}

impl<'p> Search<'p> {
    /// Runs the search that PostgreSQL would, with the estimator's row estimates if there is an estimator.
    pub fn run_standard(&mut self, estimator: Option<&dyn Estimator<'p>>) -> RelPaths<'_> {
        self.start_afresh();
        let (root, levels, list) = (self.planner.raw(), self.rels.len() as i32, self.list);
        let algorithm = self.other_search.unwrap_or(standard_join_search);
        // SAFETY: these are the arguments that the hook was given.
        let run = || unsafe { protect(|| algorithm(root, levels, list)) };
        self.result = Rel::new(self.planner, hooks::resizing(self.planner, estimator, run));
        RelPaths(self.result.expect("a search has a result"))
    }

    /// Whether [`Self::run_by_levels`] and [`Self::recost`] may be called. They replace only
    /// `standard_join_search`, make no partitionwise or foreign joins, and override GUCs that no user's code
    /// may see.
    pub fn allows_own_costs(&self) -> bool {
        let several = |test: fn(&RelOptInfo) -> bool| {
            self.rels.iter().filter(|rel| test(rel.get())).count() > 1
        };
        *self.allows_own_costs.get_or_init(|| {
            self.other_search.is_none()
                && hooks::is_outermost()
                && !several(|rel| !rel.fdwroutine.is_null())
                && !several(|rel| rel.consider_partitionwise_join)
                && !users_code::may_run(self.planner)
        })
    }

    /// Runs our exhaustive search with an estimator's figures, and with the cost model's surcharges if there
    /// is one. Returns `None` only if the cost model considers too few pairs to join all the relations.
    pub fn run_by_levels(
        &mut self,
        estimator: &dyn Estimator<'p>,
        cost_model: Option<&dyn CostModel>,
    ) -> Option<RelPaths<'_>> {
        assert!(self.allows_own_costs());
        self.start_afresh();
        let mut levels = levels::Levels::new(self.planner, estimator, cost_model);
        // SAFETY: the list is the hook's `initial_rels`, and the planner has just forgotten all joins of them.
        self.result = unsafe { levels.search(self.list, self.rels.len()) };
        self.estimated = levels.estimated;
        if self.result.is_none() {
            self.start_afresh();
        }
        self.result.map(RelPaths)
    }

    /// Moves a fraction of the run cost of each path of the last result into its startup cost.
    pub fn shift_cost_to_startup(&mut self, share: f64) {
        for path in self.result().iter().flat_map(RelPaths::paths) {
            // SAFETY: nothing is built on these paths yet, and their lists are sorted by total cost, which is
            // unchanged.
            unsafe { (*path.raw()).startup_cost += share * path.cost().run }
        }
    }

    /// Returns the final join relation of the last run.
    pub fn result(&self) -> Option<RelPaths<'_>> {
        self.result.map(RelPaths)
    }

    /// Makes the planner forget the join relations of the last run, as `geqo_eval` does between tours. Also
    /// clears the cached selectivities and unique paths that came from that run's estimates.
    fn start_afresh(&mut self) {
        self.result = None;
        // SAFETY: the join relations are only unlisted, and not freed. `find_join_rel` rebuilds
        // `join_rel_hash` when it is needed, and the other fields are caches.
        unsafe {
            let root = &mut *self.planner.raw();
            root.join_rel_list = pg!(list_truncate(root.join_rel_list, self.earlier_joins));
            root.join_rel_hash = null_mut();
            self.estimated.drain(..).for_each(|clause| (*clause.raw()).outer_selec = -1.0);
            self.rels.iter().for_each(|rel| (*rel.raw()).cheapest_unique_path = null_mut());
        }
    }
}
