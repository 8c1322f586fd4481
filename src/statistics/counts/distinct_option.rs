//! The column options `n_distinct` and `n_distinct_inherited`, through which ANALYZE takes a
//! measured count in place of its own. 0 means that the option isn't set.
//!
//! The options share a `pg_attribute` tuple with the column's privileges. GRANT takes no lock that would make
//! it wait for us, so it would fail on a tuple that we have updated. An option is therefore written only as the
//! transaction commits. Until then, its count is written over ANALYZE's in `pg_statistic`.

use std::cell::RefCell;
use std::collections::HashMap;

use hyperbit_core::growth::Outlook;
use pg::backend::error::try_in_subtransaction;
use pg::backend::spi::Sql;
use pg::backend::transaction::{self, BeforeCommit, Subtransaction};
use pg::backend::{lock, settings};
use pg::catalog::{Attribute, ColumnId, Table};

use crate::error::{ERRCODE_INTERNAL_ERROR, Result, SqlError};
use crate::statistics::store::catalog::{Catalog, OPTION_NOT_WRITTEN, SketchEntry};

/// How many times to try writing an option whose `pg_attribute` tuple is concurrently updated.
const TRIES: usize = 5;

/// An option that is to be written at commit.
#[derive(Clone, Copy)]
struct PendingOption {
    subtransaction: Subtransaction,
    /// The option's value in the catalog when this was requested. If that changes, the user has set the option
    /// since.
    replaces: f64,
    value: f64,
    /// The `stadistinct` that ANALYZE would store if the option were `value`, if that is known.
    count: Option<f32>,
}

thread_local! {
    /// Each column's pending options, in the order in which they were requested.
    static PENDING: RefCell<HashMap<ColumnId, Vec<PendingOption>>> = RefCell::default();
}

pub fn install() {
    static HOOK: BeforeCommit =
        BeforeCommit { is_due: || PENDING.with_borrow(|it| !it.is_empty()), work: write_pending };
    transaction::before_commit(&HOOK);
}

/// Returns a column's latest pending option that has not been rolled back, unless the user has set the option
/// since.
fn pending(column: ColumnId) -> Option<PendingOption> {
    let scheduled = PENDING.with_borrow(|pending| pending.get(&column).cloned())?;
    let last = scheduled.into_iter().rfind(|it| it.subtransaction.is_in_force())?;
    (last.replaces == column.distinct_option()).then_some(last)
}

/// Schedules a column's option to be written at commit. The table must be locked. The count reaches
/// `pg_statistic` when [`apply`] is called.
pub fn set(column: ColumnId, value: f64) {
    schedule(column, value, (value != 0.0).then_some(value as f32));
}

fn schedule(column: ColumnId, value: f64, count: Option<f32>) {
    let replaces = column.distinct_option();
    let scheduled =
        PendingOption { subtransaction: Subtransaction::current(), replaces, value, count };
    PENDING.with_borrow_mut(|pending| pending.entry(column).or_default().push(scheduled));
}

/// Writes all of `options`. Fails, and writes none, if a transaction that stays open has updated one of their
/// tuples.
fn write(options: &[(ColumnId, f64)]) -> Result<()> {
    let write_all = || {
        options.iter().for_each(|&(column, value)| column.set_distinct_option(value));
        Ok(())
    };
    for _ in 1..TRIES {
        match try_in_subtransaction(|| lock::with_short_timeout(write_all)) {
            // "tuple concurrently updated": the transaction that we waited for has committed, so try again.
            Err(error) if error.is(ERRCODE_INTERNAL_ERROR) => {}
            result => return result,
        }
    }
    try_in_subtransaction(|| lock::with_short_timeout(write_all))
}

/// Writes the pending options just before commit. No timeout applies to a commit, and an error would abort the
/// user's transaction. So an option that can't be written soon is left unchanged, with a warning.
fn write_pending() {
    let mut columns: Vec<_> = PENDING.with_borrow(|pending| pending.keys().copied().collect());
    columns.sort_by_key(|column| (column.table.to_u32(), column.attnum));
    let mut options = Vec::new();
    for column in columns {
        // The transaction may have run another ANALYZE since.
        overwrite_count(column);
        let change = pending(column).filter(|it| it.value != it.replaces);
        options.extend(change.map(|it| (column, it.value)));
    }
    PENDING.take();
    // Each `write` uses up transaction IDs, so go table by table only if writing all at once fails.
    if options.is_empty() || write(&options).is_ok() {
        return;
    }
    for of_table in options.chunk_by(|a, b| a.0.table == b.0.table) {
        if let Err(error) = write(of_table) {
            give_up(of_table, error);
        }
    }
}

/// Warns that one table's options were not written, and marks their sketches stale so that the next refresh
/// retries.
fn give_up(options: &[(ColumnId, f64)], error: SqlError) {
    let Some((catalog, table)) = Catalog::find().zip(Table::get(options[0].0.table)) else {
        return;
    };
    let mut hint = "Reset them with ALTER TABLE, and run ANALYZE.";
    for &(column, _) in options {
        if let Ok(Some((entry, sketch))) = catalog.load(column) {
            let option_set = column.distinct_option();
            catalog.delete(&table, |old| old == column);
            catalog.insert(
                &SketchEntry { option_set, storage: OPTION_NOT_WRITTEN, ..entry },
                &sketch.to_bytes(),
            );
            hint = "Run CALL hyperbit_refresh() later.";
        }
    }
    error.during(format!("skipping the n_distinct options of {table}")).hint(hint).warn();
}

/// Sets a column's `stadistinct` to what ANALYZE would have stored had it seen the pending option.
fn overwrite_count(column: ColumnId) {
    if let Some(count) = pending(column).and_then(|it| it.count) {
        column.set_distinct(count);
    }
}

/// Returns the `n_distinct` value for a measured count. A fixed count is positive. A growing count is a
/// negative fraction of the rows, to six digits, which is all that `pg_statistic` keeps. Returns `None` if it
/// is unknown whether the count grows, which leaves ANALYZE to count for itself.
pub fn for_outlook(outlook: Outlook) -> Option<f64> {
    match outlook {
        Outlook::Fixed(count) => Some(count as f64),
        Outlook::Growing(share) => format!("-{share:.5e}").parse().ok(),
        Outlook::Unknown => None,
    }
}

/// Returns the option as the user last set it: its current value, or if we set that, the value that we
/// replaced.
pub fn users_value(column: ColumnId, entry: Option<&SketchEntry>) -> f64 {
    let current = pending(column).map_or_else(|| column.distinct_option(), |it| it.value);
    entry.filter(|entry| entry.option_set == current).map_or(current, |entry| entry.option_before)
}

/// Runs ANALYZE on an inheritance tree, and then writes the pending options' counts over ANALYZE's.
pub fn apply(tree: &[Table], columns: Option<&[Attribute]>) {
    if columns.is_some_and(<[Attribute]>::is_empty) {
        return;
    }
    let mut ids = Vec::new();
    for table in tree {
        for Attribute { attnum, .. } in table.columns() {
            ids.extend([false, true].map(|inherited| ColumnId {
                table: table.oid,
                attnum,
                inherited,
            }));
        }
    }
    let is_reset = |it: PendingOption| it.value == 0.0 && it.replaces != 0.0 && it.count.is_none();
    let resets: Vec<_> =
        ids.iter().copied().filter(|&id| pending(id).is_some_and(is_reset)).collect();
    if !resets.is_empty() {
        for (column, count) in counts_without_options(&resets, || run_analyze(tree, columns)) {
            schedule(column, 0.0, count);
        }
    }
    run_analyze(tree, columns);
    ids.into_iter().for_each(overwrite_count);
}

/// Returns the `stadistinct` that ANALYZE computes for each of `columns` when it has no option.
///
/// ANALYZE keeps its own count only if it finds no option. So the options are cleared and ANALYZE is run in a
/// subtransaction, which is rolled back and so makes no GRANT fail. If a GRANT is in the way, no counts are
/// returned, and the measured ones stay until the next ANALYZE.
fn counts_without_options(
    columns: &[ColumnId],
    analyze: impl FnOnce(),
) -> Vec<(ColumnId, Option<f32>)> {
    let mut counts = Vec::new();
    let trial = || -> Result<()> {
        columns.iter().for_each(|column| column.set_distinct_option(0.0));
        analyze();
        counts.extend(columns.iter().map(|&column| (column, column.stored_distinct())));
        Err(SqlError::new(ERRCODE_INTERNAL_ERROR, "the trial is to be rolled back"))
    };
    // The real ANALYZE gives the same messages, and raises any error that matters.
    let quietly = || settings::with(&[(c"client_min_messages", c"error")], trial);
    _ = try_in_subtransaction(|| lock::with_short_timeout(quietly));
    counts
}

fn run_analyze(tree: &[Table], columns: Option<&[Attribute]>) {
    // ANALYZE recurses to partitions by itself, but not in every release to inheritance children.
    for table in if tree[0].is_partitioned() { &tree[..1] } else { tree } {
        let mut sql = Sql::default();
        sql.push("ANALYZE ").table(table);
        if let Some(columns) = columns {
            sql.push(" (").list(columns, |sql, column| sql.identifier(&column.name)).push(")");
        }
        sql.execute();
    }
}
