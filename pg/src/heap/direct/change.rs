//! Inserting, updating and deleting the rows of a [`Heap`].

use std::ptr::null_mut;

use pgrx::pg_sys::{self, HeapTuple, ItemPointerData, TM_Result};

use super::{Heap, RowLocation};
use crate::MemoryContext;
use crate::fmgr::ToValue;

impl Heap<'_> {
    /// Inserts a row with `heap_insert`, and makes its index entries. Columns beyond the end of `values` are NULL.
    pub fn insert(&self, values: &[&dyn ToValue]) {
        // SAFETY: the row is new, and has the table's columns.
        unsafe {
            let tuple = self.form_tuple(values);
            pg!(heap_insert(
                self.relation.raw(),
                tuple,
                pg!(GetCurrentCommandId(true)),
                0,
                null_mut()
            ));
            self.add_to_indexes(tuple, false);
        }
    }

    /// Locks a row with `heap_lock_tuple`. Returns false if that would mean waiting, or somebody has changed the row.
    pub fn try_lock(&self, location: RowLocation<'_>) -> bool {
        self.lock_tuple(location, pg_sys::LockWaitPolicy::LockWaitSkip)
    }

    /// Locks a row, waiting for anybody who has it. Returns false if somebody has changed the row.
    pub fn lock(&self, location: RowLocation<'_>) -> bool {
        self.lock_tuple(location, pg_sys::LockWaitPolicy::LockWaitBlock)
    }

    fn lock_tuple(&self, location: RowLocation<'_>, policy: pg_sys::LockWaitPolicy::Type) -> bool {
        if location.is_own {
            return true;
        }
        let mut row = pg_sys::HeapTupleData { t_self: self.tid_of(location), ..Default::default() };
        let (mut buffer, mut failure) = (0, Default::default());
        // SAFETY: the snapshot keeps the tuple from being pruned. Its buffer is left pinned, whatever the result.
        unsafe {
            let result = pg!(heap_lock_tuple(
                self.relation.raw(),
                &mut row,
                pg!(GetCurrentCommandId(true)),
                pg_sys::LockTupleMode::LockTupleExclusive,
                policy,
                false,
                &mut buffer,
                &mut failure,
            ));
            pg!(ReleaseBuffer(buffer));
            result == TM_Result::TM_Ok
        }
    }

    /// Updates a row with `simple_heap_update`. Returns false if that would mean waiting, or somebody has changed
    /// the row.
    ///
    /// `heap_update` asserts that a caller who won't wait never has to, so the row is locked first.
    pub fn try_update(&self, location: RowLocation<'_>, values: &[&dyn ToValue]) -> bool {
        if !self.try_lock(location) {
            return false;
        }
        // An update carries the lock over to the new version, so each later subtransaction would need a multixact.
        // Deleting and inserting avoids that.
        if location.is_own && location.has_other_xmax {
            self.delete(location);
            self.insert(values);
            return true;
        }
        let (table, mut tid, tuple) =
            (self.relation.raw(), self.tid_of(location), self.form_tuple(values));
        // SAFETY: the old row is ours to change, and the new one has the table's columns.
        unsafe {
            #[cfg(feature = "pg15")]
            let summarizes = {
                pg!(simple_heap_update(table, &mut tid, tuple));
                false
            };
            #[cfg(not(feature = "pg15"))]
            let summarizes = {
                let mut indexes = pg_sys::TU_UpdateIndexes::TU_None;
                pg!(simple_heap_update(table, &mut tid, tuple, &mut indexes));
                indexes == pg_sys::TU_UpdateIndexes::TU_Summarizing
            };
            let is_heap_only =
                u32::from((*(*tuple).t_data).t_infomask2) & pg_sys::HEAP_ONLY_TUPLE != 0;
            if summarizes || !is_heap_only {
                self.add_to_indexes(tuple, summarizes);
            }
        }
        true
    }

    /// Deletes a row. Returns false if that would mean waiting, or somebody has changed the row.
    pub fn try_delete(&self, location: RowLocation<'_>) -> bool {
        let is_locked = self.try_lock(location);
        if is_locked {
            self.delete(location);
        }
        is_locked
    }

    /// Deletes a row with `simple_heap_delete`, which waits for any locker and raises an error if the row was changed.
    pub fn delete(&self, location: RowLocation<'_>) {
        // SAFETY: the row is visible.
        unsafe { pg!(simple_heap_delete(self.relation.raw(), &mut self.tid_of(location))) }
    }

    fn tid_of(&self, location: RowLocation<'_>) -> ItemPointerData {
        assert!(std::ptr::eq(location.relation, &self.relation));
        location.tid
    }

    /// Makes a tuple with `heap_form_tuple`, in the current memory context.
    fn form_tuple(&self, values: &[&dyn ToValue]) -> HeapTuple {
        let descriptor = self.relation.descriptor();
        let (mut datums, mut nulls) = descriptor.datums_of(values);
        // SAFETY: each value is of its column's type.
        unsafe { pg!(heap_form_tuple(descriptor.raw(), datums.as_mut_ptr(), nulls.as_mut_ptr())) }
    }

    /// # Safety
    /// `tuple` must just have been written to the table.
    unsafe fn add_to_indexes(&self, tuple: HeapTuple, _only_summarizing: bool) {
        // SAFETY: these are the steps of `ExecSimpleRelationInsert`.
        unsafe {
            let &(estate, result_rel, slot) = self.indexing.get_or_init(|| {
                let result_rel =
                    std::ptr::from_mut(self.memory.keep(pg_sys::ResultRelInfo::default()));
                let descriptor = self.relation.descriptor().raw();
                self.memory.run(|| {
                    pg!(InitResultRelInfo(result_rel, self.relation.raw(), 0, null_mut(), 0));
                    pg!(ExecOpenIndices(result_rel, false));
                    let slot = pg!(MakeSingleTupleTableSlot(descriptor, &pg_sys::TTSOpsHeapTuple));
                    (pg!(CreateExecutorState()), result_rel, slot)
                })
            });
            pg!(ExecStoreHeapTuple(tuple, slot, false));
            (*slot).tts_tableOid = (*self.relation.raw()).rd_id;
            #[cfg(feature = "pg15")]
            pg!(ExecInsertIndexTuples(
                result_rel,
                slot,
                estate,
                false,
                false,
                null_mut(),
                null_mut()
            ));
            #[cfg(not(feature = "pg15"))]
            pg!(ExecInsertIndexTuples(
                result_rel,
                slot,
                estate,
                false,
                false,
                null_mut(),
                null_mut(),
                _only_summarizing
            ));
            // Indexes on expressions leave their values in the per-tuple memory.
            if let Some(context) = (*estate).es_per_tuple_exprcontext.as_ref() {
                MemoryContext::from_raw(context.ecxt_per_tuple_memory).reset();
            }
        }
    }
}
