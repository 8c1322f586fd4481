//! The catalog by name rather than by number: what `hyperbit_stats` shows, and what a dump holds.
//!
//! OIDs and column numbers change in a restore, so `pg_dump` is never given the catalog. It reads
//! `hyperbit_entries()` as if that were the content of the empty table `hyperbit_dump`, and a
//! restore's rows are caught on their way into that table.

use std::ffi::CStr;

use hyperbit_core::{HashScheme, Stored};
use pgrx::pg_sys::{self, Datum, Oid};

use super::catalog::{Catalog, Entry};
use super::freshness::{Observation, members};
use super::{ColumnId, owned_table};
use crate::error::{
    ERRCODE_DATA_EXCEPTION, ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, Result, SqlError,
};
use crate::pg::relation::{self, Table};
use crate::pg::{Call, IntoDatum, ResultSet, Tuple, nodes, not_null, text};

export!(hyperbit_entries, hyperbit_restore_entry, hyperbit_discard_row);

/// What a trigger returns to leave the row out.
const NO_ROW: usize = 0;

fn hyperbit_entries(call: &Call) -> Result<()> {
    let results = ResultSet::new(call);
    let mut observations = std::collections::HashMap::new();
    Catalog::require()?.for_each(None, |entry, sketch| {
        let ColumnId { table: oid, number, inherited } = entry.column;
        let Some(table) = Table::get(oid) else { return };
        let Some(column) = table.column(number).filter(|_| table.shows_statistics_of(number))
        else {
            return;
        };
        let names = [table.schema_name(), table.name.clone(), column.name.clone()]
            .map(|name| text::name(&name));
        let now = *observations
            .entry((oid, inherited))
            .or_insert_with(|| Observation::of(&members(table, inherited)));
        results.push(&[
            Some(names[0]),
            Some(names[1]),
            Some(names[2]),
            inherited.into_datum(),
            entry.analyzed_at.into_datum(),
            entry.rows.into_datum(),
            entry.values.into_datum(),
            entry.family.as_slice().into_datum(),
            entry.option_set.into_datum(),
            entry.option_before.into_datum(),
            Some(sketch.datum()),
            entry.staleness(&column, now).map(str::as_bytes).into_datum(),
        ]);
    });
    Ok(())
}

/// The trigger on `hyperbit_dump`. An entry whose table or column wasn't restored is left out.
fn hyperbit_restore_entry(call: &Call) -> Result<Datum> {
    let catalog = Catalog::require()?;
    let row = inserted_row(call, catalog)?;
    if (0..11).any(|index| row.nullable::<Datum>(index).is_none()) {
        return Err(not_null("a column of a dumped entry"));
    }
    let (sketch, [analyzed_at, rows, values]) = (row.get(10), [4, 5, 6].map(|i| row.get(i)));
    let [option_set, option_before] = [8, 9].map(|index| row.get::<f64>(index));
    if Stored::new(sketch)?.shape().scheme() != HashScheme::Xxh3
        || [i64::MIN, i64::MAX].contains(&analyzed_at)
        || !(0..=rows).contains(&values)
        || !(-1.0..f64::INFINITY).contains(&option_before)
    {
        return Err(SqlError::new(
            ERRCODE_DATA_EXCEPTION,
            "dumped entry is not one that hyperbit_analyze made",
        ));
    }

    // SAFETY: the name is terminated.
    let schema = unsafe { pg_sys::get_namespace_oid(row.get::<&CStr>(0).as_ptr(), true) };
    let found =
        relation::lookup(schema, row.get(1)).and_then(Table::get).filter(Table::can_be_analyzed);
    // These locks pile up, and a stronger one could deadlock with the rest of a parallel restore.
    let table = found.map(|table| owned_table(table.oid, pg_sys::AccessShareLock)).transpose()?;
    let column =
        table.as_ref().and_then(|table| table.column_named(row.get::<&CStr>(2).to_bytes()));
    if let (Some(table), Some(column)) = (table, column) {
        let id = ColumnId { table: table.oid, number: column.number, inherited: row.get(3) };
        let now = Observation::of(&members(table, id.inherited));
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
        catalog.store(&entry, sketch);
    }
    Ok(Datum::from(NO_ROW))
}

fn inserted_row(call: &Call, catalog: Catalog) -> Result<Tuple<'_>> {
    let dump = relation::lookup(catalog.schema, c"hyperbit_dump").unwrap_or(Oid::INVALID);
    // SAFETY: the row is read only if it belongs to `hyperbit_dump`, whose columns are known.
    unsafe {
        nodes::cast::<pg_sys::TriggerData>(call.caller())
            .filter(|trigger| {
                (*trigger.tg_relation).rd_id == dump && !trigger.tg_trigtuple.is_null()
            })
            .map(|trigger| Tuple::new(trigger.tg_trigtuple, (*trigger.tg_relation).rd_att))
    }
    .ok_or_else(|| {
        let message = "hyperbit_restore_entry must be a row trigger on hyperbit_dump";
        SqlError::new(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, message)
    })
}

/// The trigger that keeps another server's entries, with its OIDs, out of a logical replica.
fn hyperbit_discard_row(_: &Call) -> Result<Datum> {
    Ok(Datum::from(NO_ROW))
}
