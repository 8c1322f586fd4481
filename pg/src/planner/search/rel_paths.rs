//! Reading a relation's paths while a join search is under way.

use pgrx::pg_sys::List;

use crate::nodes::pointers;
use crate::planner::{Path, Rel};

/// A relation that gains no path during `'s`. Only `add_path` frees paths, so the relation's paths live for `'s`.
pub struct RelPaths<'s>(pub(super) Rel<'s>);

impl<'s> RelPaths<'s> {
    pub fn rel(&self) -> Rel<'s> {
        self.0
    }

    /// Returns `cheapest_total_path`. Panics if the relation is still being built.
    pub fn cheapest(&self) -> Path<'s> {
        // SAFETY: the path is null, or one of the relation's.
        unsafe { Path::new(self.0.planner, self.0.get().cheapest_total_path) }
    }

    /// Returns the paths that are not partial, in rising order of total cost.
    pub fn pathlist(&self) -> impl Iterator<Item = Path<'s>> + use<'s> {
        self.paths_in(self.0.get().pathlist)
    }

    /// Returns the partial paths, in rising order of total cost.
    pub fn partial_pathlist(&self) -> impl Iterator<Item = Path<'s>> + use<'s> {
        self.paths_in(self.0.get().partial_pathlist)
    }

    pub fn cheapest_parameterized_paths(&self) -> impl Iterator<Item = Path<'s>> + use<'s> {
        self.paths_in(self.0.get().cheapest_parameterized_paths)
    }

    /// Returns all the paths that later planning may choose from, partial ones included.
    pub fn paths(&self) -> Vec<Path<'s>> {
        self.pathlist().chain(self.partial_pathlist()).collect()
    }

    /// Returns the lowest cost of fetching the rows that the query's LIMIT needs, not counting any sort. Only
    /// a path that satisfies `query_pathkeys` can stop early.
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
