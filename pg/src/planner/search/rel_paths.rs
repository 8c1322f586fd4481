//! Reading a relation's paths while a join search is under way.

use pgrx::pg_sys::List;

use crate::nodes::pointers;
use crate::planner::{Path, Rel};

/// A relation that gains no path during `'s`. Since only `add_path` frees paths, its own last that long.
pub struct RelPaths<'s>(pub(super) Rel<'s>);

impl<'s> RelPaths<'s> {
    pub fn rel(&self) -> Rel<'s> {
        self.0
    }

    /// Its `cheapest_total_path`. Panics if the relation is still being built.
    pub fn cheapest(&self) -> Path<'s> {
        // SAFETY: the path is null, or one of the relation's.
        unsafe { Path::new(self.0.planner, self.0.get().cheapest_total_path) }
    }

    /// Its paths for one process, in rising order of total cost.
    pub fn pathlist(&self) -> impl Iterator<Item = Path<'s>> + use<'s> {
        self.paths_in(self.0.get().pathlist)
    }

    /// Its paths for parallel workers, in the same order.
    pub fn partial_pathlist(&self) -> impl Iterator<Item = Path<'s>> + use<'s> {
        self.paths_in(self.0.get().partial_pathlist)
    }

    pub fn cheapest_parameterized_paths(&self) -> impl Iterator<Item = Path<'s>> + use<'s> {
        self.paths_in(self.0.get().cheapest_parameterized_paths)
    }

    /// All the paths that later planning may choose from, partial ones included.
    pub fn paths(&self) -> Vec<Path<'s>> {
        self.pathlist().chain(self.partial_pathlist()).collect()
    }

    /// The cost of the rows that the query's LIMIT wants, by the best path for them, apart from any sort.
    pub fn cost(&self) -> f64 {
        let share =
            self.0.planner.limit_tuples().map_or(1.0, |limit| (limit / self.0.rows()).min(1.0));
        let early = self.pathlist().filter(|path| path.is_in_query_order());
        let costs = early.map(|path| path.cost().startup + share * path.cost().run);
        costs.fold(self.cheapest().cost().total(), f64::min)
    }

    fn paths_in(&self, list: *mut List) -> impl Iterator<Item = Path<'s>> + use<'s> {
        let planner = self.0.planner;
        // SAFETY: callers pass one of the relation's lists of paths.
        unsafe { pointers(list).map(move |path| Path::new(planner, path)) }
    }
}
