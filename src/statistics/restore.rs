//! Filing the statistics that a dump brings under their new numbers; see `dump`.
//!
//! A trigger takes each row on its way into the table that carries it. A restore may have disabled
//! the triggers, so a CHECK constraint does the same for any row that gets past. Such a row is
//! stored, and is deleted again before its transaction commits and anyone else can see it.

use std::cell::RefCell;
use std::ffi::CStr;

use hyperbit_core::{HashScheme, Sketch};
use pgrx::pg_sys::{self, Datum, Oid};

use super::access::locked_table;
use super::catalog::{Catalog, Entry};
use super::freshness::{Observation, members};
use crate::error::{
    ERRCODE_DATA_EXCEPTION, ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, Result, SqlError,
};
use crate::pg::error::attempt;
use crate::pg::relation::{self, Table};
use crate::pg::statistic::ColumnId;
use crate::pg::store::Store;
use crate::pg::transaction::{self, BeforeCommit};
use crate::pg::{Call, Row, Tuple, lock, not_null};

export!(hyperbit_restore_entry, hyperbit_restore_unguarded, hyperbit_discard_row);

/// What a trigger returns to leave the row out.
const NO_ROW: usize = 0;

thread_local! {
    /// The carriers in which this transaction may have left rows.
    static TO_EMPTY: RefCell<Vec<Store>> = const { RefCell::new(Vec::new()) };
}

pub fn install() {
    static HOOK: BeforeCommit =
        BeforeCommit { is_due: || TO_EMPTY.with_borrow(|it| !it.is_empty()), work: empty_carriers };
    transaction::before_commit(&HOOK);
}

fn empty_carriers() {
    for carrier in TO_EMPTY.take() {
        // After a rollback the list may be out of date, but a transaction keeps its locks.
        if lock::is_held(carrier.table, pg_sys::RowExclusiveLock)
            && Table::get(carrier.table).is_some()
        {
            carrier.delete(None, |_| true);
        }
    }
}

fn hyperbit_restore_entry(call: &Call) -> Result<Datum> {
    file(call.trigger_row()).map(|_| Datum::from(NO_ROW))
}

fn hyperbit_restore_unguarded(call: &Call) -> Result<bool> {
    let carrier = file(call.nullable(0))?;
    TO_EMPTY.with_borrow_mut(|stores| {
        stores.retain(|store| store.table != carrier.table);
        stores.push(carrier);
    });
    Ok(true)
}

/// The trigger that keeps another server's statistics, with its OIDs, out of a logical replica.
fn hyperbit_discard_row(_: &Call) -> Result<Datum> {
    Ok(Datum::from(NO_ROW))
}

/// Files a row of one of the carriers, and returns which. The one in the extension's schema is what
/// the dumps of version 0.1.0 name.
fn file(row: Option<Row<'_>>) -> Result<Store> {
    type File = fn(Catalog, &Tuple<'_>) -> Result<()>;
    let catalog = Catalog::require()?;
    let internal = catalog.internal.map_or(Oid::INVALID, |internal| internal.schema);
    let carriers: [(_, _, File); _] = [
        (catalog.extension.schema, c"hyperbit_dump", file_entry),
        (internal, c"hyperbit_dump", file_entry),
        (internal, c"hyperbit_dump_keys", super::join_keys::file),
    ];
    for (schema, name, file) in carriers {
        if let (Some(carrier), Some(row)) = (catalog.extension.store(schema, name), &row)
            && carrier.table == row.table
        {
            return file(catalog, &row.columns).map(|()| carrier);
        }
    }
    let message = "hyperbit_restore_entry must be a row trigger on hyperbit_dump";
    Err(SqlError::new(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, message))
}

/// Gives `work` the table that a dump names. Statistics are never worth a failed restore: those of a
/// table that wasn't restored are left out, and any other obstacle is a warning.
pub(super) fn with_table(schema: &CStr, name: &CStr, work: impl FnOnce(Table) -> Result<()>) {
    let found = relation::lookup(relation::schema(schema), name).and_then(Table::get);
    let Some(table) = found.filter(Table::can_be_analyzed) else { return };
    // These locks pile up, and a stronger one could deadlock with the rest of a parallel restore.
    let lock = || locked_table(table.oid, pg_sys::AccessShareLock, Table::is_owned_by_user);
    if let Err(error) = attempt(|| work(lock()?)) {
        error.during(format!("skipping the statistics of {table}")).warn();
    }
}

fn file_entry(catalog: Catalog, row: &Tuple<'_>) -> Result<()> {
    if (0..11).any(|index| row.nullable::<Datum>(index).is_none()) {
        return Err(not_null("a column of a dumped entry"));
    }
    let (sketch, [analyzed_at, rows, values]) = (row.get(10), [4, 5, 6].map(|i| row.get(i)));
    let [option_set, option_before] = [8, 9].map(|index| row.get::<f64>(index));
    if Sketch::from_bytes(sketch)?.shape().scheme() != HashScheme::Xxh3
        || [i64::MIN, i64::MAX].contains(&analyzed_at)
        || !(0..=rows).contains(&values)
        || !(-1.0..f64::INFINITY).contains(&option_before)
    {
        let message = "dumped entry is not one that hyperbit_analyze made";
        return Err(SqlError::new(ERRCODE_DATA_EXCEPTION, message));
    }
    with_table(row.get(0), row.get(1), |table| {
        let Some(column) = table.column_named(row.get::<&CStr>(2).to_bytes()) else {
            return Ok(());
        };
        let id = ColumnId { table: table.oid, number: column.number, inherited: row.get(3) };
        let now = Observation::of(&members(&table, id.inherited));
        let was_stale = row.nullable::<Datum>(11).is_some();
        let entry = Entry {
            column: id,
            analyzed_at,
            rows,
            values,
            family: row.get::<&[u8]>(7).to_vec(),
            storage: if was_stale { !now.storage } else { now.storage },
            changes: now.changes,
            option_set,
            option_before,
        };
        catalog.delete(&table, |old| old == id);
        catalog.insert(&entry, sketch);
        Ok(())
    });
    Ok(())
}
