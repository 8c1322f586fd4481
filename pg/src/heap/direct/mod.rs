//! Finding and changing a heap's tuples directly, which is several times quicker than an SQL statement and need never
//! wait.
//!
//! Indexes are maintained, but privileges, row security, constraints and triggers are ignored.

mod change;

use std::cell::{Cell, OnceCell};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, ItemPointerData, Oid, ScanDirection, TupleTableSlot};

use super::Snapshot;
use crate::backend::bridge::protect;
use crate::backend::check_for_interrupts;
use crate::backend::lock::LockMode;
use crate::backend::memory::scratch;
use crate::catalog::{Index, Relation, Table};
use crate::fmgr::ToValue;
use crate::nodes::Expr;
use crate::{MemoryContext, Type, Value};

/// An open heap table, showing the rows that a snapshot sees, less those that have since been deleted.
pub struct Heap<'a> {
    relation: Relation,
    index: Option<LookupIndex>,
    snapshot: &'a Snapshot,
    memory: MemoryContext<'a>,
    /// A scan of `index` and its slot, which are kept from one look-up to the next.
    idle_scan: Cell<Option<(pg_sys::IndexScanDesc, *mut TupleTableSlot)>>,
    /// The executor state for `ExecInsertIndexTuples`, which is created when first needed.
    indexing: OnceCell<(*mut pg_sys::EState, *mut pg_sys::ResultRelInfo, *mut TupleTableSlot)>,
}

/// An open B-tree by which rows are looked up.
struct LookupIndex {
    relation: Relation,
    /// For each of its columns, the table's attribute number, and a scan key for equality that lacks only its value.
    keys: Vec<(i16, pg_sys::ScanKeyData)>,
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

impl RowLocation<'_> {
    /// Returns the TID as one number.
    pub fn number(self) -> u64 {
        let ItemPointerData { ip_blkid, ip_posid } = self.tid;
        u64::from(ip_blkid.bi_hi) << 32 | u64::from(ip_blkid.bi_lo) << 16 | u64::from(ip_posid)
    }
}

/// How far [`Heap::latest_rows`] searches.
#[derive(Clone, Copy)]
pub struct SearchLimits {
    /// The most rows that it returns.
    pub rows: usize,
    /// The most index entries that it passes over, because their rows are deleted or not yet visible.
    pub unseen: usize,
}

/// Returns `SnapshotSelf`, with which we scan before testing each tuple against the [`Heap`]'s own snapshot. It
/// takes no predicate locks, and so causes no serialisation failures.
fn snapshot_self() -> pg_sys::Snapshot {
    &raw mut pg_sys::SnapshotSelfData
}

impl<'a> Heap<'a> {
    /// Opens a table and calls `work` with it. Returns `None` if the table does not exist or is not a heap. Rows are
    /// looked up by `index`, provided that it is still a valid B-tree on columns of the table.
    pub fn open<R>(
        oid: Oid,
        index: Option<Oid>,
        mode: LockMode,
        snapshot: &Snapshot,
        work: impl FnOnce(&Heap<'_>) -> R,
    ) -> Option<R> {
        let relation = Relation::open(oid, mode).filter(Relation::is_heap)?;
        scratch(|memory| {
            let index = index.and_then(|index| LookupIndex::open(index, oid));
            let (idle_scan, indexing) = (Cell::new(None), OnceCell::new());
            let heap = Heap { relation, index, snapshot, memory, idle_scan, indexing };
            let result = work(&heap);
            // SAFETY: all these are ours, and are not used again. After an error, the transaction cleans up.
            unsafe {
                if let Some((scan, slot)) = heap.idle_scan.get() {
                    pg!(ExecDropSingleTupleTableSlot(slot));
                    pg!(index_endscan(scan));
                }
                if let Some(&(estate, result_rel, slot)) = heap.indexing.get() {
                    pg!(ExecDropSingleTupleTableSlot(slot));
                    pg!(ExecCloseIndices(result_rel));
                    pg!(FreeExecutorState(estate));
                }
            }
            Some(result)
        })
    }

    /// Scans the index backwards for the rows that agree with `like` in the index's columns, and lends them to
    /// `visit`. `like` has values for the table's first columns, and the index's columns are compared as far as
    /// it has them. The scan stops after a row for which `is_enough` is true, or when it reaches a limit.
    ///
    /// `visit` is also told whether those are all such rows that any snapshot can see. With no index, it is given no
    /// row, and false.
    pub fn latest_rows<R>(
        &self,
        like: &[&dyn ToValue],
        limits: SearchLimits,
        mut is_enough: impl FnMut(&HeapRow<'_>) -> bool,
        visit: impl for<'m> FnOnce(Vec<HeapRow<'m>>, bool, MemoryContext<'m>) -> R,
    ) -> R {
        scratch(|memory| {
            let Some(index) = &self.index else {
                return visit(Vec::new(), false, memory);
            };
            let (mut rows, mut unseen, mut is_complete) = (Vec::new(), 0, false);
            let mut keys = self.scan_keys(index, like);
            // SAFETY: the scan was begun with as many keys as it is given. It allocates in the heap's context, and
            // `open` ends it.
            self.memory.run(|| unsafe {
                let (scan, slot) = self.idle_scan.take().unwrap_or_else(|| {
                    self.begin_scan(&index.relation, keys.len(), snapshot_self())
                });
                assert_eq!((*scan).numberOfKeys as usize, keys.len());
                pg!(index_rescan(scan, keys.as_mut_ptr(), keys.len() as i32, null_mut(), 0));
                while rows.len() < limits.rows && unseen < limits.unseen {
                    is_complete =
                        pg!(index_getnext_tid(scan, ScanDirection::BackwardScanDirection))
                            .is_null();
                    if is_complete {
                        break;
                    }
                    if !pg!(index_fetch_heap(scan, slot)) || !self.is_visible(slot) {
                        // An index entry that is dead to everybody is killed and never met again, so it does not count.
                        unseen += usize::from(!(*scan).kill_prior_tuple);
                        continue;
                    }
                    rows.push(self.copy(slot, memory));
                    if rows.last().is_some_and(&mut is_enough) {
                        break;
                    }
                }
                // A pin of ours would keep the page from being pruned.
                (*(*slot).tts_ops).clear.inspect(|clear| protect(|| clear(slot)));
                self.idle_scan.set(Some((scan, slot)));
            });
            visit(rows, is_complete && unseen == 0, memory)
        })
    }

    /// Makes the scan keys for [`Self::latest_rows`], which point into `like` or into the current memory context.
    fn scan_keys(&self, index: &LookupIndex, like: &[&dyn ToValue]) -> Vec<pg_sys::ScanKeyData> {
        let attributes = self.relation.descriptor().attributes();
        let with_value = |&(attnum, key): &(i16, pg_sys::ScanKeyData)| {
            let of_type = Type::of(attributes[attnum as usize - 1].atttypid);
            Some(match like.get(attnum as usize - 1)?.to_borrowed_datum(of_type) {
                Some(sk_argument) => pg_sys::ScanKeyData { sk_argument, ..key },
                None => pg_sys::ScanKeyData {
                    sk_flags: (pg_sys::SK_ISNULL | pg_sys::SK_SEARCHNULL) as i32,
                    ..key
                },
            })
        };
        index.keys.iter().map_while(with_value).collect()
    }

    /// Calls `visit` with each row that is in one of the table's B-trees, until it returns false. Returns `None` if
    /// there is no such index.
    pub fn for_each_in(&self, index: Oid, visit: impl FnMut(HeapRow<'_>) -> bool) -> Option<()> {
        // SAFETY: the relation is open.
        let index = LookupIndex::open(index, unsafe { (*self.relation.raw()).rd_id })?;
        self.scan(&index, &[], snapshot_self(), visit);
        Some(())
    }

    /// Calls `visit` with each row that agrees with `like` as for [`Self::latest_rows`], including any that has been
    /// deleted since the snapshot was taken. Returns `None` if the heap was opened without an index.
    pub fn for_each_like(
        &self,
        like: &[&dyn ToValue],
        mut visit: impl FnMut(HeapRow<'_>),
    ) -> Option<()> {
        self.scan(self.index.as_ref()?, like, self.snapshot.0, |row| {
            visit(row);
            true
        });
        Some(())
    }

    fn scan(
        &self,
        index: &LookupIndex,
        like: &[&dyn ToValue],
        snapshot: pg_sys::Snapshot,
        mut visit: impl FnMut(HeapRow<'_>) -> bool,
    ) {
        let mut keys = self.scan_keys(index, like);
        // SAFETY: the index is the table's. The scan and the slot are released here, or after an error by the
        // transaction.
        unsafe {
            let (scan, slot) = self.begin_scan(&index.relation, keys.len(), snapshot);
            pg!(index_rescan(scan, keys.as_mut_ptr(), keys.len() as i32, null_mut(), 0));
            while pg!(index_getnext_slot(scan, ScanDirection::ForwardScanDirection, slot)) {
                check_for_interrupts();
                if self.is_visible(slot) && !scratch(|memory| visit(self.copy(slot, memory))) {
                    break;
                }
            }
            pg!(ExecDropSingleTupleTableSlot(slot));
            pg!(index_endscan(scan));
        }
    }

    /// Calls `visit` with each row that meets some quals, which are planned as for [`Snapshot::select`]. That
    /// includes any that has been deleted since the snapshot was taken.
    pub fn for_each_where(&self, quals: &[Expr<'_>], mut visit: impl FnMut(HeapRow<'_>)) {
        let table = self.relation.raw();
        // SAFETY: each TID is that of a tuple of this table, which the snapshot keeps from being pruned. The slot is
        // released here, or after an error by the transaction.
        unsafe {
            let fetch = (*(*table).rd_tableam).tuple_fetch_row_version.expect("it is a heap");
            let slot = pg!(table_slot_create(table, null_mut()));
            let locked = Table::get((*table).rd_id).expect("the table is locked");
            self.snapshot.select(&locked, &[Expr::ctid(self.memory)], quals, |values| {
                let tid = values[0].expect("every row has a ctid").datum.cast_mut_ptr();
                assert!(protect(|| fetch(table, tid, &raw mut pg_sys::SnapshotAnyData, slot)));
                scratch(|memory| visit(self.copy(slot, memory)));
                Ok(())
            });
            pg!(ExecDropSingleTupleTableSlot(slot));
        }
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

    /// Begins an index scan that takes `nkeys` keys, and makes a slot for its tuples.
    ///
    /// # Safety
    /// The index must be the table's. It and the snapshot must outlast the scan.
    unsafe fn begin_scan(
        &self,
        index: &Relation,
        nkeys: usize,
        snapshot: pg_sys::Snapshot,
    ) -> (pg_sys::IndexScanDesc, *mut TupleTableSlot) {
        let (table, index, nkeys) = (self.relation.raw(), index.raw(), nkeys as i32);
        // SAFETY: the caller vouches for the index.
        unsafe {
            #[cfg(not(feature = "pg18"))]
            let scan = pg!(index_beginscan(table, index, snapshot, nkeys, 0));
            #[cfg(feature = "pg18")]
            let scan = pg!(index_beginscan(table, index, snapshot, null_mut(), nkeys, 0));
            (scan, pg!(table_slot_create(table, null_mut())))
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
}

impl LookupIndex {
    /// Opens an index, provided that it is a valid B-tree on columns of `table`. Its scan keys are made with
    /// `ScanKeyEntryInitialize`, and last as long as the current memory context.
    fn open(oid: Oid, table: Oid) -> Option<Self> {
        let relation = Relation::open(oid, LockMode::AccessShare)?;
        let is_usable = |it: &Index| {
            it.table == table && it.is_valid && it.is_btree() && !it.columns.contains(&0)
        };
        let key_of = |(column, attnum): (usize, i16)| {
            let (mut key, strategy) = (Default::default(), pg_sys::BTEqualStrategyNumber as u16);
            // SAFETY: the index is open and has this column, whose operator family has an equality for its type.
            unsafe {
                let index = &*relation.raw();
                let (family, input) =
                    (*index.rd_opfamily.add(column), *index.rd_opcintype.add(column));
                let equality = pg!(get_opcode(pg!(get_opfamily_member(
                    family,
                    input,
                    input,
                    strategy as i16
                ))));
                let (number, collation) = (column as i16 + 1, *index.rd_indcollation.add(column));
                pg!(ScanKeyEntryInitialize(
                    &mut key,
                    0,
                    number,
                    strategy,
                    Oid::INVALID,
                    collation,
                    equality,
                    Datum::null()
                ));
            }
            (attnum, key)
        };
        let keys = Index::get(oid)
            .filter(is_usable)?
            .columns
            .into_iter()
            .enumerate()
            .map(key_of)
            .collect();
        Some(Self { relation, keys })
    }
}
