//! A table or subquery that is being planned, or a join of some.

use std::ptr::NonNull;

use pgrx::pg_sys::{self, Oid, RelOptInfo};

use super::{Clause, Path, Planner, Relids};
use crate::backend::text;
use crate::nodes::{Expr, pointers};

/// A `RelOptInfo`, with the planner of its query level.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Rel<'p> {
    pub planner: Planner<'p>,
    raw: NonNull<RelOptInfo>,
}

impl<'p> Rel<'p> {
    pub(super) fn new(planner: Planner<'p>, raw: *mut RelOptInfo) -> Option<Self> {
        Some(Self { planner, raw: NonNull::new(raw)? })
    }

    pub(super) fn get(&self) -> &RelOptInfo {
        // SAFETY: see the parent module's comment.
        unsafe { self.raw.as_ref() }
    }

    pub(super) fn raw(self) -> *mut RelOptInfo {
        self.raw.as_ptr()
    }

    pub fn is_base(self) -> bool {
        self.get().reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
    }

    pub fn is_join(self) -> bool {
        self.get().reloptkind == pg_sys::RelOptKind::RELOPT_JOINREL
    }

    /// Whether the relation includes all the base relations of its query level.
    pub fn is_whole_query(self) -> bool {
        self.planner.all_baserels().is_subset(self.relids())
    }

    /// Whether paths are kept for a low startup cost (`consider_startup`), because the query may need only
    /// its first rows.
    pub fn considers_startup(self) -> bool {
        self.get().consider_startup
    }

    /// Whether the relation may be computed in parallel workers (`consider_parallel`).
    pub fn considers_parallel(self) -> bool {
        self.get().consider_parallel
    }

    /// Returns the range table index, or 0 for a join.
    pub fn relid(self) -> u32 {
        self.get().relid
    }

    pub fn relids(self) -> Relids<'p> {
        Relids::new(self.get().relids)
    }

    /// Returns the estimated number of rows, after the relation's quals.
    pub fn rows(self) -> f64 {
        self.get().rows
    }

    /// Returns the estimated number of tuples in a table, before any qual.
    pub fn tuples(self) -> f64 {
        self.get().tuples
    }

    /// Returns the size of a table in pages, without its children.
    pub fn pages(self) -> f64 {
        self.get().pages.into()
    }

    fn indexes(&self) -> impl Iterator<Item = &pg_sys::IndexOptInfo> {
        // SAFETY: `indexlist` holds `IndexOptInfo`s.
        unsafe { pointers(self.get().indexlist).map(|index: *mut _| &*index) }
    }

    /// Returns the predicates of the table's partial indexes (`indpred`).
    pub(super) fn index_predicates(self) -> Vec<Expr<'p>> {
        // SAFETY: a predicate is a list of expressions.
        self.indexes()
            .flat_map(|it| unsafe { Expr::all(it.indpred, self.planner.memory) })
            .collect()
    }

    /// Whether the table has an index on a column, in any position.
    pub fn has_index_on(self, attnum: i16) -> bool {
        // SAFETY: each index has `nkeycolumns` numbers.
        let keys = |it: &pg_sys::IndexOptInfo| unsafe {
            std::slice::from_raw_parts(it.indexkeys, it.nkeycolumns as usize)
        };
        self.indexes().any(|it| keys(it).contains(&attnum.into()))
    }

    /// Returns the total size of the table's indexes, in pages.
    pub fn index_pages(self) -> f64 {
        self.indexes().map(|index| f64::from(index.pages)).sum()
    }

    /// Counts the indexes of the table and of its children at any level.
    pub fn index_count(self) -> usize {
        let is_parent = self.entry().is_some_and(|entry| entry.inh);
        let children = is_parent.then(|| self.children()).into_iter().flatten();
        self.indexes().count()
            + children.filter_map(|it| it.0).map(Self::index_count).sum::<usize>()
    }

    pub(super) fn entry(&self) -> Option<&pg_sys::RangeTblEntry> {
        // SAFETY: `simple_rte_array` has an entry for each relid, and a null at 0.
        unsafe { (*self.planner.get().simple_rte_array.add(self.relid() as usize)).as_ref() }
    }

    /// Returns the OID and `inh` flag of the user's table that the relation scans. Returns `None` for a
    /// system catalog, for TABLESAMPLE, and for anything but an `RTE_RELATION`.
    pub fn table(self) -> Option<(Oid, bool)> {
        let entry = self.entry()?;
        let is_table = entry.rtekind == pg_sys::RTEKind::RTE_RELATION
            && entry.relid.to_u32() >= pg_sys::FirstNormalObjectId
            && entry.tablesample.is_null();
        is_table.then_some((entry.relid, entry.inh))
    }

    /// Whether the relation is a local table without TABLESAMPLE, a VALUES list, an `RTE_RESULT` or the
    /// parent of a `UNION ALL`. Scanning these evaluates only what [`Planner::scan_and_join_exprs`] returns.
    /// A parent's children must be tested separately.
    pub fn is_table_or_values(self) -> bool {
        use pg_sys::RTEKind::{RTE_RELATION, RTE_RESULT, RTE_SUBQUERY, RTE_VALUES};
        self.entry().is_some_and(|entry| match entry.rtekind {
            RTE_RELATION => self.get().fdwroutine.is_null() && entry.tablesample.is_null(),
            RTE_SUBQUERY => entry.inh,
            kind => kind == RTE_VALUES || kind == RTE_RESULT,
        })
    }

    /// Whether a policy or a security barrier view hides some of the relation's rows (`securityQuals`).
    pub fn has_security_quals(self) -> bool {
        self.entry().is_some_and(|entry| !entry.securityQuals.is_null())
    }

    /// Returns the relation's name in the query (`eref->aliasname`).
    pub fn alias(self) -> String {
        // SAFETY: every entry has a name.
        let name = self.entry().and_then(|entry| unsafe { text::owned((*entry.eref).aliasname) });
        text::display(name.unwrap_or_default().as_bytes())
    }

    /// Returns `baserestrictinfo`, the quals on this relation alone.
    pub fn quals(self) -> Vec<Clause<'p>> {
        // SAFETY: the list is of clauses.
        unsafe { Clause::list(self.planner, self.get().baserestrictinfo) }
    }

    /// Returns `joininfo`, the relation's join clauses apart from those that equivalence classes imply.
    pub fn join_clauses(self) -> Vec<Clause<'p>> {
        // SAFETY: the list is of clauses.
        unsafe { Clause::list(self.planner, self.get().joininfo) }
    }

    /// Whether this is a base relation for which parameterized paths have been made (`ppilist`).
    pub fn has_parameterized_paths(self) -> bool {
        self.is_base() && !self.get().ppilist.is_null()
    }

    /// Returns the attribute numbers of the key columns of each unique index that is not partial. An
    /// expression is 0.
    pub fn unique_keys(self) -> Vec<Vec<i16>> {
        // SAFETY: each index has `nkeycolumns` numbers, which are 0 for expressions.
        unsafe {
            self.indexes()
                .filter(|index| index.unique && index.indpred.is_null())
                .map(|index| {
                    std::slice::from_raw_parts(index.indexkeys, index.nkeycolumns as usize)
                })
                .map(|columns| columns.iter().map(|&number| number as i16).collect())
                .collect()
        }
    }

    /// Returns the attribute numbers of the columns in the table's partition key, and in those of its
    /// partitions at any level.
    pub fn partitioned_by(self) -> Vec<i16> {
        let mut columns = Vec::new();
        // SAFETY: `partexprs` has a list of expressions for each of the `partnatts` key columns, and
        // `parent_colnos` has an element for each of a child's columns.
        unsafe {
            if let Some(scheme) =
                self.get().part_scheme.as_ref().filter(|_| !self.get().partexprs.is_null())
            {
                let parts = (0..scheme.partnatts as usize)
                    .flat_map(|i| Expr::all(*self.get().partexprs.add(i), self.planner.memory));
                columns.extend(parts.flat_map(Expr::vars).map(|var| var.varattno));
                for (child, translation) in self.children() {
                    let in_parent =
                        |number: i16| *translation.parent_colnos.add(number as usize - 1);
                    columns.extend(child.into_iter().flat_map(Self::partitioned_by).map(in_parent));
                }
            }
        }
        columns
    }

    /// Returns the `AppendRelInfo` of each direct child, with the child's relation if that has been built.
    pub(super) fn children(&self) -> impl Iterator<Item = (Option<Self>, &pg_sys::AppendRelInfo)> {
        // SAFETY: `append_rel_list` holds `AppendRelInfo`s.
        let all = unsafe {
            pointers::<pg_sys::AppendRelInfo>(self.planner.get().append_rel_list).map(|it| &*it)
        };
        all.filter(|it| it.parent_relid == self.relid())
            .map(|it| (self.planner.rel(it.child_relid), it))
    }

    /// Counts the relation's partitions or children, at any level, that were not pruned.
    pub fn planned_children(self) -> usize {
        let mut family = std::collections::HashSet::from([self.relid()]);
        // SAFETY: `append_rel_list` holds `AppendRelInfo`s, and has each parent before its children.
        for link in unsafe {
            pointers::<pg_sys::AppendRelInfo>(self.planner.get().append_rel_list).map(|it| &*it)
        } {
            if family.contains(&link.parent_relid) {
                family.insert(link.child_relid);
            }
        }
        family.len() - 1
    }

    /// Returns the scan at the bottom of a planned table's `cheapest_total_path`.
    pub(super) fn cheapest_scan(self) -> Path<'p> {
        // SAFETY: the table's paths are finished, so none is freed.
        unsafe { Path::new(self.planner, self.get().cheapest_total_path) }.nodes()[0]
    }

    /// Returns the current length of `pathlist`.
    pub fn path_count(self) -> usize {
        // SAFETY: an empty list is null.
        unsafe { self.get().pathlist.as_ref() }.map_or(0, |list| list.length as usize)
    }

    /// Whether the planner has proved that the relation has no rows (`is_dummy_rel`).
    pub fn is_dummy(self) -> bool {
        // SAFETY: see the parent module's comment.
        unsafe { pg!(is_dummy_rel(self.raw())) }
    }

    /// Whether one of the relation's direct children is a dummy relation or was never built, as after
    /// constraint exclusion.
    pub fn has_excluded_child(self) -> bool {
        self.children().any(|(child, _)| child.is_none_or(Self::is_dummy))
    }

    /// Sets a table's row estimate, and scales those of its unparameterized paths to match.
    pub fn set_rows(self, rows: f64) {
        self.scale_paths(rows / self.rows());
        // SAFETY: see the parent module's comment.
        unsafe { (*self.raw()).rows = pg!(clamp_row_est(rows)) }
    }

    pub(super) fn scale_paths(self, factor: f64) {
        let rel = self.get();
        // SAFETY: both lists hold paths. A parameterized path is skipped, since its rows are those of one look-up.
        unsafe {
            let paths =
                pointers::<pg_sys::Path>(rel.pathlist).chain(pointers(rel.partial_pathlist));
            for path in paths.filter(|&path| (*path).param_info.is_null()) {
                (*path).rows = pg!(clamp_row_est((*path).rows * factor));
            }
        }
    }
}
