//! The tables that a query reads when it names one: the table itself, its partitions or children, or the
//! branches of a `UNION ALL`.

use std::ffi::CStr;

use pgrx::pg_sys::{
    self, AppendRelInfo, GatherMergePath, GatherPath, NodeTag, Path, ProjectionPath, SortPath,
};

use super::finish::processes;
use super::{Bitmap, Rel};
use crate::backend::lock::LockMode;
use crate::catalog::Relation;
use crate::nodes::{Expr, pointers};

/// A heap that holds some of a base relation's rows: the table itself, a partition, a child or a `UNION ALL`
/// branch.
#[derive(Clone)]
pub struct Leaf<'p> {
    pub(super) rel: Rel<'p>,
    /// The `AppendRelInfo`s from the relation that the query names down to this one.
    appinfos: Vec<*mut AppendRelInfo>,
}

impl<'p> Leaf<'p> {
    /// Returns the tables that hold a relation's rows and have not been pruned, in the order in which
    /// PostgreSQL would read them, or `None` unless they are all plain heaps. `appends` names the custom
    /// paths that are known to do no more than append the scans of a parent's children.
    pub fn all_of(rel: Rel<'p>, appends: &[&CStr]) -> Option<Vec<Self>> {
        let mut heaps = Vec::new();
        (Self::whole(rel).collect(appends, &mut heaps) && !heaps.is_empty()).then_some(heaps)
    }

    /// Stands for a table with all its partitions, for a node that finds those by itself.
    pub fn whole(rel: Rel<'p>) -> Self {
        Self { rel, appinfos: Vec::new() }
    }

    fn collect(self, appends: &[&CStr], heaps: &mut Vec<Self>) -> bool {
        if self.rel.is_dummy() {
            return true;
        }
        let (Some(&entry), rel) = (self.rel.entry(), self.rel.get()) else { return false };
        // SAFETY: the list is of paths.
        let has_plain_paths = unsafe {
            pointers(rel.pathlist).all(|path| is_plain(path, entry.inh.then_some(appends)))
        };
        let is_union = entry.rtekind == pg_sys::RTEKind::RTE_SUBQUERY && entry.inh;
        if (entry.rtekind != pg_sys::RTEKind::RTE_RELATION && !is_union)
            || !entry.tablesample.is_null()
            || !rel.lateral_relids.is_null()
            || !has_plain_paths
        {
            return false;
        }
        if entry.inh {
            return self.rel.children().all(|(child, appinfo)| {
                let appinfos =
                    [&self.appinfos[..], &[std::ptr::from_ref(appinfo).cast_mut()]].concat();
                child.is_none_or(|rel| Self { rel, appinfos }.collect(appends, heaps))
            });
        }
        heaps.push(self);
        Relation::open(entry.relid, LockMode::AccessShare).is_some_and(|table| table.is_heap())
    }

    pub fn rel(&self) -> Rel<'p> {
        self.rel
    }

    /// Translates an expression of the query to this table's columns (`adjust_appendrel_attrs`).
    pub fn translate(&self, expr: Expr<'p>) -> Expr<'p> {
        let root = self.rel.planner.raw();
        // SAFETY: each `AppendRelInfo` is live and translates from its parent, and the result is a copy.
        self.appinfos.iter().copied().fold(expr, |expr, mut appinfo| unsafe {
            Expr::build(expr.memory, || {
                pg!(adjust_appendrel_attrs(root, expr.raw, 1, &mut appinfo))
            })
        })
    }

    /// Returns the quals that are tested on each row, including those of row-level security, but not
    /// pseudoconstant ones.
    pub fn quals(&self) -> Vec<Expr<'p>> {
        let clauses = self.rel.get().baserestrictinfo;
        // SAFETY: the result is a list of expressions.
        unsafe { Expr::all(pg!(extract_actual_clauses(clauses, false)), self.rel.planner.memory) }
    }

    /// Whether PostgreSQL's cheapest path is a sequential scan, which tests the quals on every row.
    pub fn is_seq_scanned(&self) -> bool {
        // SAFETY: the path is live.
        unsafe { (*self.rel.cheapest_scan().raw()).pathtype == NodeTag::T_SeqScan }
    }

    /// Returns a bitmap of the indexes in the cheapest of the table's paths that has index conditions.
    pub fn planned_bitmap(&self) -> Option<Bitmap<'p>> {
        Bitmap::of_planned_path(self.rel)
    }

    /// Plans the table's indexes again, and returns their cheapest bitmap.
    pub fn best_bitmap(&self) -> Option<Bitmap<'p>> {
        Bitmap::of_best_indexes(self.rel)
    }

    /// Returns the total cost of PostgreSQL's cheapest path, without any `disable_cost`.
    pub fn planned_cost(&self) -> f64 {
        // SAFETY: the path is live, and a backend has one thread.
        unsafe { (*self.rel.get().cheapest_total_path).total_cost % pg_sys::disable_cost }
    }

    /// Returns what PostgreSQL's cheapest path is charged for its indexes and pages, given how many tuples it fetches.
    pub fn planned_reading_cost(&self, tuples: f64) -> f64 {
        // SAFETY: the path is live, and a backend has one thread.
        unsafe {
            let path = &*self.rel.cheapest_scan().raw();
            let for_tuple = pg_sys::cpu_tuple_cost + self.rel.get().baserestrictcost.per_tuple;
            path.total_cost - tuples * for_tuple / processes(path.parallel_workers)
        }
    }

    /// Whether this is a partition, a child or a branch, rather than the table that the query names.
    pub fn is_child(&self) -> bool {
        !self.appinfos.is_empty()
    }

    /// Whether an extension has set the relation's `fdw_private`.
    pub fn has_fdw_private(&self) -> bool {
        !self.rel.get().fdw_private.is_null()
    }

    /// Returns the `seq_page_cost` and the `random_page_cost` of the table's tablespace.
    pub fn page_costs(&self) -> (f64, f64) {
        let (mut sequential, mut random) = (0.0, 0.0);
        // SAFETY: any tablespace has these costs.
        unsafe {
            pg!(get_tablespace_page_costs(
                self.rel.get().reltablespace,
                &mut random,
                &mut sequential
            ))
        };
        (sequential, random)
    }

    /// Returns the workers for a parallel scan of so many pages (`compute_parallel_worker`), or `None` unless the
    /// table has `consider_parallel`.
    pub fn workers(&self, pages: f64) -> Option<i32> {
        // SAFETY: the table is live, and -1 stands for no index.
        self.rel.get().consider_parallel.then(|| unsafe {
            pg!(compute_parallel_worker(
                self.rel.raw(),
                pages,
                -1.0,
                pg_sys::max_parallel_workers_per_gather,
            ))
        })
    }
}

/// Whether a path reads a table by one of PostgreSQL's own scans. If another extension has planned the scan,
/// the table may have rows outside its heap. An append is accepted only for a parent, for which `appends` is
/// given. The caller checks the children's paths separately.
///
/// # Safety
/// `path` must be live.
unsafe fn is_plain(path: *mut Path, appends: Option<&[&CStr]>) -> bool {
    // SAFETY: a path's tag gives its type, and each of these wrappers has a path under it.
    unsafe {
        match (*path).type_ {
            NodeTag::T_ProjectionPath => {
                is_plain((*path.cast::<ProjectionPath>()).subpath, appends)
            }
            NodeTag::T_GatherPath => is_plain((*path.cast::<GatherPath>()).subpath, appends),
            NodeTag::T_GatherMergePath => {
                is_plain((*path.cast::<GatherMergePath>()).subpath, appends)
            }
            NodeTag::T_SortPath | NodeTag::T_IncrementalSortPath => {
                is_plain((*path.cast::<SortPath>()).subpath, appends)
            }
            NodeTag::T_AppendPath | NodeTag::T_MergeAppendPath => appends.is_some(),
            NodeTag::T_CustomPath => {
                let name =
                    CStr::from_ptr((*(*path.cast::<pg_sys::CustomPath>()).methods).CustomName);
                appends.is_some_and(|names| names.contains(&name))
            }
            NodeTag::T_Path => (*path).pathtype == NodeTag::T_SeqScan,
            NodeTag::T_IndexPath
            | NodeTag::T_BitmapHeapPath
            | NodeTag::T_TidPath
            | NodeTag::T_TidRangePath => true,
            _ => false,
        }
    }
}
