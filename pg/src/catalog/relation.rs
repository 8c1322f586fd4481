//! A relation that is open.

use pgrx::pg_sys::{self, Oid};

use crate::backend::lock::LockMode;
use crate::fmgr::TupleDescriptor;
use crate::nodes;

/// It is locked for as long as it is open. A writer keeps its lock until its transaction ends.
pub(crate) struct Relation(pg_sys::Relation, LockMode);

impl Relation {
    /// `None` if it has been dropped.
    pub fn open(oid: Oid, mode: LockMode) -> Option<Self> {
        // SAFETY: any OID may be tried.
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

    /// Whether its rows are in heap pages, which we can read for ourselves.
    pub fn is_heap(&self) -> bool {
        // SAFETY: an open relation has an access method, or null.
        unsafe { (*self.0).rd_tableam == pg!(GetHeapamTableAmRoutine()) }
    }

    /// The primary key's comes first.
    pub fn indexes(&self) -> Vec<Oid> {
        // SAFETY: the list is of OIDs. Making it is what finds the primary key.
        unsafe {
            let list = pg!(RelationGetIndexList(self.0));
            let mut indexes = nodes::oids(list);
            pg!(list_free(list));
            indexes.sort_by_key(|&index| index != (*self.0).rd_pkindex);
            indexes
        }
    }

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
        // After an error, the transaction closes it.
        if !std::thread::panicking() {
            let released = if let LockMode::AccessShare = self.1 {
                LockMode::AccessShare as i32
            } else {
                pg_sys::NoLock as i32
            };
            // SAFETY: it is open, and nothing borrows it.
            unsafe { pg!(relation_close(self.0, released)) }
        }
    }
}
