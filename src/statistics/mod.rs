//! Measured statistics for the planner; see `docs/planner.md`.
//!
//! `analyze` measures columns, sets their `n_distinct` options and keeps their sketches in the
//! `catalog`. `hook` corrects the selectivity of joins for how far their keys overlap.

mod analyze;
pub mod cache;
pub mod catalog;
mod distinct_option;
mod dump;
mod forget;
pub mod freshness;
mod join_rows;
mod measure;
pub mod overlap;
mod stock;

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use crate::error::{
    ERRCODE_INSUFFICIENT_PRIVILEGE, ERRCODE_UNDEFINED_COLUMN, ERRCODE_UNDEFINED_TABLE,
    ERRCODE_WRONG_OBJECT_TYPE, Result, SqlError,
};
use crate::pg::relation::{Column, Table};
use crate::pg::text;

pub fn install() {
    cache::install();
}

/// What statistics are about: a column of a table alone or, as in `pg_statistic`, of a table with
/// all that inherit from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ColumnId {
    pub table: Oid,
    pub number: i16,
    pub inherited: bool,
}

fn existing_table(oid: Oid) -> Result<Table> {
    let table = Table::get(oid).ok_or_else(|| {
        SqlError::new(
            ERRCODE_UNDEFINED_TABLE,
            format!("relation with OID {} does not exist", oid.to_u32()),
        )
    })?;
    if !table.can_be_analyzed() {
        let message = format!("{table} is not a table or a materialized view");
        return Err(SqlError::new(ERRCODE_WRONG_OBJECT_TYPE, message));
    }
    Ok(table)
}

fn existing_column(table: &Table, name: &[u8]) -> Result<Column> {
    table.column_named(name).ok_or_else(|| {
        let message =
            format!("column \"{}\" of relation {table} does not exist", text::display(name));
        SqlError::new(ERRCODE_UNDEFINED_COLUMN, message)
    })
}

fn check_writable(function: &CStr) {
    // SAFETY: it raises an error in a read-only transaction, as every one on a standby is.
    unsafe { pg_sys::PreventCommandIfReadOnly(function.as_ptr()) }
}

/// Only an owner may both ANALYZE and alter a table.
fn check_owner(table: &Table) -> Result<()> {
    if table.is_owned_by_user() {
        return Ok(());
    }
    Err(SqlError::new(ERRCODE_INSUFFICIENT_PRIVILEGE, format!("must be owner of table {table}")))
}

/// A table that the user owns, locked in `mode`.
fn owned_table(oid: Oid, mode: u32) -> Result<Table> {
    // Check before locking, so that nobody can queue for a lock that they may not have, and after,
    // because the table can change while we wait.
    let table = existing_table(oid)?;
    check_owner(&table)?;
    table.lock(mode);
    let table = existing_table(oid)?;
    check_owner(&table)?;
    Ok(table)
}

/// A table and all its partitions or children, which the user must own too.
fn owned_tree(oid: Oid, mode: u32) -> Result<Vec<Table>> {
    let tree = owned_table(oid, mode)?.tree(mode);
    tree.iter().try_for_each(check_owner)?;
    Ok(tree)
}

/// The lock that ANALYZE takes. It lets reads and writes through, and makes those who change a
/// table's statistics take turns.
const STATISTICS_LOCK: u32 = pg_sys::ShareUpdateExclusiveLock;
