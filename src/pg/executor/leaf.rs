//! The tables that a query reads when it names one: the table itself, or its partitions or children.

use pgrx::pg_sys::{
    self, AppendRelInfo, GatherMergePath, GatherPath, NodeTag, Path, PlannerInfo, ProjectionPath,
    RelOptInfo, SortPath,
};

use super::Expr;
use crate::pg::heap::is_heap;
use crate::pg::nodes::pointers;

/// A table of a query that is being planned.
pub struct Leaf {
    pub(super) root: *mut PlannerInfo,
    pub(super) rel: *mut RelOptInfo,
    /// The steps from the table that the query names down to this one.
    pub(super) lineage: Vec<*mut AppendRelInfo>,
}

impl Leaf {
    fn rel(&self) -> &RelOptInfo {
        // SAFETY: the planner's state is live.
        unsafe { &*self.rel }
    }

    /// The tables that hold this one's rows and have not been pruned, in the order in which
    /// PostgreSQL would read them, or `None` unless they are all plain heaps.
    pub fn heaps(self) -> Option<Vec<Self>> {
        let mut heaps = Vec::new();
        (self.collect(&mut heaps) && !heaps.is_empty()).then_some(heaps)
    }

    fn collect(self, heaps: &mut Vec<Self>) -> bool {
        // SAFETY: the planner's arrays have an entry for each table, and it has locked them all.
        unsafe {
            let (root, rel) = (&*self.root, self.rel());
            let entry = &**root.simple_rte_array.add(rel.relid as usize);
            if pg!(is_dummy_rel(self.rel)) {
                return true;
            }
            if entry.rtekind != pg_sys::RTEKind::RTE_RELATION
                || !entry.tablesample.is_null()
                || !rel.lateral_relids.is_null()
                // Only a foreign table's wrapper needs this field, so others use it to mark their own.
                || !rel.fdw_private.is_null()
                || !pointers(rel.pathlist).all(|path| is_plain(path, entry.inh))
            {
                return false;
            }
            if entry.inh {
                let steps = pointers::<AppendRelInfo>(root.append_rel_list);
                return steps.filter(|&step| (*step).parent_relid == rel.relid).all(|step| {
                    let rel = *root.simple_rel_array.add((*step).child_relid as usize);
                    let lineage = [&self.lineage[..], &[step]].concat();
                    rel.is_null() || Self { root: self.root, rel, lineage }.collect(heaps)
                });
            }
            let table = pg!(table_open(entry.relid, pg_sys::NoLock as i32));
            let is_heap = is_heap(table);
            pg!(table_close(table, pg_sys::NoLock as i32));
            heaps.push(self);
            is_heap
        }
    }

    /// An expression of the query, in terms of this table's columns.
    pub fn translate(&self, expr: Expr) -> Expr {
        // SAFETY: each step translates from its parent, and makes a copy.
        self.lineage.iter().copied().fold(expr, |expr, mut step| unsafe {
            Expr(pg!(adjust_appendrel_attrs(self.root, expr.0, 1, &mut step)))
        })
    }

    /// The conditions on its rows, those of row-level security included.
    pub fn filters(&self) -> Vec<Expr> {
        // SAFETY: the result is a list of expressions.
        unsafe { Expr::list(pg!(extract_actual_clauses(self.rel().baserestrictinfo, false))) }
    }

    pub fn tuples(&self) -> f64 {
        self.rel().tuples
    }

    /// How many of its tuples are expected to pass the filters.
    pub fn rows(&self) -> f64 {
        self.rel().rows
    }

    /// What PostgreSQL charges for reading all its pages.
    pub fn reading_cost(&self) -> f64 {
        let mut price = 0.0;
        // SAFETY: the cost of a random page is optional.
        unsafe {
            pg!(get_tablespace_page_costs(
                self.rel().reltablespace,
                std::ptr::null_mut(),
                &mut price,
            ))
        };
        price * f64::from(self.rel().pages)
    }

    /// How many workers a parallel scan of it would have, or `None` if it can't have any.
    pub fn workers(&self) -> Option<i32> {
        let pages = self.rel().pages.into();
        // SAFETY: the table is live, and -1 stands for no index.
        self.rel().consider_parallel.then(|| unsafe {
            pg!(compute_parallel_worker(
                self.rel,
                pages,
                -1.0,
                pg_sys::max_parallel_workers_per_gather,
            ))
        })
    }
}

/// Whether a path reads a table in one of PostgreSQL's own ways. If another extension has planned
/// it, the table may have rows outside its heap. Only a parent appends scans, and those of its
/// children are looked at in their turn.
///
/// # Safety
/// `path` must be live.
unsafe fn is_plain(path: *mut Path, is_parent: bool) -> bool {
    // SAFETY: a path's tag gives its type, and each of these wrappers has a path under it.
    unsafe {
        match (*path).type_ {
            NodeTag::T_ProjectionPath => {
                is_plain((*path.cast::<ProjectionPath>()).subpath, is_parent)
            }
            NodeTag::T_GatherPath => is_plain((*path.cast::<GatherPath>()).subpath, is_parent),
            NodeTag::T_GatherMergePath => {
                is_plain((*path.cast::<GatherMergePath>()).subpath, is_parent)
            }
            NodeTag::T_SortPath | NodeTag::T_IncrementalSortPath => {
                is_plain((*path.cast::<SortPath>()).subpath, is_parent)
            }
            NodeTag::T_AppendPath | NodeTag::T_MergeAppendPath => is_parent,
            NodeTag::T_Path => (*path).pathtype == NodeTag::T_SeqScan,
            NodeTag::T_IndexPath
            | NodeTag::T_BitmapHeapPath
            | NodeTag::T_TidPath
            | NodeTag::T_TidRangePath => true,
            _ => false,
        }
    }
}
