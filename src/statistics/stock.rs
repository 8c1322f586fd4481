//! What ANALYZE has sampled of a column, from `pg_statistic`.

use std::slice::from_raw_parts;

use pgrx::pg_sys::{self, HeapTuple, Oid, SysCacheIdentifier};

use super::ColumnId;
use crate::error::Result;
use crate::hashing::Hasher;
use crate::pg::Context;
use crate::pg::relation::{Column, Table, from_cache};

fn search(column: ColumnId) -> HeapTuple {
    let cache = SysCacheIdentifier::STATRELATTINH as i32;
    // SAFETY: those are the cache's three keys.
    unsafe {
        pg_sys::SearchSysCache3(
            cache,
            column.table.into(),
            column.number.into(),
            column.inherited.into(),
        )
    }
}

/// How many distinct values the planner believes a column of so many `rows` to have.
pub fn distinct(column: ColumnId, rows: f64) -> f64 {
    // SAFETY: the search is in a cache of `pg_statistic`.
    let stored = unsafe {
        from_cache(search(column), |row: &pg_sys::FormData_pg_statistic| row.stadistinct)
    };
    let estimate = match f64::from(stored.unwrap_or(0.0)) {
        0.0 => rows.min(pg_sys::DEFAULT_NUM_DISTINCT.into()),
        share @ ..0.0 => -share * rows,
        count => count,
    };
    estimate.round().max(1.0)
}

/// The hashes of a column's most common values, each with the share of the rows that have it.
pub fn common_values(id: ColumnId) -> Result<Vec<(u64, f64)>> {
    let Some(Column { collation, .. }) =
        Table::get(id.table).and_then(|table| table.column(id.number))
    else {
        return Ok(Vec::new());
    };
    let (row, mut slot) = (search(id), pg_sys::AttStatsSlot::default());
    let (kind, wanted) =
        (pg_sys::STATISTIC_KIND_MCV, pg_sys::ATTSTATSSLOT_VALUES | pg_sys::ATTSTATSSLOT_NUMBERS);
    // SAFETY: the slot is a copy, with `nvalues` values of type `valuetype` and as many numbers.
    unsafe {
        let copy = |_: &pg_sys::FormData_pg_statistic| {
            pg_sys::get_attstatsslot(&mut slot, row, kind as i32, Oid::INVALID, wanted as i32)
        };
        if from_cache(row, copy) != Some(true) {
            return Ok(Vec::new());
        }
        let mut hasher = Hasher::resolve(slot.valuetype, collation, Context::current())?;
        let values = from_raw_parts(slot.values, slot.nvalues as usize);
        let shares = from_raw_parts(slot.numbers, slot.nnumbers as usize);
        values
            .iter()
            .zip(shares)
            .map(|(&value, &share)| Ok((hasher.hash(value)?, share.into())))
            .collect()
    }
}
