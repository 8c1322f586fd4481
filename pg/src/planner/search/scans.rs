//! The scan paths of a search's tables: making them again with other costs, and restoring earlier ones.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, NodeTag, RelOptInfo};

use super::Search;
use crate::nodes::{list, pointers};
use crate::planner::overrides::PlannerGucs;
use crate::planner::path::DetachedPaths;
use crate::planner::{Cost, Leaf, Path, Rel};

/// The row estimates and paths of a search's relations, saved so that [`Search::restore`] can put them back.
pub struct SavedScans<'p>(Vec<Saved<'p>>);

struct Saved<'p> {
    rel: Rel<'p>,
    rows: f64,
    lists: [*mut List; 3],
    cheapest: [*mut pg_sys::Path; 2],
    path_rows: Vec<(*mut pg_sys::Path, f64)>,
}

fn lists(rel: &mut RelOptInfo) -> [&mut *mut List; 3] {
    [&mut rel.pathlist, &mut rel.partial_pathlist, &mut rel.cheapest_parameterized_paths]
}

impl<'p> Search<'p> {
    pub fn save_scans(&self) -> SavedScans<'p> {
        let save = |&rel: &Rel<'p>| {
            // SAFETY: the relation is live, and its lists are of paths.
            unsafe {
                let raw = &mut *rel.raw();
                let paths =
                    pointers::<pg_sys::Path>(raw.pathlist).chain(pointers(raw.partial_pathlist));
                Saved {
                    rel,
                    rows: raw.rows,
                    path_rows: paths.map(|path| (path, (*path).rows)).collect(),
                    cheapest: [raw.cheapest_startup_path, raw.cheapest_total_path],
                    // `mark_dummy_rel` gives a relation new lists, and leaves these intact.
                    lists: lists(raw).map(|list| *list),
                }
            }
        };
        SavedScans(self.rels.iter().map(save).collect())
    }

    /// Forgets the last run, and restores the relations' saved row estimates and paths.
    pub fn restore(&mut self, scans: &SavedScans<'p>) {
        self.start_afresh();
        for saved in &scans.0 {
            // SAFETY: nothing frees a path of a finished relation, and `recost` makes new paths in new lists.
            unsafe {
                let rel = &mut *saved.rel.raw();
                rel.rows = saved.rows;
                [rel.cheapest_startup_path, rel.cheapest_total_path] = saved.cheapest;
                lists(rel).into_iter().zip(saved.lists).for_each(|(list, saved)| *list = saved);
                saved.path_rows.iter().for_each(|&(path, rows)| (*path).rows = rows);
            }
        }
    }

    /// Makes a table's paths again, with `random_page_cost` multiplied by `page_factor` and a surcharge on
    /// each index or bitmap path. Returns false, and leaves the paths alone, for `WHERE CURRENT OF` and for a
    /// relation that is not made of plain heaps, as [`Leaf::all_of`] decides with `appends`.
    pub fn recost(
        &mut self,
        table: Rel<'p>,
        appends: &[&CStr],
        page_factor: f64,
        surcharge: &dyn Fn(Path) -> Cost,
    ) -> bool {
        assert!(self.allows_own_costs() && self.rels.contains(&table));
        self.start_afresh();
        // `WHERE CURRENT OF` can be executed only by the TID scan that PostgreSQL has chosen.
        let has_cursor = table.quals().iter().any(|it| it.expr().tag() == NodeTag::T_CurrentOfExpr);
        let is_plain = table.is_base() && !has_cursor && Leaf::all_of(table, appends).is_some();
        if is_plain {
            let _gucs = PlannerGucs::change(|it| it.random_page_cost *= page_factor);
            // SAFETY: `Leaf::all_of` has found that the relation is not a dummy, and is made of plain heaps.
            unsafe { remake_paths(table, surcharge) }
        }
        is_plain
    }
}

/// Makes a relation's paths again, as `set_rel_pathlist` does.
///
/// # Safety
/// The relation must not be a dummy, and must be a plain heap or the parent of plain heaps.
unsafe fn remake_paths(rel: Rel, surcharge: &dyn Fn(Path) -> Cost) {
    let (root, raw) = (rel.planner.raw(), rel.raw());
    // SAFETY: the old paths are not freed, so whatever is built on them stays valid.
    unsafe {
        let old = DetachedPaths::take(raw);
        if rel.entry().is_some_and(|entry| entry.inh) {
            let children: Vec<_> =
                rel.children().filter_map(|(child, _)| child).filter(|it| !it.is_dummy()).collect();
            children.iter().for_each(|&child| remake_paths(child, surcharge));
            pg!(add_paths_to_append_rel(root, raw, list(children.iter().map(|it| it.raw()))));
            rel.scale_paths(rel.rows() / children.iter().map(|it| it.rows()).sum::<f64>());
        } else {
            let had_workers = old.all().any(|path| (*path).parallel_workers > 0);
            add_heap_paths(rel, had_workers);
            add_index_paths(rel, surcharge);
        }
        if rel.is_base() {
            pg!(generate_useful_gather_paths(root, raw, false));
        }
        pg!(set_cheapest(raw));
    }
}

/// Adds the sequential and TID scan paths, as `set_plain_rel_pathlist` does.
///
/// # Safety
/// The relation must be a plain heap that is getting its paths.
unsafe fn add_heap_paths(rel: Rel, is_parallel: bool) {
    let (root, raw) = (rel.planner.raw(), rel.raw());
    // SAFETY: the caller vouches for the relation, and -1 stands for no index.
    unsafe {
        pg!(add_path(raw, pg!(create_seqscan_path(root, raw, null_mut(), 0))));
        let (pages, most) = ((*raw).pages.into(), pg_sys::max_parallel_workers_per_gather);
        let workers = pg!(compute_parallel_worker(raw, pages, -1.0, most));
        if is_parallel && workers > 0 {
            pg!(add_partial_path(raw, pg!(create_seqscan_path(root, raw, null_mut(), workers))));
        }
        pg!(create_tidscan_paths(root, raw));
    }
}

/// Adds the paths of `create_index_paths`. Index scans and bitmap scans get their surcharges before
/// `add_path` compares one kind with the other.
///
/// # Safety
/// As for [`add_heap_paths`].
unsafe fn add_index_paths(rel: Rel, surcharge: &dyn Fn(Path) -> Cost) {
    let (root, raw) = (rel.planner.raw(), rel.raw());
    // SAFETY: the caller vouches for the relation, and the paths are new.
    unsafe {
        let make = || DetachedPaths::made_by(raw, || pg!(create_index_paths(root, raw)));
        let paths = make();
        // A bitmap scan pays where a qual matches many rows, but `add_path` may have dropped it for a plain
        // index scan whose cost had no surcharge yet.
        let hides_a_bitmap = |path: *mut pg_sys::Path| {
            (*path).type_ == NodeTag::T_IndexPath
                && (*path).param_info.is_null()
                && !(*path.cast::<pg_sys::IndexPath>()).indexclauses.is_null()
        };
        if paths.all().any(hides_a_bitmap) {
            let _plain = PlannerGucs::change(|it| it.indexscan = false);
            let is_bitmap = |path: Path| (*path.raw()).type_ == NodeTag::T_BitmapHeapPath;
            make().add_to(rel, |path| is_bitmap(path).then(|| surcharge(path)));
        }
        paths.add_to(rel, |path| Some(surcharge(path)));
    }
}
