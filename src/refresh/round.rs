//! `hyperbit_refresh`: folding roll-ups, and measuring again whatever is stale.

use std::cmp::Reverse;

use pg::backend::error::try_in_subtransaction;
use pg::backend::lock::{self, LockMode};
use pg::backend::memory;
use pg::backend::transaction::{self, Transactions};
use pg::catalog::Table;
use pg::{Call, Oid, export};

use crate::error::{ERRCODE_LOCK_NOT_AVAILABLE, Result, SqlError};
use crate::neighbours;
use crate::rollups::{REFRESH_STEPS, Rollup, own_rollups};
use crate::statistics::access::{analyzable_tree, locked_table};
use crate::statistics::counts::analyze::{analyze, sketchable_columns};
use crate::statistics::counts::expressions;
use crate::statistics::freshness::{TableState, members};
use crate::statistics::samples::sampler;
use crate::statistics::store::catalog::{Catalog, SketchEntry};
use crate::statistics::store::{join_keys, keys, removal};

export!(hyperbit_refresh);

fn hyperbit_refresh(call: &Call) -> Result<()> {
    transaction::check_writable(c"hyperbit_refresh()");
    Transactions::of_call(call, refresh);
    Ok(())
}

/// Runs one round in this database: folds and checks the user's roll-ups, and then refreshes the user's stale counts
/// and samples.
pub fn refresh(transactions: &mut Transactions) {
    let is_worker = transactions.in_background_worker();
    for view in run_step(transactions, || Some("finding roll-ups".into()), |_| Ok(own_rollups()))
        .unwrap_or_default()
    {
        let name = || Table::get(view).map(|view| format!("skipping roll-up {view}"));
        for step in REFRESH_STEPS {
            run_step(transactions, name, |_| Rollup::locked(view).as_ref().map_or(Ok(()), step));
        }
    }
    for table in run_step(transactions, || Some("finding stale statistics".into()), measured_tables)
        .unwrap_or_default()
    {
        let name = || Table::get(table).map(|table| format!("skipping {table}"));
        run_step(transactions, name, |catalog| refresh_table(catalog, table, is_worker));
    }
    for group in run_step(transactions, || Some("finding stale samples".into()), stale_groups)
        .unwrap_or_default()
    {
        run_step(
            transactions,
            || Some(format!("skipping key group {group}")),
            |it| refresh_group(it, group),
        );
    }
}

/// Runs `work` in a transaction of its own, with a short lock timeout. A timeout is reported as a notice, and
/// any other error as a warning. `describe` returns the context for that message, or `None` if the table has
/// been dropped, in which case nothing is reported.
fn run_step<R>(
    transactions: &mut Transactions,
    describe: impl FnOnce() -> Option<String>,
    work: impl FnOnce(Catalog) -> Result<R>,
) -> Option<R> {
    transactions.try_run(|| {
        let catalog = Catalog::find()?;
        match try_in_subtransaction(|| lock::with_short_timeout(|| work(catalog))) {
            Ok(result) => return Some(result),
            Err(error) if error.is(ERRCODE_LOCK_NOT_AVAILABLE) => {
                locked().during(describe()?).notify()
            }
            Err(error) => error.during(describe()?).warn(),
        }
        None
    })?
}

fn locked() -> SqlError {
    SqlError::new(ERRCODE_LOCK_NOT_AVAILABLE, "lock not available")
}

/// Deletes orphaned statistics, and returns the measured tables that the user owns. A parent comes before its
/// children, because measuring the parent refreshes them too.
fn measured_tables(catalog: Catalog) -> Result<Vec<Oid>> {
    removal::delete_orphans(catalog);
    let mut oids = catalog.sketches.rows(None, |row| SketchEntry::read(row).column.table);
    oids.dedup();
    let mut tables: Vec<_> = oids.into_iter().filter_map(Table::get).collect();
    tables.retain(|table| table.is_owned_by_user() && table.has_accessible_storage());
    tables.sort_by_cached_key(|table| Reverse(members(table, true).len()));
    Ok(tables.iter().map(|table| table.oid).collect())
}

/// Measures a table's previously measured columns again, if any of them is stale or the table has gained an
/// expression to count.
fn refresh_table(catalog: Catalog, oid: Oid, is_worker: bool) -> Result<()> {
    let table = locked_table(oid, LockMode::AccessShare, Table::is_owned_by_user)?;
    let entries = catalog.entries(oid);
    let mut columns = sketchable_columns(&table);
    columns.retain(|column| entries.iter().any(|entry| entry.column.attnum == column.attnum));
    let is_stale = |inherited| {
        let mut entries = entries.iter().filter(|it| it.column.inherited == inherited).peekable();
        entries.peek().is_some() && {
            let now = TableState::of(&members(&table, inherited));
            let is_stale = |it: &SketchEntry| {
                table
                    .column(it.column.attnum)
                    .is_some_and(|column| it.staleness(&column, now).is_some())
            };
            entries.any(is_stale)
                || expressions::has_unmeasured(catalog, &table, inherited, &columns)
        }
    };
    if is_stale(false) || is_stale(true) {
        // As autovacuum does, the worker skips a locked table rather than wait for the lock.
        let is_free =
            |member: &Table| lock::try_relation(member.oid, LockMode::ShareUpdateExclusive);
        if is_worker && !members(&table, true).iter().all(is_free) {
            return Err(locked());
        }
        let tree = analyzable_tree(oid)?;
        memory::scratch(|memory| analyze(catalog, &tree, &columns, memory))?;
    }
    Ok(())
}

/// Returns the key groups that have a stale key on a table that the user owns and that can be sampled.
fn stale_groups(catalog: Catalog) -> Result<Vec<u32>> {
    let keys = catalog.internal.into_iter().flat_map(join_keys::all);
    let stale = keys.filter(|it| {
        it.staleness.is_some()
            && it.table.is_owned_by_user()
            && it.table.has_accessible_storage()
            && !neighbours::has_rows_elsewhere(&members(&it.table, true))
    });
    let mut groups: Vec<_> = stale.map(|key| key.group).collect();
    groups.dedup();
    Ok(groups)
}

fn refresh_group(catalog: Catalog, number: u32) -> Result<()> {
    let internal = catalog.require_internal()?;
    let Some(key) = keys::groups(internal).remove(&number).and_then(|mut group| group.pop()) else {
        return Ok(());
    };
    // Joining a key to itself changes no group, but locks the key's group and returns its current keys.
    let (_, groups): (Vec<_>, Vec<_>) =
        keys::join(internal, &[[key.clone(), key]]).into_iter().unzip();
    sampler::sample(internal, &groups)
}
