//! The column options `n_distinct` and `n_distinct_inherited`, through which ANALYZE takes a
//! measured count in place of its own. 0 means that the option isn't set.
//!
//! The options share a row of `pg_attribute` with the column's privileges, and GRANT takes no lock
//! that would keep it from a row that we have changed. So an option is written only as the
//! transaction commits, and until then its count is written over ANALYZE's.

use std::cell::RefCell;
use std::collections::HashMap;

use hyperbit_core::growth::Outlook;
use pg::backend::error::attempt;
use pg::backend::lock;
use pg::backend::spi::Sql;
use pg::backend::transaction::{self, BeforeCommit, Subtransaction};
use pg::catalog::{Attribute, ColumnId, Table};

use crate::error::{ERRCODE_INTERNAL_ERROR, Result, SqlError};
use crate::statistics::store::catalog::{Catalog, Entry, UNFINISHED};

/// How many times an option is tried whose row somebody else changes first.
const TRIES: usize = 5;

/// An option that is to be written at commit.
#[derive(Clone, Copy)]
struct Pending {
    asked_in: Subtransaction,
    /// What the catalog had at the time. If that changes, the user has set the option since.
    replaces: f64,
    value: f64,
}

thread_local! {
    /// For each column, in the order in which they were asked for.
    static PENDING: RefCell<HashMap<ColumnId, Vec<Pending>>> = RefCell::default();
}

pub fn install() {
    static HOOK: BeforeCommit =
        BeforeCommit { is_due: || PENDING.with_borrow(|it| !it.is_empty()), work: write_pending };
    transaction::before_commit(&HOOK);
}

/// The value that a column's option is to be given, unless that has been rolled back or overruled.
fn pending(column: ColumnId) -> Option<f64> {
    let asked = PENDING.with_borrow(|pending| pending.get(&column).cloned())?;
    let last = asked.into_iter().rfind(|it| it.asked_in.is_in_force())?;
    (last.replaces == column.distinct_option()).then_some(last.value)
}

/// Sets an option of a table that is locked. It takes effect with [`apply`].
pub fn set(column: ColumnId, value: f64) {
    if value == 0.0 {
        // ANALYZE keeps its own count only if it finds no option, so this can't be put off.
        write(&[(column, value)]).unwrap_or_else(|error| error.raise());
    }
    let asked =
        Pending { asked_in: Subtransaction::current(), replaces: column.distinct_option(), value };
    PENDING.with_borrow_mut(|pending| pending.entry(column).or_default().push(asked));
}

/// Writes some options, or none if another transaction has changed the row of one and stays open.
fn write(options: &[(ColumnId, f64)]) -> Result<()> {
    let write_all = || {
        options.iter().for_each(|&(column, value)| column.set_distinct_option(value));
        Ok(())
    };
    for _ in 1..TRIES {
        match attempt(|| lock::impatiently(write_all)) {
            // The transaction that was in the way has committed.
            Err(error) if error.is(ERRCODE_INTERNAL_ERROR) => {}
            result => return result,
        }
    }
    attempt(|| lock::impatiently(write_all))
}

/// No timeout applies to a commit, and an error would lose the user's transaction. So an option that
/// can't be written soon is left as it is.
fn write_pending() {
    let mut columns: Vec<_> = PENDING.with_borrow(|pending| pending.keys().copied().collect());
    columns.sort_by_key(|column| (column.table.to_u32(), column.number));
    let mut options = Vec::new();
    for column in columns {
        // The transaction may have run another ANALYZE since.
        overwrite_count(column);
        let value = pending(column).filter(|&value| value != column.distinct_option());
        options.extend(value.map(|value| (column, value)));
    }
    PENDING.take();
    // Each write takes a transaction ID, so the tables are taken singly only if some are in the way.
    if options.is_empty() || write(&options).is_ok() {
        return;
    }
    for of_table in options.chunk_by(|a, b| a.0.table == b.0.table) {
        if let Err(error) = write(of_table) {
            give_up(of_table, error);
        }
    }
}

/// Warns of one table's options that were not written, and leaves them for the next refresh.
fn give_up(options: &[(ColumnId, f64)], error: SqlError) {
    let Some((catalog, table)) = Catalog::find().zip(Table::get(options[0].0.table)) else {
        return;
    };
    let mut hint = "Reset them with ALTER TABLE, and run ANALYZE.";
    for &(column, _) in options {
        if let Ok(Some((entry, sketch))) = catalog.load(column) {
            let option_set = column.distinct_option();
            catalog.delete(&table, |old| old == column);
            catalog.insert(&Entry { option_set, storage: UNFINISHED, ..entry }, &sketch.to_bytes());
            hint = "Run CALL hyperbit_refresh() later.";
        }
    }
    error.during(format!("skipping the n_distinct options of {table}")).hint(hint).warn();
}

/// Does what ANALYZE would have done had it seen the option.
fn overwrite_count(column: ColumnId) {
    if let Some(value) = pending(column).filter(|&value| value != 0.0) {
        column.set_distinct(value as f32);
    }
}

/// A count as itself, and a share as a negative number of six digits, which is all that
/// `pg_statistic` keeps. Where there is no telling, ANALYZE is left to count for itself.
pub fn for_outlook(outlook: Outlook) -> Option<f64> {
    match outlook {
        Outlook::Fixed(count) => Some(count as f64),
        Outlook::Growing(share) => format!("-{share:.5e}").parse().ok(),
        Outlook::Unknown => None,
    }
}

/// The option as the user would have it: what it is now, unless that is our own doing.
pub fn users_choice(column: ColumnId, entry: Option<&Entry>) -> f64 {
    let current = pending(column).unwrap_or_else(|| column.distinct_option());
    entry.filter(|entry| entry.option_set == current).map_or(current, |entry| entry.option_before)
}

/// Runs ANALYZE, to make the options take effect in a tree of tables.
pub fn apply(tree: &[Table], columns: Option<&[Attribute]>) {
    if columns.is_some_and(<[Attribute]>::is_empty) {
        return;
    }
    // ANALYZE goes on to partitions by itself, but not in every release to other children.
    for table in if tree[0].is_partitioned() { &tree[..1] } else { tree } {
        let mut sql = Sql::default();
        sql.push("ANALYZE ").table(table);
        if let Some(columns) = columns {
            sql.push(" (").list(columns, |sql, column| sql.identifier(&column.name)).push(")");
        }
        sql.execute();
    }
    for table in tree {
        for Attribute { number, .. } in table.columns() {
            for inherited in [false, true] {
                overwrite_count(ColumnId { table: table.oid, number, inherited });
            }
        }
    }
}
