//! Open relations.

use pgrx::pg_sys::{self, Oid};

use crate::backend::lock::LockMode;
use crate::fmgr::TupleDescriptor;
use crate::nodes;

/// An open relation, locked for as long as it is open. Closing it releases an `AccessShareLock`, but any
/// stronger lock is kept until the transaction ends.
pub(crate) struct Relation(pg_sys::Relation, LockMode);

impl Relation {
    /// Opens a relation with `try_relation_open`. Returns `None` if the relation has been dropped.
    pub fn open(oid: Oid, mode: LockMode) -> Option<Self> {
        // SAFETY: `try_relation_open` accepts any OID.
        let raw = unsafe { pg!(try_relation_open(oid, mode as i32)) };
        (!raw.is_null()).then(|| Self(raw, mode))
    }

    pub fn catalog(oid: Oid, mode: LockMode) -> Self {
        Self::open(oid, mode).expect("a system catalog can't be dropped")
    }

    pub fn raw(&self) -> pg_sys::Relation {
        self.0
    }

    pub fn descriptor(&self) -> TupleDescriptor<'_> {
        // SAFETY: an open relation pins its descriptor.
        unsafe { TupleDescriptor::new((*self.0).rd_att) }
    }

    /// Whether the relation uses the heap access method, whose pages we can read directly.
    pub fn is_heap(&self) -> bool {
        // SAFETY: the relation is open, and `rd_tableam` is only compared.
        unsafe { (*self.0).rd_tableam == pg!(GetHeapamTableAmRoutine()) }
    }

    /// Returns the OIDs from `RelationGetIndexList`, with the primary key's index first.
    pub fn indexes(&self) -> Vec<Oid> {
        // SAFETY: the list is of OIDs. `RelationGetIndexList` also sets `rd_pkindex`.
        unsafe {
            let list = pg!(RelationGetIndexList(self.0));
            let mut indexes = nodes::oids(list);
            pg!(list_free(list));
            indexes.sort_by_key(|&index| index != (*self.0).rd_pkindex);
            indexes
        }
    }

    /// Returns the OIDs of the relation's extended statistics objects, by `RelationGetStatExtList`.
    pub fn statistics_objects(&self) -> Vec<Oid> {
        // SAFETY: the list is of OIDs.
        unsafe { nodes::oids(pg!(RelationGetStatExtList(self.0))) }
    }

    pub fn toast_table(&self) -> Option<Oid> {
        // SAFETY: the relation is open.
        Some(unsafe { (*(*self.0).rd_rel).reltoastrelid }).filter(|&oid| oid != Oid::INVALID)
    }
}

impl Drop for Relation {
    fn drop(&mut self) {
        // After an error, the transaction's abort closes the relation.
        if !std::thread::panicking() {
            let released = if let LockMode::AccessShare = self.1 {
                LockMode::AccessShare as i32
            } else {
                pg_sys::NoLock as i32
            };
            // SAFETY: the relation is open, and nothing borrows it.
            unsafe { pg!(relation_close(self.0, released)) }
        }
    }
}
