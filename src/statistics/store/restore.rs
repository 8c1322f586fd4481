//! Storing the statistics from a dump under their new OIDs and attribute numbers; see `dump`.
//!
//! A dump carries statistics as the rows of always-empty *carrier* tables, such as `hyperbit_dump`. A trigger
//! intercepts each row on its way into a carrier. A restore may have disabled triggers, so a CHECK constraint
//! does the same work for any row that gets past. Such a row is inserted, but is deleted again before its
//! transaction commits, so no other session sees it.

use std::cell::RefCell;
use std::ffi::CString;

use hyperbit_core::{HashScheme, Sketch};
use pg::backend::error::try_in_subtransaction;
use pg::backend::lock::{self, LockMode};
use pg::backend::memory;
use pg::backend::transaction::{self, BeforeCommit};
use pg::catalog::{CatalogTable, ColumnId, Table, find_relation, find_schema};
use pg::fmgr::{Array, FromValue, Row, null_argument_error};
use pg::{Call, Oid, Value, export};

use super::catalog::{Catalog, InternalTables, SketchEntry};
use super::computed;
use super::keys::{self, SampleKey};
use crate::error::{
    CoreResult, ERRCODE_DATA_EXCEPTION, ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, Result, SqlError,
};
use crate::statistics::access::locked_table;
use crate::statistics::freshness::{TableState, members};

export!(hyperbit_restore_entry, hyperbit_restore_unguarded, hyperbit_discard_row);

thread_local! {
    /// The carriers in which this transaction may have left rows.
    static TO_EMPTY: RefCell<Vec<CatalogTable>> = const { RefCell::new(Vec::new()) };
}

pub fn install() {
    static HOOK: BeforeCommit =
        BeforeCommit { is_due: || TO_EMPTY.with_borrow(|it| !it.is_empty()), work: empty_carriers };
    transaction::before_commit(&HOOK);
}

fn empty_carriers() {
    for carrier in TO_EMPTY.take() {
        // After a rollback the list may be out of date, but a transaction keeps its locks.
        if lock::is_held(carrier.oid(), LockMode::RowExclusive)
            && Table::get(carrier.oid()).is_some()
        {
            carrier.delete(None, |_| true);
        }
    }
}

/// Restores a row from a carrier's BEFORE INSERT trigger, and suppresses the insert.
fn hyperbit_restore_entry(call: &Call) -> Result<()> {
    restore_row(call.trigger_row()).map(drop)
}

/// Restores a row from a carrier's CHECK constraint, and has the carrier emptied before commit.
fn hyperbit_restore_unguarded(call: &Call) -> Result<bool> {
    let carrier = restore_row(call.nullable(0))?;
    TO_EMPTY.with_borrow_mut(|stores| {
        stores.retain(|store| store.oid() != carrier.oid());
        stores.push(carrier);
    });
    Ok(true)
}

/// Discards a row in a replica trigger, to keep another server's statistics and OIDs out of a logical replica.
fn hyperbit_discard_row(_: &Call) -> Result<()> {
    Ok(())
}

/// Stores the statistics in a carrier's row, and returns that carrier. Dumps made by version 0.1.0 name the
/// carrier in the extension's schema.
fn restore_row(row: Option<Row<'_>>) -> Result<CatalogTable> {
    type Restore = fn(Catalog, &Row<'_>) -> Result<()>;
    let catalog = Catalog::require()?;
    let internal = catalog.internal.map_or(Oid::INVALID, |internal| internal.schema);
    let carriers: [(_, _, Restore); _] = [
        (catalog.extension.schema, c"hyperbit_dump", restore_entry),
        (internal, c"hyperbit_dump", restore_entry),
        (internal, c"hyperbit_dump_keys", restore_keys),
    ];
    for (schema, name, restore) in carriers {
        if let (Some(carrier), Some(row)) = (catalog.extension.member_table(schema, name), &row)
            && carrier.oid() == row.table()
        {
            return restore(catalog, row).map(|()| carrier);
        }
    }
    let message = "hyperbit_restore_entry must be a row trigger on hyperbit_dump";
    Err(SqlError::new(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, message))
}

/// Locks the table that a dump names, and calls `work` on it. Statistics are never worth a failed restore:
/// those of a table that wasn't restored are skipped, and any error becomes a warning.
fn with_table((schema, name): &(CString, CString), work: impl FnOnce(Table) -> Result<()>) {
    let found = find_relation(find_schema(schema), name).and_then(Table::get);
    let Some(table) = found.filter(Table::can_be_analyzed) else { return };
    // These locks are held until commit, and a stronger mode could deadlock with the rest of a parallel
    // restore.
    let lock = || locked_table(table.oid, LockMode::AccessShare, Table::is_owned_by_user);
    if let Err(error) = try_in_subtransaction(|| work(lock()?)) {
        error.during(format!("skipping the statistics of {table}")).warn();
    }
}

/// A row of `hyperbit_dump`.
struct DumpedEntry<'a> {
    table: (CString, CString),
    column: &'a [u8],
    /// The entry, whose table OID, attribute number, `storage` and `changes` are yet to be filled in.
    entry: SketchEntry,
    sketch: &'a [u8],
    was_stale: bool,
}

fn required<'a, T: FromValue<'a>>(row: &Row<'a>, name: &str, of: &str) -> Result<T> {
    row.nullable(name).ok_or_else(|| null_argument_error(&format!("a column of a dumped {of}")))
}

impl<'a> DumpedEntry<'a> {
    fn read(row: &Row<'a>) -> Result<Self> {
        let get = |name| required::<Value>(row, name, "entry");
        let entry = SketchEntry {
            column: ColumnId { table: Oid::INVALID, attnum: 0, inherited: get("inherited")?.get() },
            analyzed_at: get("analyzed_at")?.get(),
            rows: get("row_count")?.get(),
            non_null_rows: get("value_count")?.get(),
            family: get("hashed_as")?.get(),
            storage: 0,
            changes: 0,
            option_set: get("option_set")?.get(),
            option_before: get("option_before")?.get(),
        };
        Ok(Self {
            table: (get("schemaname")?.get(), get("tablename")?.get()),
            column: get("attname")?.get(),
            entry,
            sketch: get("sketch")?.get(),
            was_stale: row.nullable::<Value>("stale_reason").is_some(),
        })
    }
}

fn restore_entry(catalog: Catalog, row: &Row<'_>) -> Result<()> {
    let DumpedEntry { table, column, mut entry, sketch, was_stale } = DumpedEntry::read(row)?;
    if Sketch::from_bytes(sketch).sql()?.shape().scheme() != HashScheme::Xxh3
        || [i64::MIN, i64::MAX].contains(&entry.analyzed_at)
        || !(0..=entry.rows).contains(&entry.non_null_rows)
        || !(-1.0..f64::INFINITY).contains(&entry.option_before)
    {
        let message = "dumped entry is not one that hyperbit_analyze made";
        return Err(SqlError::new(ERRCODE_DATA_EXCEPTION, message));
    }
    with_table(&table, |table| {
        let Some(column) = table.column_named(column) else { return Ok(()) };
        entry.column = ColumnId { table: table.oid, attnum: column.attnum, ..entry.column };
        let now = TableState::of(&members(&table, entry.column.inherited));
        entry.storage = if was_stale { !now.storage } else { now.storage };
        entry.changes = now.activity.changed_rows;
        catalog.delete(&table, |old| old == entry.column);
        catalog.insert(&entry, sketch);
        Ok(())
    });
    Ok(())
}

/// One of the two keys in a row of `hyperbit_dump_keys`.
struct DumpedKey<'a> {
    table: (CString, CString),
    columns: Array<'a>,
}

impl<'a> DumpedKey<'a> {
    fn read(row: &Row<'a>, prefix: &str) -> Result<Self> {
        let get = |name| required::<Value>(row, &format!("{prefix}{name}"), "key");
        Ok(Self {
            table: (get("schemaname")?.get(), get("tablename")?.get()),
            columns: get("columns")?.get(),
        })
    }

    /// Returns the key, if the table has all its columns. A name that matches no column may be an expression's
    /// text, in which case the expression is stored.
    fn of(&self, internal: InternalTables, table: &Table) -> Result<Option<SampleKey>> {
        let mut columns = Vec::new();
        for name in self.columns.elements() {
            let Some(name) = name.map(Value::get::<CString>) else { return Ok(None) };
            let part = match table.column_named(name.as_bytes()) {
                Some(column) => column,
                None if name.as_bytes().iter().any(|byte| b"([ ".contains(byte)) => {
                    memory::scratch(|memory| {
                        computed::pseudo_column(computed::parse(&name, table, memory)?, table)
                    })?
                }
                None => return Ok(None),
            };
            if computed::is_computed(part.attnum) {
                keys::lock(internal, table.oid);
                computed::record(internal, table.oid, &part);
            }
            columns.push(part.attnum);
        }
        Ok((!columns.is_empty()).then_some(SampleKey { table: table.oid, columns }))
    }
}

/// Stores a dumped pair of keys in one key group. `hyperbit_refresh` samples them later.
fn restore_keys(catalog: Catalog, row: &Row<'_>) -> Result<()> {
    let dumped_keys = [DumpedKey::read(row, "joined_")?, DumpedKey::read(row, "")?];
    let (internal, mut pair) = (catalog.require_internal()?, Vec::new());
    for dumped in dumped_keys {
        with_table(&dumped.table, |table| {
            pair.extend(dumped.of(internal, &table)?);
            if let [first, key] = &pair[..]
                && first.columns.len() == key.columns.len()
            {
                keys::attach(internal, first, key);
            }
            Ok(())
        });
    }
    Ok(())
}
