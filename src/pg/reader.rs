//! Reading all the rows of one table, of any kind, for statistics.
//!
//! As in ANALYZE, the rows are the latest committed ones whatever the transaction's snapshot, no
//! privilege or policy is looked at, no predicate lock is taken, and `vacuum_cost_delay` applies.

use pgrx::pg_sys::{self, Relation};

use super::activity::Progress;
use super::batch::Batch;
use super::bridge::protect;
use super::error::Result;
use super::heap::{self, Pages};
use super::relation::Table;
use super::spi::Sql;
use super::throttle::Throttle;
use super::{Context, transaction};

/// Gives `visit` some columns of a locked table's own rows, in the order in which they are stored.
/// What it allocates in PostgreSQL's memory is freed after each batch.
///
/// All of it is done as the table's owner, whose user mapping a foreign table is then read through.
pub fn read(
    table: &Table,
    columns: impl IntoIterator<Item = i16>,
    progress: &Progress,
    visit: impl FnMut(&Batch) -> Result<()>,
) -> Result<()> {
    transaction::as_role(table.owner, || read_as_user(table, columns, progress, visit))
}

fn read_as_user(
    table: &Table,
    columns: impl IntoIterator<Item = i16>,
    progress: &Progress,
    mut visit: impl FnMut(&Batch) -> Result<()>,
) -> Result<()> {
    let mut batch = Batch::new(columns);
    let outer = Context::current();
    Context::scratch(|scratch| {
        let throttle = Throttle::start();
        let mut visit = |batch: &Batch| {
            throttle.pause();
            scratch.run_and_reset(|| visit(batch))
        };
        outer.run(|| {
            if table.is_foreign() {
                return read_foreign(table, &mut batch, visit);
            }
            // SAFETY: the table is locked, and is open for as long as it is read. After an error the
            // transaction cleans up.
            unsafe {
                let relation = pg!(table_open(table.oid, pg_sys::NoLock as i32));
                read_local(relation, &mut batch, progress, &mut visit)?;
                pg!(table_close(relation, pg_sys::NoLock as i32));
            }
            Ok(())
        })
    })
}

/// # Safety
/// The relation must be open, and have storage and the batch's columns.
unsafe fn read_local(
    relation: Relation,
    batch: &mut Batch,
    progress: &Progress,
    mut visit: impl FnMut(&Batch) -> Result<()>,
) -> Result<()> {
    // SAFETY: the snapshot, the scan and the slot are released in the reverse of their order here.
    unsafe {
        let latest = pg!(RegisterSnapshot(pg!(GetLatestSnapshot())));
        let unrecorded = transaction::unrecorded_snapshot().filter(|_| heap::is_heap(relation));
        let scan = heap::begin_scan(relation, unrecorded.unwrap_or(latest), true);
        let blocks = pg!(RelationGetNumberOfBlocksInFork(relation, 0));
        let methods = &*(*relation).rd_tableam;
        if heap::is_heap(relation) && unrecorded.is_none() {
            let mut pages = Pages::new(scan);
            while pages.read(batch) {
                progress.blocks(pages.position() + 1, blocks);
                visit(batch)?;
            }
        } else {
            let slot = pg!(table_slot_create(relation, std::ptr::null_mut()));
            let next = methods.scan_getnextslot.expect("an access method can scan");
            let forward = pg_sys::ScanDirection::ForwardScanDirection;
            while protect(|| next(scan, forward, slot)) {
                super::check_for_interrupts();
                let last = batch.numbers().last().map_or(0, |&number| number.into());
                if i32::from((*slot).tts_nvalid) < last {
                    pg!(slot_getsomeattrs_int(slot, last));
                }
                let block = pgrx::itemptr::item_pointer_get_block_number_no_check((*slot).tts_tid);
                progress.blocks(block.saturating_add(1).min(blocks), blocks);
                set_row(batch, |_, number| {
                    let index = number as usize - 1;
                    (!*(*slot).tts_isnull.add(index)).then(|| *(*slot).tts_values.add(index))
                });
                visit(batch)?;
            }
            pg!(ExecDropSingleTupleTableSlot(slot));
        }
        let end = methods.scan_end.expect("an access method can scan");
        protect(|| end(scan));
        pg!(UnregisterSnapshot(latest));
    }
    Ok(())
}

fn read_foreign(
    table: &Table,
    batch: &mut Batch,
    mut visit: impl FnMut(&Batch) -> Result<()>,
) -> Result<()> {
    let columns: Vec<_> = batch.numbers().iter().filter_map(|&it| table.column(it)).collect();
    let mut sql = Sql::default();
    sql.push("SELECT ").list(&columns, |sql, column| sql.identifier(&column.name));
    sql.push(" FROM ONLY ").table(table).for_each_row(|row| {
        set_row(batch, |index, _| row.nullable(index));
        visit(batch)
    })
}

/// Makes the batch one row, whose values are asked for by place in the batch and number in the table.
fn set_row(batch: &mut Batch, value: impl Fn(usize, i16) -> Option<pg_sys::Datum>) {
    batch.len = 1;
    for index in 0..batch.columns.len() {
        let value = value(index, batch.numbers()[index]);
        batch.columns[index].clear();
        batch.columns[index].push(value);
    }
}
