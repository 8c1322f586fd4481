//! Snapshots, and reading a table under a snapshot.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, TransactionId};

use super::begin_scan;
use crate::backend::bridge::protect;
use crate::backend::check_for_interrupts;
use crate::catalog::Table;
use crate::fmgr::{FromValue, List, ToDatum};
use crate::{MemoryContext, Result, Type, Value};

/// A snapshot that has been pushed as the active snapshot, for as long as it is lent out.
pub struct Snapshot(pub(crate) pg_sys::Snapshot);

impl Snapshot {
    /// Runs `work` under `GetLatestSnapshot`, which sees all committed work and all that this transaction has done.
    pub fn latest<R>(work: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: a transaction is in progress.
        Self::with_pushed(|| unsafe { pg!(GetLatestSnapshot()) }, work)
    }

    /// Runs `work` under `GetTransactionSnapshot`, the snapshot that the transaction's next statement would have.
    pub fn of_transaction<R>(work: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: a transaction is in progress.
        Self::with_pushed(|| unsafe { pg!(GetTransactionSnapshot()) }, work)
    }

    /// Runs `work` under a copy of the active snapshot or, if there is none, of the transaction's snapshot.
    pub fn active<R>(work: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: `GetActiveSnapshot` is called only if there is an active snapshot.
        unsafe {
            if pg!(ActiveSnapshotSet()) {
                return Self::with_pushed(|| pg!(GetActiveSnapshot()), work);
            }
        }
        Self::of_transaction(work)
    }

    fn with_pushed<R>(take: impl FnOnce() -> pg_sys::Snapshot, work: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: the copy is ours until it is popped. After an error, the transaction's abort pops it.
        unsafe {
            pg!(CommandCounterIncrement());
            pg!(PushCopiedSnapshot(take()));
            let result = work(&Self(pg!(GetActiveSnapshot())));
            pg!(PopActiveSnapshot());
            result
        }
    }

    /// Calls `visit` with the attributes `columns` of each visible row of a locked table, without its children's
    /// rows. In a heap, rows written before `since` are skipped. Privileges and row security are not checked.
    pub fn read(
        &self,
        table: &Table,
        columns: &[i16],
        since: Option<&QuietPoint>,
        mut visit: impl FnMut(&[Option<Value<'_>>]) -> Result<()>,
    ) -> Result<()> {
        let (relation, mut values) = (table.open(), Vec::new());
        let attributes = relation.descriptor().attributes();
        let types: Vec<_> =
            columns.iter().map(|&it| Type::of(attributes[it as usize - 1].atttypid)).collect();
        let last = columns.iter().copied().max().unwrap_or(0);
        let since = since.filter(|_| relation.is_heap()).map(|point| (point, next_full_xid()));
        // SAFETY: the table is open and has storage. A row's values are lent only while the row is in the slot, and
        // the header is read only from a heap's slot, which holds a heap tuple. After an error the transaction
        // cleans up.
        unsafe {
            let methods = (*relation.raw()).rd_tableam.as_ref().expect("the table has storage");
            let next = methods.scan_getnextslot.expect("an access method can scan");
            let scan = begin_scan(relation.raw(), self.0, true);
            let slot = pg!(table_slot_create(relation.raw(), null_mut()));
            while protect(|| next(scan, pg_sys::ScanDirection::ForwardScanDirection, slot)) {
                check_for_interrupts();
                let header = || &*(*(*slot.cast::<pg_sys::HeapTupleTableSlot>()).tuple).t_data;
                if since.is_some_and(|(point, now)| !point.precedes(&header().t_choice.t_heap, now))
                {
                    continue;
                }
                if (*slot).tts_nvalid < last {
                    pg!(slot_getsomeattrs_int(slot, last.into()));
                }
                values.clear();
                values.extend(columns.iter().zip(&types).map(|(&number, &of_type)| {
                    let index = number as usize - 1;
                    let value = || {
                        Value::new(
                            *(*slot).tts_values.add(index),
                            of_type,
                            MemoryContext::current(),
                        )
                    };
                    (!*(*slot).tts_isnull.add(index)).then(value)
                }));
                visit(&values)?;
            }
            pg!(ExecDropSingleTupleTableSlot(slot));
            let end = methods.scan_end.expect("an access method can scan");
            protect(|| end(scan));
        }
        Ok(())
    }
}

fn next_full_xid() -> i64 {
    // SAFETY: `ReadNextFullTransactionId` only reads shared memory.
    unsafe { pg!(ReadNextFullTransactionId()).value as i64 }
}

/// A point in time at which no other transaction was writing to a certain table. It tells the table's later rows
/// from its earlier ones by their xmin and cmin, so a rewrite that gives rows a new xmin makes them all later. It
/// is stored as an array of `bigint`.
pub struct QuietPoint {
    /// The first XID that had not been assigned, with its epoch.
    next: i64,
    /// The XIDs of the transaction that recorded the point, and of its subtransactions.
    own: Vec<i64>,
    /// That transaction's next command ID.
    command: i64,
    /// The XIDs of the other transactions that were in progress.
    running: Vec<i64>,
}

impl QuietPoint {
    pub fn now() -> Self {
        let number = |id: TransactionId| i64::from(id.into_inner());
        // SAFETY: a snapshot has `xcnt` XIDs in `xip`, and `subxcnt` in `subxip`.
        Snapshot::latest(|snapshot| unsafe {
            let (snapshot, top) = (&*snapshot.0, pg!(GetTopTransactionId()));
            // Assign an XID to every open subtransaction, so that it can be told from those that begin later.
            pg!(GetCurrentTransactionId());
            let next = next_full_xid();
            let since = |first: TransactionId| {
                let first = first.into_inner();
                (0..(next as u32).wrapping_sub(first)).map(move |i| first.wrapping_add(i).into())
            };
            let is_own = |&it: &TransactionId| pg!(TransactionIdIsCurrentTransactionId(it));
            let listed = (0..snapshot.xcnt as usize).map(|i| *snapshot.xip.add(i));
            let listed =
                listed.chain((0..snapshot.subxcnt as usize).map(|i| *snapshot.subxip.add(i)));
            let others = listed.chain(since(snapshot.xmax)).filter(|it| !is_own(it));
            Self {
                next,
                own: since(top).filter(is_own).map(number).collect(),
                command: snapshot.curcid.into(),
                running: others.map(number).collect(),
            }
        })
    }

    /// Whether a tuple was written after this point. `now` is the next XID to be assigned, with its epoch.
    fn precedes(&self, row: &pg_sys::HeapTupleFields, now: i64) -> bool {
        let xmin = i64::from(row.t_xmin.into_inner());
        if self.own.contains(&xmin) {
            // SAFETY: both members of the union are 32-bit integers.
            return i64::from(unsafe { row.t_field3.t_cid }) >= self.command;
        }
        // A tuple's xmin has no epoch, so compare modulo 2^32.
        let later = i64::from(xmin.wrapping_sub(self.next) as u32);
        later < (now - self.next).min(i32::MAX.into()) || self.running.contains(&xmin)
    }
}

impl ToDatum for QuietPoint {
    fn to_datum(&self, wanted: Type) -> Option<Datum> {
        let head = [self.next, self.command, self.own.len() as i64];
        List([&head[..], &self.own, &self.running].concat()).to_datum(wanted)
    }
}

impl FromValue<'_> for QuietPoint {
    fn from_value(value: Value<'_>) -> Self {
        let List::<i64>(numbers) = value.get();
        let (&[next, command, count], lists) = numbers.split_first_chunk().expect("it is a moment");
        let (own, running) = lists.split_at(count as usize);
        Self { next, own: own.to_vec(), command, running: running.to_vec() }
    }
}
