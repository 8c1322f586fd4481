//! Reading a table through a bitmap of the indexes that the planner has found for it.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, BitmapAndPath, BitmapHeapPath, IndexPath};

use super::{Clause, Path, Rel};
use crate::backend::memory::work_mem;
use crate::nodes::{Expr, cast, list, pointers};

/// A `BitmapHeapPath` that is not in its relation's `pathlist`, with the parts of its cost.
#[derive(Clone, Copy)]
pub struct Bitmap<'p> {
    pub(super) path: *mut BitmapHeapPath,
    rel: Rel<'p>,
    /// Whether PostgreSQL's cheapest path for the table has the same indexes, and so fetches the same rows.
    pub is_as_planned: bool,
    /// The cost of making the bitmap.
    pub index_cost: f64,
    /// The tuples that the indexes find.
    pub tuples: f64,
    /// The pages that are read if those tuples are scattered over the whole table (`compute_bitmap_pages`).
    pub pages: f64,
    /// The most pages that fit in `work_mem` before some become lossy (`tbm_calculate_entries`).
    pub most_exact_pages: f64,
}

impl<'p> Bitmap<'p> {
    /// Makes a bitmap from the cheapest of a table's paths that has index conditions.
    pub(super) fn of_planned_path(rel: Rel<'p>) -> Option<Self> {
        // SAFETY: the table's paths are live.
        unsafe {
            let scans =
                pointers(rel.get().pathlist).map(|it| Path::new(rel.planner, it).nodes()[0]);
            Self::new(
                rel,
                scans.filter(|it| !it.is_parameterized()).find_map(|it| bitmapqual(it.raw()))?,
            )
        }
    }

    /// Makes the bitmap that `choose_bitmap_and` finds best among all the table's indexes. `add_path` may have
    /// rejected that one for a plain index scan, so this calls `create_index_paths` again, on copies of the relation
    /// and its indexes that allow nothing but a bitmap.
    pub(super) fn of_best_indexes(rel: Rel<'p>) -> Option<Self> {
        let memory = rel.planner.memory;
        // SAFETY: the copies are shallow, and only the copy of the relation gets new paths.
        memory.run(|| unsafe {
            let copy = std::ptr::from_mut(memory.keep(pg_sys::RelOptInfo {
                pathlist: null_mut(),
                partial_pathlist: null_mut(),
                consider_parallel: false,
                joininfo: null_mut(),
                has_eclass_joins: false,
                ..*rel.get()
            }));
            let indexes = pointers::<pg_sys::IndexOptInfo>(rel.get().indexlist);
            let indexes =
                indexes.map(|it| pg_sys::IndexOptInfo { rel: copy, amhasgettuple: false, ..*it });
            (*copy).indexlist = list(indexes.map(|it| std::ptr::from_mut(memory.keep(it))));
            pg!(create_index_paths(rel.planner.raw(), copy));
            let path = pointers::<pg_sys::Path>((*copy).pathlist)
                .find(|&it| (*it).param_info.is_null())?;
            Self::new(rel, bitmapqual(path)?)
        })
    }

    /// Returns `None` if `enable_bitmapscan` is off, or if the bitmap can't be rechecked safely.
    unsafe fn new(rel: Rel<'p>, indexes: *mut pg_sys::Path) -> Option<Self> {
        let (root, mut index_cost, mut selectivity) = (rel.planner.raw(), 0.0, 0.0);
        // SAFETY: the caller passes a tree of the table's indexes, and the new path belongs to the same relation.
        unsafe {
            (pg_sys::enable_bitmapscan && can_be_rechecked(indexes, rel)).then(|| {
                pg!(cost_bitmap_tree_node(indexes, &mut index_cost, &mut selectivity));
                let pages = pg!(compute_bitmap_pages(
                    root,
                    rel.raw(),
                    indexes,
                    1_u8.into(),
                    null_mut(),
                    null_mut()
                ));
                let tuples = (selectivity * rel.tuples()).max(1.0);
                let most_exact_pages = pg!(tbm_calculate_entries(work_mem() as _)) as f64;
                let path =
                    pg!(create_bitmap_heap_path(root, rel.raw(), indexes, null_mut(), 1.0, 0));
                // On a lossy page, an inexact index condition no longer guards the quals as it does in an index scan.
                let scan = rel.cheapest_scan().raw();
                let is_inexact = |it: &IndexPath| {
                    pointers::<pg_sys::IndexClause>(it.indexclauses).any(|it| (*it).lossy)
                };
                let is_as_planned =
                    bitmapqual(scan) == Some(indexes) && !cast(scan).is_some_and(is_inexact);
                Self { path, rel, is_as_planned, index_cost, tuples, pages, most_exact_pages }
            })
        }
    }

    /// Returns index conditions that every fetched tuple of an exact page meets.
    pub fn conditions(self) -> Vec<Clause<'p>> {
        // SAFETY: the bitmap's paths are live, and each list holds the node type that it is read as.
        unsafe {
            let top = (*self.path).bitmapqual;
            let arms = cast::<BitmapAndPath>(top)
                .map_or(vec![top], |it| pointers(it.bitmapquals).collect());
            let scans = arms.into_iter().filter_map(|it| cast::<IndexPath>(it));
            let clauses = scans.flat_map(|it| pointers::<pg_sys::IndexClause>(it.indexclauses));
            Clause::list(self.rel.planner, list(clauses.map(|it| (*it).rinfo)))
        }
    }
}

/// Returns the tree of indexes from which a bitmap of a scan's rows can be made, if it has one.
///
/// # Safety
/// `scan` must be live.
unsafe fn bitmapqual(scan: *mut pg_sys::Path) -> Option<*mut pg_sys::Path> {
    // SAFETY: an `IndexPath` has an index.
    unsafe {
        let is_selective = |it: &IndexPath| !it.indexclauses.is_null() || (*it.indexinfo).predOK;
        match cast::<IndexPath>(scan) {
            Some(it) => (is_selective(it) && (*it.indexinfo).amhasgetbitmap).then_some(scan),
            None => cast::<BitmapHeapPath>(scan).map(|it| it.bitmapqual),
        }
    }
}

/// Whether each partial index in a tree has only plain columns, in its keys and in its predicate. A recheck tests the
/// predicate last, so on a lossy page it would evaluate an index's expression for rows that the index leaves out.
///
/// # Safety
/// `indexes` must be a live `IndexPath`, `BitmapAndPath` or `BitmapOrPath` of the table.
unsafe fn can_be_rechecked(indexes: *mut pg_sys::Path, rel: Rel<'_>) -> bool {
    // SAFETY: the two kinds of path that have arms are laid out alike.
    unsafe {
        let Some(IndexPath { indexinfo, .. }) = cast(indexes) else {
            return pointers((*indexes.cast::<BitmapAndPath>()).bitmapquals)
                .all(|it| can_be_rechecked(it, rel));
        };
        let predicate = Expr::all((**indexinfo).indpred, rel.planner.memory);
        predicate.is_empty()
            || (**indexinfo).indexprs.is_null()
                && predicate.iter().flat_map(|it| it.vars()).all(|it| it.varattno > 0)
    }
}
