//! `hyperbit_join_rows`.

use hyperbit_core::Sketch;

use super::access::{existing_column, existing_table};
use super::catalog::{Catalog, Entry};
use super::freshness::{Observation, members};
use super::overlap::Join;
use crate::error::{
    ERRCODE_DATATYPE_MISMATCH, ERRCODE_INSUFFICIENT_PRIVILEGE,
    ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, ERRCODE_WARNING, Result, SqlError,
};
use crate::pg::{Call, text};

export!(hyperbit_join_rows);

const HINT: &str = "Run hyperbit_analyze on the table.";

fn hyperbit_join_rows(call: &Call) -> Result<u64> {
    let (a, b) = (load(call, 0)?, load(call, 2)?);
    if a.0.family != b.0.family {
        let (a, b) = (text::display(&a.0.family), text::display(&b.0.family));
        let message = format!("cannot compare a column hashed as {a} with one hashed as {b}");
        return Err(SqlError::new(ERRCODE_DATATYPE_MISMATCH, message));
    }
    Ok(Join::measure(&a, &b)?.rows().round() as u64)
}

/// The sketch of the column that two arguments name, with its table's children if it has any.
fn load(call: &Call, first: usize) -> Result<(Entry, Sketch)> {
    let table = existing_table(call.get(first))?;
    let column = existing_column(&table, call.get(first + 1))?;
    let name = format!("column {column} of relation {table}");
    if !table.shows_statistics_of([column.number]) {
        let message = format!("permission denied for the statistics of {name}");
        return Err(SqlError::new(ERRCODE_INSUFFICIENT_PRIVILEGE, message));
    }
    let catalog = Catalog::require()?;
    let id = catalog
        .entries(table.oid)
        .iter()
        .map(|entry| entry.column)
        .rfind(|id| id.number == column.number);
    let Some((entry, sketch)) = id.map(|id| catalog.load(id)).transpose()?.flatten() else {
        let message = format!("{name} has no sketch");
        return Err(SqlError::new(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message).hint(HINT));
    };
    if let Some(reason) =
        entry.staleness(&column, Observation::of(&members(&table, entry.column.inherited)))
    {
        SqlError::new(ERRCODE_WARNING, format!("the sketch of {name} is stale: {reason}"))
            .hint(HINT)
            .warn();
    }
    Ok((entry, sketch))
}
