//! The search for a join order, with other figures than PostgreSQL's.
//!
//! A [`Search`] may be run several times over the same relations, and the last run is its result.
//! PostgreSQL's own way of searching can be given an [`Estimator`]'s rows; see `hooks`. A path's cost
//! also rests on figures that must be right for each pair of sides before the pair's paths are made,
//! and no hook comes early enough for that. So `levels` does the exhaustive search anew, and `methods`
//! and `scans` have a [`CostModel`] see each path before it competes with another kind.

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

pub trait Estimator<'p> {
    /// The rows of a join, which has PostgreSQL's figure so far. It is asked for each way of making it.
    fn rows(&self, join: &Join<'p>) -> f64;

    /// What goes with those rows when the join is made from these two sides.
    fn adjust(&self, join: &Join<'p>) -> Adjustments<'p>;
}

pub trait CostModel {
    /// Whether two relations are to be joined to each other at all.
    fn considers(&self, sides: [Rel; 2]) -> bool;

    /// Returns the judge of which paths are not worth making. Without one, all are made.
    fn pruner(&self) -> Option<&dyn Pruner>;

    /// What the top node of a path costs beyond PostgreSQL's price, or `None` to drop the path. A path
    /// may be dropped only if it has a parameter that [`Planner::constrains_joins`] doesn't call for.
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
    /// A lower bound of the cost of the pair's paths, which is never negative. The lowest is tried first.
    fn least_cost(&self, pair: &JoinPair) -> f64;

    /// Whether the pair may give a path that the join would keep. It must be true while the join has none.
    fn may_win(&self, pair: &JoinPair) -> bool;

    /// The same for the pair's merge joins, which take half of a search's time and seldom win.
    fn may_merge_join_win(&self, pair: &JoinPair) -> bool;
}

/// Is given each search, and runs it as often as it likes. If it doesn't, PostgreSQL does.
pub type SearchHook = for<'p> fn(&mut Search<'p>);

type Algorithm = unsafe extern "C-unwind" fn(*mut PlannerInfo, i32, *mut List) -> *mut RelOptInfo;

pub struct Search<'p> {
    pub planner: Planner<'p>,
    /// The tables, subqueries and earlier searches' joins that are to be joined.
    pub rels: Vec<Rel<'p>>,
    list: *mut List,
    /// The genetic search, or another extension's.
    special: Option<Algorithm>,
    /// How many joins the planner knew of before.
    earlier_joins: i32,
    /// The clauses of outer, semi- and anti-joins that the last run has estimated.
    estimated: Vec<Clause<'p>>,
    result: Option<Rel<'p>>,
    is_plain: OnceCell<bool>,
}

static HOOKS: OnceLock<(SearchHook, pg_sys::join_search_hook_type)> = OnceLock::new();

pub fn install(conductor: SearchHook) {
    // SAFETY: a backend has one thread, and the library is initialised once.
    unsafe {
        HOOKS.get_or_init(|| (conductor, pg_sys::join_search_hook));
        pg_sys::join_search_hook = Some(join_search);
    }
    hooks::install();
}

unsafe extern "C-unwind" fn join_search(
    root: *mut PlannerInfo,
    levels: i32,
    list: *mut List,
) -> *mut RelOptInfo {
    let &(conductor, previous) = HOOKS.wait();
    // SAFETY: the planner passes its live state. This frame has nothing to drop.
    unsafe {
        let is_genetic = pg_sys::enable_geqo && levels >= pg_sys::geqo_threshold;
        let special = previous.or(is_genetic.then_some(geqo));
        let result = guard(|| {
            let planner = Planner::new(root);
            let mut search = Search {
                planner,
                rels: pointers(list).filter_map(|rel| Rel::new(planner, rel)).collect(),
                list,
                special,
                earlier_joins: (*root).join_rel_list.as_ref().map_or(0, |joins| joins.length),
                estimated: Vec::new(),
                result: None,
                is_plain: OnceCell::new(),
            };
            conductor(&mut search);
            Ok(search.result.map(Rel::raw))
        });
        result.unwrap_or_else(|| special.unwrap_or(standard_join_search)(root, levels, list))
    }
}

impl<'p> Search<'p> {
    /// Runs the search that PostgreSQL would, with an estimator's rows or with its own.
    pub fn run_standard(&mut self, estimator: Option<&dyn Estimator<'p>>) -> RelPaths<'_> {
        self.start_afresh();
        let (root, levels, list) = (self.planner.raw(), self.rels.len() as i32, self.list);
        let algorithm = self.special.unwrap_or(standard_join_search);
        // SAFETY: these are the arguments that the hook was given.
        let run = || unsafe { protect(|| algorithm(root, levels, list)) };
        self.result = Rel::new(self.planner, hooks::resizing(self.planner, estimator, run));
        RelPaths(self.result.expect("a search has a result"))
    }

    /// Whether [`Self::by_levels`] and [`Self::reprice`] may be called. They make no joins of partitions,
    /// ask no foreign server for any, and override settings that no user's code may see.
    pub fn allows_own_costs(&self) -> bool {
        let several = |test: fn(&RelOptInfo) -> bool| {
            self.rels.iter().filter(|rel| test(rel.get())).count() > 1
        };
        *self.is_plain.get_or_init(|| {
            self.special.is_none()
                && hooks::is_outermost()
                && !several(|rel| !rel.fdwroutine.is_null())
                && !several(|rel| rel.consider_partitionwise_join)
                && !users_code::may_run(self.planner)
        })
    }

    /// Runs an exhaustive search with an estimator's figures, and perhaps with other prices. It fails only
    /// if the cost_model considers too few pairs.
    pub fn run_by_levels(
        &mut self,
        estimator: &dyn Estimator<'p>,
        cost_model: Option<&dyn CostModel>,
    ) -> Option<RelPaths<'_>> {
        assert!(self.allows_own_costs());
        self.start_afresh();
        let mut levels = levels::Levels::new(self.planner, estimator, cost_model);
        // SAFETY: the list is that of the relations, none of whose joins is known.
        self.result = unsafe { levels.search(self.list, self.rels.len()) };
        self.estimated = levels.estimated;
        if self.result.is_none() {
            self.start_afresh();
        }
        self.result.map(RelPaths)
    }

    /// Has each path of the last run's result do this share of its work before its first row.
    pub fn delay(&mut self, share: f64) {
        for path in self.result().iter().flat_map(RelPaths::paths) {
            // SAFETY: nothing is built on these paths yet, and their order is by their total cost.
            unsafe { (*path.raw()).startup_cost += share * path.cost().run }
        }
    }

    /// The result of the last run.
    pub fn result(&self) -> Option<RelPaths<'_>> {
        self.result.map(RelPaths)
    }

    /// Has the planner forget the joins of the last run, as the genetic search does between its tours, and
    /// what it has worked out from that run's rows.
    fn start_afresh(&mut self) {
        self.result = None;
        // SAFETY: the joins are only unlisted. The table of them is rebuilt when it is needed, and the
        // other fields are caches.
        unsafe {
            let root = &mut *self.planner.raw();
            root.join_rel_list = pg!(list_truncate(root.join_rel_list, self.earlier_joins));
            root.join_rel_hash = null_mut();
            self.estimated.drain(..).for_each(|clause| (*clause.raw()).outer_selec = -1.0);
            self.rels.iter().for_each(|rel| (*rel.raw()).cheapest_unique_path = null_mut());
        }
    }
}
