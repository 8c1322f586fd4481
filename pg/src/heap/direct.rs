//! Changing a heap's tuples directly, which is several times quicker than an SQL statement and need never wait.
//!
//! Indexes are maintained, but privileges, row security, constraints and triggers are ignored.

use std::cell::OnceCell;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, HeapTuple, ItemPointerData, Oid, ScanDirection, TM_Result};

use super::Snapshot;
use crate::backend::bridge::protect;
use crate::backend::check_for_interrupts;
use crate::backend::lock::LockMode;
use crate::backend::memory::scratch;
use crate::catalog::{Relation, SysCacheTuple, scan_key};
use crate::fmgr::ToValue;
use crate::{MemoryContext, Result, Type, Value};

/// An open heap table, showing the rows that a snapshot sees, less those that have since been deleted. Rows are
/// looked up by one column, the key.
pub struct Heap<'a> {
    relation: Relation,
    key_type: Type,
    /// A B-tree index whose first column is the key, if there is one.
    index: Option<Relation>,
    snapshot: &'a Snapshot,
    memory: MemoryContext<'a>,
    /// The executor state for `ExecInsertIndexTuples`, which is created when first needed.
    indexing: OnceCell<(*mut pg_sys::EState, *mut pg_sys::ResultRelInfo)>,
}

/// A copy of one row of a [`Heap`].
pub struct HeapRow<'a> {
    pub values: Vec<Option<Value<'a>>>,
    pub location: RowLocation<'a>,
    /// Whether the tuple's xmax is invalid, only a lock, or a multixact. Only an attempt to change the row can tell
    /// for sure that nobody has updated or deleted it.
    pub seems_unchanged: bool,
}

/// The TID of a row of a [`Heap`]. The heap's snapshot keeps the tuple from being pruned.
#[derive(Clone, Copy)]
pub struct RowLocation<'a> {
    tid: ItemPointerData,
    relation: &'a Relation,
    /// Whether this transaction inserted the row, so that no other transaction can see or lock it.
    is_own: bool,
    /// Whether the tuple's xmax is a multixact, or any transaction but the current subtransaction.
    has_other_xmax: bool,
}

/// Returns `SnapshotSelf`, with which we scan before testing each tuple against the [`Heap`]'s own snapshot. It
/// takes no predicate locks, and so causes no serialisation failures.
fn snapshot_self() -> pg_sys::Snapshot {
    &raw mut pg_sys::SnapshotSelfData
}

impl<'a> Heap<'a> {
    /// Opens a table and calls `work` with it. Returns `None` if the table does not exist, is not a heap, or has no
    /// attribute with the number `key`.
    pub fn open<R>(
        oid: Oid,
        key: i16,
        mode: LockMode,
        snapshot: &Snapshot,
        work: impl FnOnce(&Heap<'_>) -> R,
    ) -> Option<R> {
        let relation = Relation::open(oid, mode).filter(Relation::is_heap)?;
        let column = *relation.descriptor().attributes().get(usize::try_from(key - 1).ok()?)?;
        let key_type = Type::of(Some(column).filter(|it| !it.attisdropped)?.atttypid);
        let indexes = relation.indexes().into_iter().filter(|&index| begins_with(index, key));
        // SAFETY: the index is open.
        let is_btree =
            |index: &Relation| unsafe { (*(*index.raw()).rd_rel).relam == pg_sys::BTREE_AM_OID };
        let index = indexes.filter_map(|index| Relation::open(index, mode)).find(is_btree);
        scratch(|memory| {
            let heap =
                Heap { relation, key_type, index, snapshot, memory, indexing: OnceCell::new() };
            let result = work(&heap);
            if let Some(&(estate, result_rel)) = heap.indexing.get() {
                // SAFETY: the `EState` and the `ResultRelInfo` are ours, and are not used again. After an error,
                // the transaction cleans up.
                unsafe {
                    pg!(ExecCloseIndices(result_rel));
                    pg!(FreeExecutorState(estate));
                }
            }
            Some(result)
        })
    }

    /// Scans the index backwards for rows with this `key`, and passes them to `visit` a few hundred at a time.
    /// Stops after `most` index entries, counting versions that the snapshot can't see, or after a row for which
    /// `is_enough` is true. Does nothing if the key has no index.
    pub fn latest_rows(
        &self,
        key: &dyn ToValue,
        most: usize,
        is_enough: impl Fn(&HeapRow<'_>) -> bool,
        mut visit: impl for<'m> FnMut(Vec<HeapRow<'m>>, MemoryContext<'m>),
    ) {
        const BATCH: usize = 256;
        let Some(index) = &self.index else { return };
        let (table, backward) = (self.relation.raw(), ScanDirection::BackwardScanDirection);
        let (mut skey, mut left) = (scan_key(1, self.key_type, key), most);
        // SAFETY: the scan and the slot are released here, or after an error by the transaction.
        unsafe {
            let scan = self.begin_scan(index, Some(&mut skey));
            let slot = pg!(table_slot_create(table, null_mut()));
            let outer = MemoryContext::current();
            while left > 0 {
                scratch(|memory| {
                    let mut rows = Vec::new();
                    while left > 0 && rows.len() < BATCH {
                        if rows.last().is_some_and(&is_enough)
                            || outer.run(|| pg!(index_getnext_tid(scan, backward))).is_null()
                        {
                            left = 0;
                            break;
                        }
                        if pg!(index_fetch_heap(scan, slot)) && self.is_visible(slot) {
                            rows.push(self.copy(slot, memory));
                        }
                        // An index entry that is dead to everybody is killed and never met again, so it does not count.
                        left -= usize::from(!(*scan).kill_prior_tuple);
                    }
                    visit(rows, memory);
                });
            }
            pg!(ExecDropSingleTupleTableSlot(slot));
            pg!(index_endscan(scan));
        }
    }

    /// Calls `visit` with each row, in key order if the key has an index.
    pub fn for_each(
        &self,
        mut visit: impl for<'m> FnMut(HeapRow<'m>, MemoryContext<'m>) -> Result<()>,
    ) -> Result<()> {
        let (table, forward) = (self.relation.raw(), ScanDirection::ForwardScanDirection);
        // SAFETY: the scan and the slot are released here, or after an error by the transaction.
        unsafe {
            let slot = pg!(table_slot_create(table, null_mut()));
            let mut lend = || {
                check_for_interrupts();
                if !self.is_visible(slot) {
                    return Ok(());
                }
                scratch(|memory| visit(self.copy(slot, memory), memory))
            };
            if let Some(index) = &self.index {
                let scan = self.begin_scan(index, None);
                while pg!(index_getnext_slot(scan, forward, slot)) {
                    lend()?;
                }
                pg!(index_endscan(scan));
            } else {
                let scan = super::begin_scan(table, snapshot_self(), true);
                while pg!(heap_getnextslot(scan, forward, slot)) {
                    lend()?;
                }
                pg!(heap_endscan(scan));
            }
            pg!(ExecDropSingleTupleTableSlot(slot));
        }
        Ok(())
    }

    /// # Safety
    /// `slot` must hold one of the table's tuples.
    unsafe fn is_visible(&self, slot: *mut pg_sys::TupleTableSlot) -> bool {
        let table = self.relation.raw();
        // SAFETY: the caller vouches for the slot.
        unsafe {
            let satisfies = (*(*table).rd_tableam).tuple_satisfies_snapshot.expect("it is a heap");
            protect(|| satisfies(table, slot, self.snapshot.0))
        }
    }

    /// # Safety
    /// The index must be the table's, and must outlast the scan.
    unsafe fn begin_scan(
        &self,
        index: &Relation,
        skey: Option<&mut pg_sys::ScanKeyData>,
    ) -> pg_sys::IndexScanDesc {
        let (table, index, nkeys) = (self.relation.raw(), index.raw(), skey.is_some().into());
        let snapshot = snapshot_self();
        // SAFETY: the caller vouches for the index, and `index_rescan` copies the scan key.
        unsafe {
            #[cfg(not(feature = "pg18"))]
            let scan = pg!(index_beginscan(table, index, snapshot, nkeys, 0));
            #[cfg(feature = "pg18")]
            let scan = pg!(index_beginscan(table, index, snapshot, null_mut(), nkeys, 0));
            pg!(index_rescan(
                scan,
                skey.map_or(null_mut(), std::ptr::from_mut),
                nkeys,
                null_mut(),
                0
            ));
            scan
        }
    }

    /// # Safety
    /// `slot` must hold one of the table's tuples.
    unsafe fn copy<'m>(
        &'m self,
        slot: *mut pg_sys::TupleTableSlot,
        memory: MemoryContext<'m>,
    ) -> HeapRow<'m> {
        let descriptor = self.relation.descriptor();
        let attributes = descriptor.attributes();
        let (mut datums, mut nulls) =
            (vec![Datum::null(); attributes.len()], vec![true; attributes.len()]);
        // SAFETY: the copied tuple matches the table's descriptor, and lives in `memory`.
        memory.run(|| unsafe {
            let tuple = pg!(heap_copytuple((*slot.cast::<pg_sys::HeapTupleTableSlot>()).tuple));
            pg!(heap_deform_tuple(
                tuple,
                descriptor.raw(),
                datums.as_mut_ptr(),
                nulls.as_mut_ptr()
            ));
            let value = |i: usize| {
                let is_there = !nulls[i] && !attributes[i].attisdropped;
                is_there.then(|| Value::new(datums[i], Type::of(attributes[i].atttypid), memory))
            };
            let header = &*(*tuple).t_data;
            // The new version of a row that was locked and then updated inherits the lock. A multixact
            // stays in the header even if its update has been rolled back.
            let unchanged = pg_sys::HEAP_XMAX_INVALID
                | pg_sys::HEAP_XMAX_LOCK_ONLY
                | pg_sys::HEAP_XMAX_IS_MULTI;
            let seems_unchanged = u32::from(header.t_infomask) & unchanged != 0;
            let values = (0..attributes.len()).map(value).collect();
            let pg_sys::HeapTupleFields { t_xmin, t_xmax, .. } = header.t_choice.t_heap;
            let has = |flag: u32| u32::from(header.t_infomask) & flag != 0;
            let location = RowLocation {
                tid: (*tuple).t_self,
                relation: &self.relation,
                is_own: !has(pg_sys::HEAP_XMIN_COMMITTED)
                    && pg!(TransactionIdIsCurrentTransactionId(t_xmin)),
                has_other_xmax: !has(pg_sys::HEAP_XMAX_INVALID)
                    && (has(pg_sys::HEAP_XMAX_IS_MULTI)
                        || t_xmax != pg!(GetCurrentTransactionIdIfAny())),
            };
            HeapRow { values, location, seems_unchanged }
        })
    }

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
    fn try_lock(&self, location: RowLocation<'_>) -> bool {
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
                pg_sys::LockWaitPolicy::LockWaitSkip,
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
        let attributes = descriptor.attributes();
        let (mut datums, mut nulls) =
            (vec![Datum::null(); attributes.len()], vec![true; attributes.len()]);
        for (i, value) in values.iter().enumerate() {
            let datum = value.to_datum(Type::of(attributes[i].atttypid));
            (datums[i], nulls[i]) = (datum.unwrap_or(Datum::null()), datum.is_none());
        }
        // SAFETY: each value is of its column's type.
        unsafe { pg!(heap_form_tuple(descriptor.raw(), datums.as_mut_ptr(), nulls.as_mut_ptr())) }
    }

    /// # Safety
    /// `tuple` must just have been written to the table.
    unsafe fn add_to_indexes(&self, tuple: HeapTuple, _only_summarizing: bool) {
        // SAFETY: these are the steps of `ExecSimpleRelationInsert`.
        unsafe {
            let &(estate, result_rel) = self.indexing.get_or_init(|| {
                let result_rel =
                    std::ptr::from_mut(self.memory.keep(pg_sys::ResultRelInfo::default()));
                self.memory.run(|| {
                    pg!(InitResultRelInfo(result_rel, self.relation.raw(), 0, null_mut(), 0));
                    pg!(ExecOpenIndices(result_rel, false));
                    (pg!(CreateExecutorState()), result_rel)
                })
            });
            let slot = pg!(MakeSingleTupleTableSlot(
                self.relation.descriptor().raw(),
                &pg_sys::TTSOpsHeapTuple
            ));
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
            pg!(ExecDropSingleTupleTableSlot(slot));
        }
    }
}

/// Whether an index is valid, is not partial, and has the attribute `column` first.
fn begins_with(index: Oid, column: i16) -> bool {
    SysCacheTuple::<pg_sys::FormData_pg_index>::find(index).is_some_and(|row| {
        // SAFETY: the syscache tuple is pinned, and every index has a first column.
        unsafe {
            let is_whole =
                pg!(heap_attisnull(row.raw(), pg_sys::Anum_pg_index_indpred as i32, null_mut()));
            row.indisvalid && is_whole && *row.indkey.values.as_ptr() == column
        }
    })
}
