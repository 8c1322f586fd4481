//! The constraints that a table's rows are known to satisfy, and for which snapshots.
//!
//! The catalogs are always read at their latest state. A constraint was checked only against the rows that were
//! live when it was added, so an older snapshot may still see rows that violate it.

use pgrx::pg_sys::{self, Oid};

use super::{Relation, SysCacheTuple, Table, is_deterministic};
use crate::backend::lock::LockMode;
use crate::backend::transaction;

/// The snapshots that are sure to see only rows that satisfy a constraint, from the fewest to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum HoldsFor {
    /// Only future snapshots. This transaction's own may see rows that violate the constraint.
    LaterSnapshots,
    /// Any snapshot whose xmin is not before `TransactionXmin`. This is the planner's rule for `indcheckxmin`.
    OurSnapshots,
    /// Every snapshot that exists, and so any that a cached plan could be run with.
    AllSnapshots,
}

/// Columns in which no two rows have equal values, other than NULL, under the equality that `DISTINCT` uses.
pub struct UniqueKey {
    pub columns: Vec<i16>,
    pub holds_for: HoldsFor,
}

impl HoldsFor {
    /// Judges a constraint by the xmin of its catalog tuple. That is cautious, since the tuple may have been
    /// updated after the constraint was added.
    ///
    /// # Safety
    /// The argument must point to a valid heap tuple.
    unsafe fn of(tuple: pg_sys::HeapTuple) -> Self {
        // SAFETY: the caller vouches for the tuple. Given a null relation, `GlobalVisCheckRemovableXid` uses
        // the most conservative horizon.
        unsafe {
            let header = &*(*tuple).t_data;
            let (xmin, frozen) = (header.t_choice.t_heap.t_xmin, pg_sys::HEAP_XMIN_FROZEN);
            if u32::from(header.t_infomask) & frozen == frozen {
                Self::AllSnapshots
            } else if !pg!(TransactionIdPrecedes(xmin, pg_sys::TransactionXmin)) {
                Self::LaterSnapshots
            } else if pg!(GlobalVisCheckRemovableXid(std::ptr::null_mut(), xmin)) {
                Self::AllSnapshots
            } else {
                Self::OurSnapshots
            }
        }
    }

    fn of_cached<T: super::cache::CatalogForm>(key: T::Key) -> Self {
        // SAFETY: the tuple is pinned.
        SysCacheTuple::<T>::find(key)
            .map_or(Self::LaterSnapshots, |tuple| unsafe { Self::of(tuple.raw()) })
    }
}

impl Table {
    /// Returns the keys of the table's unique B-tree indexes that are valid, immediate and not partial.
    pub fn unique_keys(&self) -> Vec<UniqueKey> {
        let key = |index| {
            let columns = self.key_of(&Relation::open(index, LockMode::AccessShare)?)?;
            // Uniqueness is checked against the latest rows. So a transaction that keeps one snapshot can see
            // both a row that another transaction has deleted, and its own new row with the same key.
            let holds_for = match transaction::uses_xact_snapshot() && transaction::has_written() {
                true => HoldsFor::LaterSnapshots,
                false => HoldsFor::of_cached::<pg_sys::FormData_pg_index>(index),
            };
            Some(UniqueKey { columns, holds_for })
        };
        self.open().indexes().into_iter().filter_map(key).collect()
    }

    /// Returns the snapshots that see, in this partition, only rows that were checked when it was attached or since.
    pub fn attachment_holds_for(&self) -> HoldsFor {
        HoldsFor::of_cached::<pg_sys::FormData_pg_class>(self.oid)
    }

    /// Returns the snapshots that see no NULL in a column, or `None` if it has no valid NOT NULL constraint.
    pub fn not_null(&self, attnum: i16) -> Option<HoldsFor> {
        let column = SysCacheTuple::<pg_sys::FormData_pg_attribute>::find((self.oid, attnum))?;
        if !column.attnotnull {
            return None;
        }
        // SAFETY: the tuple is pinned.
        #[cfg(not(feature = "pg18"))]
        return Some(unsafe { HoldsFor::of(column.raw()) });
        // SAFETY: the result is null, or a copy of a tuple of `pg_constraint`.
        #[cfg(feature = "pg18")]
        unsafe {
            const PG_CONSTRAINT: u32 = 2606;
            bind!(
                fn findNotNullConstraintAttnum(table: Oid, attnum: i16) -> pg_sys::HeapTuple;
            );
            // From PostgreSQL 18, the constraint has a row of its own, and may be NOT VALID.
            let tuple = findNotNullConstraintAttnum(self.oid, attnum).as_mut()?;
            let catalog = Relation::open(Oid::from_u32(PG_CONSTRAINT), LockMode::AccessShare)?;
            let constraint = crate::fmgr::Row::new(
                tuple,
                catalog.descriptor().raw(),
                crate::MemoryContext::current(),
            );
            constraint.get::<bool>("convalidated").then(|| HoldsFor::of(tuple))
        }
    }

    /// Returns the attribute numbers of an index's key, if the index proves them unique as `DISTINCT` compares them.
    fn key_of(&self, index: &Relation) -> Option<Vec<i16>> {
        let index = index.raw();
        // SAFETY: an open index has an attribute number, an operator family and a collation for each key column.
        unsafe {
            let definition = (*index).rd_index;
            let is_enforced =
                (*definition).indisunique && (*definition).indisvalid && (*definition).indimmediate;
            let is_btree = (*(*index).rd_rel).relam == pg_sys::BTREE_AM_OID;
            if !is_enforced || !is_btree || !pg!(RelationGetIndexPredicate(index)).is_null() {
                return None;
            }
            let attnums = (&raw const (*definition).indkey.values).cast::<i16>();
            let key = |i: usize| {
                let column = self.column(*attnums.add(i))?;
                let (family, collation): (Oid, Oid) =
                    (*(*index).rd_opfamily.add(i), *(*index).rd_indcollation.add(i));
                let is_as_strict = pg!(op_in_opfamily(column.of_type().equality()?, family))
                    && (collation == column.collation || is_deterministic(column.collation));
                is_as_strict.then_some(column.attnum)
            };
            (0..(*definition).indnkeyatts as usize).map(key).collect()
        }
    }
}
