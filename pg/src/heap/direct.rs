//! Changing a heap's rows directly, which is several times quicker than a statement and need never wait.
//!
//! Indexes are kept up, but no privilege, policy, constraint or trigger is looked at.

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

/// A heap as a snapshot sees it, less the rows that have since been deleted. One of its columns is its key.
pub struct Heap<'a> {
    relation: Relation,
    key_type: Type,
    /// A B-tree that begins with the key, if there is one.
    index: Option<Relation>,
    snapshot: &'a Snapshot,
    memory: MemoryContext<'a>,
    /// What the executor needs to make index entries, once any is made.
    indexing: OnceCell<(*mut pg_sys::EState, *mut pg_sys::ResultRelInfo)>,
}

/// A copy of one of its rows.
pub struct HeapRow<'a> {
    pub values: Vec<Option<Value<'a>>>,
    pub location: RowLocation<'a>,
    /// Whether its header shows no update or deletion. Only an attempt to change it can tell for sure.
    pub is_free: bool,
}

/// Where a row of a heap is. The snapshot keeps it there.
#[derive(Clone, Copy)]
pub struct RowLocation<'a> {
    tid: ItemPointerData,
    relation: &'a Relation,
    /// Whether this transaction inserted the row, so that no other can see or lock it.
    is_own: bool,
    /// Whether its xmax names any transaction but the current subtransaction.
    has_other_xmax: bool,
}

/// What our scans look through, before they ask the heap's own snapshot. It takes no predicate lock, and so
/// brings nobody a serialisation failure.
fn undeleted() -> pg_sys::Snapshot {
    &raw mut pg_sys::SnapshotSelfData
}

impl<'a> Heap<'a> {
    /// Lends `work` the table, unless it is not a heap or has no column of the number `key`.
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
            if let Some(&(executor, target)) = heap.indexing.get() {
                // SAFETY: both are ours, and are not used again. After an error, the transaction cleans up.
                unsafe {
                    pg!(ExecCloseIndices(target));
                    pg!(FreeExecutorState(executor));
                }
            }
            Some(result)
        })
    }

    /// Lends `visit` its rows that have a `key`, from the last and some hundreds at a time. It stops
    /// after so many, counting versions that the snapshot can't see, or at one that `is_enough`.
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
        let (mut test, mut left) = (scan_key(1, self.key_type, key), most);
        // SAFETY: the scan and the slot are released here, or after an error by the transaction.
        unsafe {
            let scan = self.begin_scan(index, Some(&mut test));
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
                        if pg!(index_fetch_heap(scan, slot)) && self.sees(slot) {
                            rows.push(self.copy(slot, memory));
                        }
                        // An entry that is dead to everybody is marked, and not met again.
                        left -= usize::from(!(*scan).kill_prior_tuple);
                    }
                    visit(rows, memory);
                });
            }
            pg!(ExecDropSingleTupleTableSlot(slot));
            pg!(index_endscan(scan));
        }
    }

    /// Lends `visit` each row, in the order of the key if that has an index.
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
                if !self.sees(slot) {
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
                let scan = super::begin_scan(table, undeleted(), true);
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
    /// The slot must hold one of the table's rows.
    unsafe fn sees(&self, slot: *mut pg_sys::TupleTableSlot) -> bool {
        let table = self.relation.raw();
        // SAFETY: the caller vouches for the slot.
        unsafe {
            let test = (*(*table).rd_tableam).tuple_satisfies_snapshot.expect("it is a heap");
            protect(|| test(table, slot, self.snapshot.0))
        }
    }

    /// # Safety
    /// The index must be the table's, and must outlast the scan.
    unsafe fn begin_scan(
        &self,
        index: &Relation,
        test: Option<&mut pg_sys::ScanKeyData>,
    ) -> pg_sys::IndexScanDesc {
        let (table, index, tests) = (self.relation.raw(), index.raw(), test.is_some().into());
        let snapshot = undeleted();
        // SAFETY: the caller vouches for the index, and the test is copied.
        unsafe {
            #[cfg(not(feature = "pg18"))]
            let scan = pg!(index_beginscan(table, index, snapshot, tests, 0));
            #[cfg(feature = "pg18")]
            let scan = pg!(index_beginscan(table, index, snapshot, null_mut(), tests, 0));
            pg!(index_rescan(
                scan,
                test.map_or(null_mut(), std::ptr::from_mut),
                tests,
                null_mut(),
                0
            ));
            scan
        }
    }

    /// # Safety
    /// The slot must hold one of the table's rows.
    unsafe fn copy<'m>(
        &'m self,
        slot: *mut pg_sys::TupleTableSlot,
        memory: MemoryContext<'m>,
    ) -> HeapRow<'m> {
        let descriptor = self.relation.descriptor();
        let attributes = descriptor.attributes();
        let (mut datums, mut nulls) =
            (vec![Datum::null(); attributes.len()], vec![true; attributes.len()]);
        // SAFETY: the copy has the table's columns, and lives in that memory.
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
            let is_free = u32::from(header.t_infomask) & unchanged != 0;
            let values = (0..attributes.len()).map(value).collect();
            let pg_sys::HeapTupleFields { t_xmin, t_xmax, .. } = header.t_choice.t_heap;
            let has = |flag: u32| u32::from(header.t_infomask) & flag != 0;
            let place = RowLocation {
                tid: (*tuple).t_self,
                relation: &self.relation,
                is_own: !has(pg_sys::HEAP_XMIN_COMMITTED)
                    && pg!(TransactionIdIsCurrentTransactionId(t_xmin)),
                has_other_xmax: !has(pg_sys::HEAP_XMAX_INVALID)
                    && (has(pg_sys::HEAP_XMAX_IS_MULTI)
                        || t_xmax != pg!(GetCurrentTransactionIdIfAny())),
            };
            HeapRow { values, location: place, is_free }
        })
    }

    /// Any columns after those that are given are NULL.
    pub fn insert(&self, values: &[&dyn ToValue]) {
        // SAFETY: the row is new, and has the table's columns.
        unsafe {
            let tuple = self.form(values);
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

    /// Locks a row with `heap_lock_tuple`, unless that would mean waiting or somebody has changed it.
    fn try_lock(&self, place: RowLocation<'_>) -> bool {
        if place.is_own {
            return true;
        }
        let mut row = pg_sys::HeapTupleData { t_self: self.own(place), ..Default::default() };
        let (mut buffer, mut failure) = (0, Default::default());
        // SAFETY: the snapshot keeps the row in its place. Its page is left pinned, whatever the result.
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

    /// Replaces a row, unless that would mean waiting or somebody has changed it. Returns whether it did.
    ///
    /// `heap_update` asserts that a caller who won't wait never has to, so the row is locked first.
    pub fn try_update(&self, place: RowLocation<'_>, values: &[&dyn ToValue]) -> bool {
        if !self.try_lock(place) {
            return false;
        }
        // An update hands the lock on to the new version, so each later subtransaction would need a multixact.
        if place.is_own && place.has_other_xmax {
            self.delete(place);
            self.insert(values);
            return true;
        }
        let (table, mut place, tuple) = (self.relation.raw(), self.own(place), self.form(values));
        // SAFETY: the old row is ours to change, and the new one has the table's columns.
        unsafe {
            #[cfg(feature = "pg15")]
            let summarizes = {
                pg!(simple_heap_update(table, &mut place, tuple));
                false
            };
            #[cfg(not(feature = "pg15"))]
            let summarizes = {
                let mut indexes = pg_sys::TU_UpdateIndexes::TU_None;
                pg!(simple_heap_update(table, &mut place, tuple, &mut indexes));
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

    /// Deletes a row, unless that would mean waiting or somebody has changed it. Returns whether it did.
    pub fn try_delete(&self, place: RowLocation<'_>) -> bool {
        let is_locked = self.try_lock(place);
        if is_locked {
            self.delete(place);
        }
        is_locked
    }

    /// Waits for whoever has locked a row, and raises an error if they have changed it.
    pub fn delete(&self, place: RowLocation<'_>) {
        // SAFETY: the row is visible.
        unsafe { pg!(simple_heap_delete(self.relation.raw(), &mut self.own(place))) }
    }

    fn own(&self, place: RowLocation<'_>) -> ItemPointerData {
        assert!(std::ptr::eq(place.relation, &self.relation));
        place.tid
    }

    /// A new row, in the current memory context.
    fn form(&self, values: &[&dyn ToValue]) -> HeapTuple {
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
    /// The row must just have been written to the table.
    unsafe fn add_to_indexes(&self, tuple: HeapTuple, _only_summarizing: bool) {
        // SAFETY: these are the steps of `ExecSimpleRelationInsert`.
        unsafe {
            let &(executor, target) = self.indexing.get_or_init(|| {
                let target = std::ptr::from_mut(self.memory.keep(pg_sys::ResultRelInfo::default()));
                self.memory.run(|| {
                    pg!(InitResultRelInfo(target, self.relation.raw(), 0, null_mut(), 0));
                    pg!(ExecOpenIndices(target, false));
                    (pg!(CreateExecutorState()), target)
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
                target,
                slot,
                executor,
                false,
                false,
                null_mut(),
                null_mut()
            ));
            #[cfg(not(feature = "pg15"))]
            pg!(ExecInsertIndexTuples(
                target,
                slot,
                executor,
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

fn begins_with(index: Oid, column: i16) -> bool {
    SysCacheTuple::<pg_sys::FormData_pg_index>::find(index).is_some_and(|row| {
        // SAFETY: the row is pinned, and an index has a first column.
        unsafe {
            let is_whole =
                pg!(heap_attisnull(row.raw(), pg_sys::Anum_pg_index_indpred as i32, null_mut()));
            row.indisvalid && is_whole && *row.indkey.values.as_ptr() == column
        }
    })
}
