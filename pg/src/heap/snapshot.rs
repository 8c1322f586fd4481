//! Which rows are seen, and reading a table as one snapshot has it.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, TransactionId};

use super::begin_scan;
use crate::backend::bridge::protect;
use crate::backend::check_for_interrupts;
use crate::catalog::Table;
use crate::fmgr::{FromValue, List, ToDatum};
use crate::{MemoryContext, Result, Type, Value};

/// It is the active one for as long as it is lent out.
pub struct Snapshot(pub(crate) pg_sys::Snapshot);

impl Snapshot {
    /// Lends out one that sees all that has been committed, and all that this transaction has done.
    pub fn latest<R>(work: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: a transaction is in progress.
        Self::lend(|| unsafe { pg!(GetLatestSnapshot()) }, work)
    }

    /// Likewise for the one that the transaction's next statement would have.
    pub fn of_transaction<R>(work: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: a transaction is in progress.
        Self::lend(|| unsafe { pg!(GetTransactionSnapshot()) }, work)
    }

    /// Lends out the running statement's snapshot or, if none is running, the transaction's.
    pub fn active<R>(work: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: the first function only tests a pointer, which the second follows.
        unsafe {
            if pg!(ActiveSnapshotSet()) {
                return Self::lend(|| pg!(GetActiveSnapshot()), work);
            }
        }
        Self::of_transaction(work)
    }

    fn lend<R>(take: impl FnOnce() -> pg_sys::Snapshot, work: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: the copy is ours until it is popped. After an error, the transaction drops it.
        unsafe {
            pg!(CommandCounterIncrement());
            pg!(PushCopiedSnapshot(take()));
            let result = work(&Self(pg!(GetActiveSnapshot())));
            pg!(PopActiveSnapshot());
            result
        }
    }

    /// Gives `visit` some columns of each of a locked table's own rows, unless it was written before
    /// `since`. No privilege or policy is looked at.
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
        let since = since.filter(|_| relation.is_heap()).map(|moment| (moment, next_transaction()));
        // SAFETY: the table is open and has storage. A row's values are lent only while it is in the slot,
        // which for a heap holds its tuple. After an error the transaction cleans up.
        unsafe {
            let methods = (*relation.raw()).rd_tableam.as_ref().expect("the table has storage");
            let next = methods.scan_getnextslot.expect("an access method can scan");
            let scan = begin_scan(relation.raw(), self.0, true);
            let slot = pg!(table_slot_create(relation.raw(), null_mut()));
            while protect(|| next(scan, pg_sys::ScanDirection::ForwardScanDirection, slot)) {
                check_for_interrupts();
                let header = || &*(*(*slot.cast::<pg_sys::HeapTupleTableSlot>()).tuple).t_data;
                if since
                    .is_some_and(|(moment, now)| !moment.precedes(&header().t_choice.t_heap, now))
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

fn next_transaction() -> i64 {
    // SAFETY: it only reads shared state.
    unsafe { pg!(ReadNextFullTransactionId()).value as i64 }
}

/// A point in time at which nobody else was writing to some table, by which its later rows can be told
/// from its earlier ones. Rewriting the table makes them all later. It is stored as an array of `bigint`.
pub struct QuietPoint {
    /// The first transaction that had not begun, with its epoch.
    next: i64,
    /// The transaction that it was taken in with that one's subtransactions, and its next command.
    own: Vec<i64>,
    command: i64,
    /// The other transactions that had not ended.
    running: Vec<i64>,
}

impl QuietPoint {
    pub fn now() -> Self {
        let number = |id: TransactionId| i64::from(id.into_inner());
        // SAFETY: a snapshot has so many transactions in each of its lists.
        Snapshot::latest(|snapshot| unsafe {
            let (snapshot, top) = (&*snapshot.0, pg!(GetTopTransactionId()));
            // Every open subtransaction must have its number, to be told from those that begin later.
            pg!(GetCurrentTransactionId());
            let next = next_transaction();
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

    fn precedes(&self, row: &pg_sys::HeapTupleFields, now: i64) -> bool {
        let writer = i64::from(row.t_xmin.into_inner());
        if self.own.contains(&writer) {
            // SAFETY: both members of the union are numbers.
            return i64::from(unsafe { row.t_field3.t_cid }) >= self.command;
        }
        // A row keeps only the low 32 bits of its writer's number.
        let later = i64::from(writer.wrapping_sub(self.next) as u32);
        later < (now - self.next).min(i32::MAX.into()) || self.running.contains(&writer)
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
