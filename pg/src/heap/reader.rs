//! Reading all the rows of one table, local or foreign, as a maintenance command does.
//!
//! As in ANALYZE, the latest committed rows are read whatever the transaction's snapshot, privileges and row
//! security are not checked, no predicate lock is taken, and `vacuum_cost_delay` applies.

use pgrx::pg_sys::{self, Datum};

use super::{Batch, PageReader, begin_scan};
use crate::Result;
use crate::backend::activity::AnalyzeProgress;
use crate::backend::bridge::protect;
use crate::backend::memory::scratch;
use crate::backend::spi::Sql;
use crate::backend::throttle::VacuumDelay;
use crate::backend::{check_for_interrupts, transaction};
use crate::catalog::{Relation, Table};

/// Calls `visit` with batches of the attributes `columns` of a table's rows, in physical order and without its
/// children's rows. Whatever `visit` pallocs is freed after each batch.
///
/// Everything runs as the table's owner, so a foreign table is read through the owner's user mapping.
pub fn read_all(
    table: &Table,
    columns: Vec<i16>,
    progress: &AnalyzeProgress,
    mut visit: impl FnMut(&Batch<'_>) -> Result<()>,
) -> Result<()> {
    let (relation, throttle) = (table.open(), VacuumDelay::start());
    let visit = |batch: &Batch<'_>| {
        throttle.pause();
        batch.memory().run(|| visit(batch))
    };
    transaction::as_role(table.owner, || {
        scratch(|memory| {
            let batch = &mut Batch::new(relation.descriptor(), columns, memory);
            match table.is_foreign() {
                true => read_foreign(table, batch, visit),
                false => read_local(&relation, batch, progress, visit),
            }
        })
    })
}

fn read_local(
    table: &Relation,
    batch: &mut Batch<'_>,
    progress: &AnalyzeProgress,
    mut visit: impl FnMut(&Batch<'_>) -> Result<()>,
) -> Result<()> {
    let unrecorded = transaction::snapshot_without_predicate_locks().filter(|_| table.is_heap());
    // SAFETY: the table is open and has an access method. The slot, the scan and the snapshot are released here in
    // that order, or by the transaction's abort after an error.
    unsafe {
        let methods = (*table.raw()).rd_tableam.as_ref().expect("the table has storage");
        let latest = pg!(RegisterSnapshot(pg!(GetLatestSnapshot())));
        let scan = begin_scan(table.raw(), unrecorded.unwrap_or(latest), true);
        let blocks = pg!(RelationGetNumberOfBlocksInFork(table.raw(), 0));
        if table.is_heap() && unrecorded.is_none() {
            let mut pages = PageReader::new(scan);
            while pages.read(batch) {
                progress.blocks(pages.block_number() + 1, blocks);
                visit(batch)?;
            }
        } else {
            let slot = pg!(table_slot_create(table.raw(), std::ptr::null_mut()));
            let next = methods.scan_getnextslot.expect("an access method can scan");
            while protect(|| next(scan, pg_sys::ScanDirection::ForwardScanDirection, slot)) {
                check_for_interrupts();
                let last = batch.last_attnum() as i32;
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
    batch: &mut Batch<'_>,
    mut visit: impl FnMut(&Batch<'_>) -> Result<()>,
) -> Result<()> {
    let columns: Vec<_> = batch.attnums().iter().filter_map(|&it| table.column(it)).collect();
    let mut sql = Sql::default();
    sql.push("SELECT ").list(&columns, |sql, column| sql.identifier(&column.name));
    sql.push(" FROM ONLY ").table(table).for_each_row(|row| {
        set_row(batch, |index, _| row.value(index).map(|value| value.datum));
        visit(batch)
    })
}

/// Fills the batch with a single row. `value` is given each column's index in the batch and its attribute number.
fn set_row(batch: &mut Batch<'_>, value: impl Fn(usize, i16) -> Option<Datum>) {
    batch.free_scratch();
    batch.len = 1;
    for index in 0..batch.buffers.len() {
        let value = value(index, batch.attnums()[index]);
        let (datums, nulls) = batch.buffers[index].first_mut(1);
        (datums[0], nulls[0]) = (value.unwrap_or(Datum::null()), value.is_none());
    }
}
