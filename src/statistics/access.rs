//! Finding the tables that a user names, checking the user's rights, and locking.

use pg::Oid;
use pg::backend::lock::{self, LockMode};
use pg::backend::text;
use pg::catalog::{Attribute, Table};

use crate::error::{
    ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_INSUFFICIENT_PRIVILEGE, ERRCODE_UNDEFINED_COLUMN,
    ERRCODE_UNDEFINED_TABLE, ERRCODE_WRONG_OBJECT_TYPE, Result, SqlError,
};
use crate::hashing;

/// Looks up a table, and fails unless it exists and is of a kind that ANALYZE accepts.
pub fn existing_table(oid: Oid) -> Result<Table> {
    let table = Table::get(oid).ok_or_else(|| {
        let message = format!("relation with OID {} does not exist", oid.to_u32());
        SqlError::new(ERRCODE_UNDEFINED_TABLE, message)
    })?;
    if !table.can_be_analyzed() {
        let message = format!("{table} is not a table or a materialized view");
        return Err(SqlError::new(ERRCODE_WRONG_OBJECT_TYPE, message));
    }
    Ok(table)
}

pub fn existing_column(table: &Table, name: &[u8]) -> Result<Attribute> {
    table.column_named(name).ok_or_else(|| {
        let message =
            format!("column \"{}\" of relation {table} does not exist", text::display(name));
        SqlError::new(ERRCODE_UNDEFINED_COLUMN, message)
    })
}

pub fn check_sketchable(column: &Attribute) -> Result<()> {
    if column.is_virtual {
        let message = format!("virtual column {column} has no statistics");
        return Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message));
    }
    hashing::check_type(column.of_type(), column.collation)
}

/// Locks a table in `mode` and returns it. Fails with "must be owner" unless `is_allowed` accepts the table.
pub fn locked_table(oid: Oid, mode: LockMode, is_allowed: fn(&Table) -> bool) -> Result<Table> {
    let check = || {
        let table = existing_table(oid)?;
        if !is_allowed(&table) {
            let message = format!("must be owner of table {table}");
            return Err(SqlError::new(ERRCODE_INSUFFICIENT_PRIVILEGE, message));
        }
        Ok(table)
    };
    // Check before locking, so that nobody can queue for a lock that they may not have, and after,
    // because the table can change while we wait.
    check()?;
    lock::relation(oid, mode);
    check()
}

/// Returns a table followed by all its partitions or children. Fails unless the user may ANALYZE the table.
///
/// All are locked with `ShareUpdateExclusiveLock`, as by ANALYZE. Taking that lock first avoids a lock upgrade.
pub fn analyzable_tree(oid: Oid) -> Result<Vec<Table>> {
    Ok(locked_table(oid, LockMode::ShareUpdateExclusive, Table::may_be_analyzed_by_user)?
        .inheritance_tree(Some(LockMode::ShareUpdateExclusive)))
}
