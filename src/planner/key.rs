//! One side of an equi-join: a plain column that has a sketch.

use std::rc::Rc;

use pgrx::pg_sys::{self, Expr, Oid, RelOptInfo, RestrictInfo, Var};

use super::Planner;
use crate::hashing;
use crate::pg::nodes::{cast, pointers};
use crate::pg::statistic::ColumnId;
use crate::statistics::cache;
use crate::statistics::catalog::{Catalog, Entry};

#[derive(Clone)]
pub(super) struct Key {
    pub(super) planner: Planner,
    pub(super) relation: *mut RelOptInfo,
    pub(super) entry: Rc<Entry>,
    /// The operand as it is compared: the column, perhaps relabelled as another type.
    operand: *mut Expr,
    column: Var,
}

/// # Safety
/// `operand` must be a live expression.
unsafe fn column_of(mut operand: *mut Expr) -> Option<Var> {
    // SAFETY: the caller passes a live expression, and a relabelling wraps another.
    unsafe {
        while let Some(relabelled) = cast::<pg_sys::RelabelType>(operand) {
            operand = relabelled.arg;
        }
        cast::<Var>(operand).copied().filter(|column| column.varlevelsup == 0)
    }
}

impl Key {
    /// # Safety
    /// `operand` must be an expression of the query being planned.
    pub(super) unsafe fn of(
        planner: Planner,
        catalog: Catalog,
        operand: *mut Expr,
    ) -> Option<Self> {
        // SAFETY: a column of this query level has a place in both arrays.
        let (column, source, relation) = unsafe {
            let (column, root) = (column_of(operand)?, &*planner.0);
            let index = Some(column.varno as usize)
                .filter(|&index| index < root.simple_rel_array_size as usize)?;
            (
                column,
                (*root.simple_rte_array.add(index)).as_ref()?,
                *root.simple_rel_array.add(index),
            )
        };
        let is_user_table = source.rtekind == pg_sys::RTEKind::RTE_RELATION
            && source.relid.to_u32() >= pg_sys::FirstNormalObjectId;
        // SAFETY: a relation lives until planning ends.
        let kind = unsafe { relation.as_ref() }?.reloptkind;
        if !is_user_table || kind != pg_sys::RelOptKind::RELOPT_BASEREL {
            return None;
        }
        let id = ColumnId { table: source.relid, number: column.varattno, inherited: source.inh };
        Some(Self { planner, relation, entry: cache::entry(catalog, id)?, operand, column })
    }

    fn relation(&self) -> &RelOptInfo {
        // SAFETY: it was checked not to be null, and lives until planning ends.
        unsafe { &*self.relation }
    }

    pub(super) fn relation_index(&self) -> u32 {
        self.relation().relid
    }

    pub(super) fn relation_set(&self) -> pg_sys::Relids {
        self.relation().relids
    }

    /// # Safety
    /// `operand` must be a live expression.
    pub(super) unsafe fn is(&self, operand: *mut Expr) -> bool {
        // SAFETY: the caller passes a live expression.
        let column = unsafe { column_of(operand) };
        column.is_some_and(|column| {
            (column.varno, column.varattno) == (self.column.varno, self.column.varattno)
        })
    }

    /// The share of the rows that has changed since the scan, or `None` if the sketch may not or
    /// should not be used in this query.
    pub(super) fn drift(&self, collation: Oid) -> Option<f64> {
        if !self.compares_as_hashed(collation) || self.is_narrowed() || !self.is_visible() {
            return None;
        }
        self.entry.drift(cache::observation(self.entry.column, self.relation().tuples)).ok()
    }

    fn compares_as_hashed(&self, collation: Oid) -> bool {
        // SAFETY: the operand lives until planning ends.
        let compared_as = unsafe { pg_sys::exprType(self.operand.cast()) };
        if (compared_as, collation) == (self.column.vartype, self.column.varcollid) {
            return true;
        }
        // As char(n), a varchar loses trailing spaces that its hash has.
        compared_as != pg_sys::BPCHAROID
            && hashing::family(compared_as, collation) == self.entry.family
    }

    /// Whether the query picks out some of the keys, by a condition on them or by pruning
    /// partitions. The overlap of the whole column says nothing about those.
    fn is_narrowed(&self) -> bool {
        let relation = self.relation();
        let mut filtered = std::ptr::null_mut();
        // SAFETY: `baserestrictinfo` lists live clauses, and a null set is an empty one.
        unsafe {
            for clause in
                pointers::<RestrictInfo>(relation.baserestrictinfo).map(|clause| (*clause).clause)
            {
                if cast::<pg_sys::NullTest>(clause).is_none() {
                    pg_sys::pull_varattnos(clause.cast(), relation.relid, &mut filtered);
                }
            }
            let member =
                i32::from(self.column.varattno) - pg_sys::FirstLowInvalidHeapAttributeNumber;
            !filtered.is_null() && pg_sys::bms_is_member(member, filtered)
                || relation.nparts > 0
                    && pg_sys::bms_num_members(relation.live_parts) < relation.nparts
        }
    }

    /// PostgreSQL's rule for using values from statistics: the column is readable, and no row is
    /// hidden. An estimate would otherwise tell whether a hidden row has a given value.
    fn is_visible(&self) -> bool {
        let mut statistics = pg_sys::VariableStatData::default();
        // SAFETY: the operand is of this query, and the statistics' row is released as they say.
        unsafe {
            pg_sys::examine_variable(self.planner.0, self.operand.cast(), 0, &mut statistics);
            let Some(release) = statistics.freefunc.filter(|_| !statistics.statsTuple.is_null())
            else {
                return false;
            };
            pg_sys::ffi::pg_guard_ffi_boundary(|| release(statistics.statsTuple));
        }
        statistics.acl_ok
    }
}
