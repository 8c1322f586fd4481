//! A table or subquery that is being planned, or a join of some.

use std::ptr::NonNull;

use pgrx::pg_sys::{self, Oid, RelOptInfo};

use super::{Clause, Planner, Relids};
use crate::backend::text;
use crate::nodes::{Expr, pointers};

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

    /// Whether it joins all the relations of its query level.
    pub fn is_whole_query(self) -> bool {
        self.planner.all_baserels().is_subset(self.relids())
    }

    /// Whether paths are kept for a low startup cost, because the query may want only its first rows.
    pub fn considers_startup(self) -> bool {
        self.get().consider_startup
    }

    /// Whether it may be computed in parallel workers.
    pub fn considers_parallel(self) -> bool {
        self.get().consider_parallel
    }

    /// Its place in the range table, or 0 for a join.
    pub fn relid(self) -> u32 {
        self.get().relid
    }

    pub fn relids(self) -> Relids<'p> {
        Relids::new(self.get().relids)
    }

    /// The rows that it is expected to give.
    pub fn rows(self) -> f64 {
        self.get().rows
    }

    /// The rows that a table is believed to have before any filter.
    pub fn tuples(self) -> f64 {
        self.get().tuples
    }

    /// The pages of a table, without its children.
    pub fn pages(self) -> f64 {
        self.get().pages.into()
    }

    fn indexes(&self) -> impl Iterator<Item = &pg_sys::IndexOptInfo> {
        // SAFETY: the list is of those.
        unsafe { pointers(self.get().indexlist).map(|index: *mut _| &*index) }
    }

    /// The quals of its partial indexes.
    pub(super) fn index_predicates(self) -> Vec<Expr<'p>> {
        // SAFETY: a predicate is a list of expressions.
        self.indexes()
            .flat_map(|it| unsafe { Expr::all(it.indpred, self.planner.memory) })
            .collect()
    }

    /// The pages of all its indexes.
    pub fn index_pages(self) -> f64 {
        self.indexes().map(|index| f64::from(index.pages)).sum()
    }

    /// How many indexes it has, with those of its children at any level.
    pub fn index_count(self) -> usize {
        let is_parent = self.entry().is_some_and(|entry| entry.inh);
        let children = is_parent.then(|| self.children()).into_iter().flatten();
        self.indexes().count()
            + children.filter_map(|it| it.0).map(Self::index_count).sum::<usize>()
    }

    pub(super) fn entry(&self) -> Option<&pg_sys::RangeTblEntry> {
        // SAFETY: the array has an entry at each relation's place, and a null at 0.
        unsafe { (*self.planner.get().simple_rte_array.add(self.relid() as usize)).as_ref() }
    }

    /// The user's table that it reads in full, and whether it reads that table's children too.
    pub fn table(self) -> Option<(Oid, bool)> {
        let entry = self.entry()?;
        let is_table = entry.rtekind == pg_sys::RTEKind::RTE_RELATION
            && entry.relid.to_u32() >= pg_sys::FirstNormalObjectId
            && entry.tablesample.is_null();
        is_table.then_some((entry.relid, entry.inh))
    }

    /// Whether its rows are stored or listed, so that reading them evaluates only what
    /// [`Planner::scan_and_join_exprs`] returns. A parent's rows are those of its children.
    pub fn is_table_or_values(self) -> bool {
        use pg_sys::RTEKind::{RTE_RELATION, RTE_RESULT, RTE_SUBQUERY, RTE_VALUES};
        self.entry().is_some_and(|entry| match entry.rtekind {
            RTE_RELATION => self.get().fdwroutine.is_null() && entry.tablesample.is_null(),
            RTE_SUBQUERY => entry.inh,
            kind => kind == RTE_VALUES || kind == RTE_RESULT,
        })
    }

    /// Whether a policy or a barrier view hides some of its rows.
    pub fn has_hidden_rows(self) -> bool {
        self.entry().is_some_and(|entry| !entry.securityQuals.is_null())
    }

    /// The name that it has in the query.
    pub fn alias(self) -> String {
        // SAFETY: every entry has a name.
        let name = self.entry().and_then(|entry| unsafe { text::owned((*entry.eref).aliasname) });
        text::display(name.unwrap_or_default().as_bytes())
    }

    /// The conditions on it alone.
    pub fn quals(self) -> Vec<Clause<'p>> {
        // SAFETY: the list is of clauses.
        unsafe { Clause::list(self.planner, self.get().baserestrictinfo) }
    }

    /// The conditions that join it to others, apart from those of equivalence classes.
    pub fn join_clauses(self) -> Vec<Clause<'p>> {
        // SAFETY: the list is of clauses.
        unsafe { Clause::list(self.planner, self.get().joininfo) }
    }

    /// Whether it is a table in which a nested loop could look rows up.
    pub fn has_parameterized_paths(self) -> bool {
        self.is_base() && !self.get().ppilist.is_null()
    }

    /// The sets of columns that a unique index allows only one row for.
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

    /// The columns that it is partitioned by, at any level.
    pub fn partitioned_by(self) -> Vec<i16> {
        let mut columns = Vec::new();
        // SAFETY: a partitioned relation has a list of expressions for each part of its key, and a
        // child has its parent's number for each of its columns.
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

    pub(super) fn children(&self) -> impl Iterator<Item = (Option<Self>, &pg_sys::AppendRelInfo)> {
        // SAFETY: the list is of those.
        let all = unsafe {
            pointers::<pg_sys::AppendRelInfo>(self.planner.get().append_rel_list).map(|it| &*it)
        };
        all.filter(|it| it.parent_relid == self.relid())
            .map(|it| (self.planner.rel(it.child_relid), it))
    }

    /// How many of its partitions or children, at any level, were not pruned.
    pub fn planned_children(self) -> usize {
        let mut family = std::collections::HashSet::from([self.relid()]);
        // SAFETY: the list is of those, and has each parent before its children.
        for link in unsafe {
            pointers::<pg_sys::AppendRelInfo>(self.planner.get().append_rel_list).map(|it| &*it)
        } {
            if family.contains(&link.parent_relid) {
                family.insert(link.child_relid);
            }
        }
        family.len() - 1
    }

    /// How many ways to make it have been kept so far.
    pub fn path_count(self) -> usize {
        // SAFETY: an empty list is null.
        unsafe { self.get().pathlist.as_ref() }.map_or(0, |list| list.length as usize)
    }

    /// Whether the planner has proved that it has no row.
    pub fn is_dummy(self) -> bool {
        // SAFETY: see the parent module's comment.
        unsafe { pg!(is_dummy_rel(self.raw())) }
    }

    /// Whether a constraint has ruled out one of the tables that inherit from it.
    pub fn has_excluded_child(self) -> bool {
        self.children().any(|(child, _)| child.is_none_or(Self::is_dummy))
    }

    /// Changes the rows expected of a table, and of the paths that have been made for it.
    pub fn set_rows(self, rows: f64) {
        self.scale_paths(rows / self.rows());
        // SAFETY: see the parent module's comment.
        unsafe { (*self.raw()).rows = pg!(clamp_row_est(rows)) }
    }

    pub(super) fn scale_paths(self, factor: f64) {
        let rel = self.get();
        // SAFETY: both lists are of paths. A parameterised one has the rows of one probe.
        unsafe {
            let paths =
                pointers::<pg_sys::Path>(rel.pathlist).chain(pointers(rel.partial_pathlist));
            for path in paths.filter(|&path| (*path).param_info.is_null()) {
                (*path).rows = pg!(clamp_row_est((*path).rows * factor));
            }
        }
    }
}
