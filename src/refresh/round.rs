//! `hyperbit_refresh`: folding roll-ups, and measuring again whatever is stale.

use std::cmp::Reverse;

use pg::backend::error::attempt;
use pg::backend::lock::{self, LockMode};
use pg::backend::memory;
use pg::backend::transaction::{self, Transactions};
use pg::catalog::Table;
use pg::{Call, Oid, export};

use crate::error::{ERRCODE_LOCK_NOT_AVAILABLE, Result, SqlError};
use crate::neighbours;
use crate::rollups::{self, Rollup};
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

pub fn refresh(transactions: &mut Transactions) {
    let is_worker = transactions.is_workers();
    for view in step(transactions, || Some("finding roll-ups".into()), |_| Ok(own_rollups()))
        .unwrap_or_default()
    {
        let name = || Table::get(view).map(|view| format!("skipping roll-up {view}"));
        step(transactions, name, |_| Rollup::find(view).as_ref().map_or(Ok(()), rollups::fold));
    }
    for table in step(transactions, || Some("finding stale statistics".into()), measured_tables)
        .unwrap_or_default()
    {
        let name = || Table::get(table).map(|table| format!("skipping {table}"));
        step(transactions, name, |catalog| refresh_table(catalog, table, is_worker));
    }
    for group in step(transactions, || Some("finding stale samples".into()), stale_groups)
        .unwrap_or_default()
    {
        step(
            transactions,
            || Some(format!("skipping key group {group}")),
            |it| refresh_group(it, group),
        );
    }
}

/// Does one piece of work in a transaction of its own. It is given up if it would have to wait for
/// a lock, and its failure is only a warning. `describe` gives `None` if its table has been dropped, which
/// is no failure.
fn step<R>(
    transactions: &mut Transactions,
    describe: impl FnOnce() -> Option<String>,
    work: impl FnOnce(Catalog) -> Result<R>,
) -> Option<R> {
    transactions.try_run(|| {
        let catalog = Catalog::find()?;
        match attempt(|| lock::with_short_timeout(|| work(catalog))) {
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

fn own_rollups() -> Vec<Oid> {
    Rollup::all().iter().filter(|it| it.view.is_owned_by_user()).map(|it| it.view.oid).collect()
}

/// The user's measured tables. A parent comes before its children, which measuring it makes fresh.
fn measured_tables(catalog: Catalog) -> Result<Vec<Oid>> {
    removal::delete_orphans(catalog);
    let mut oids = catalog.sketches.rows(None, |row| SketchEntry::read(row).column.table);
    oids.dedup();
    let mut tables: Vec<_> = oids.into_iter().filter_map(Table::get).collect();
    tables.retain(|table| table.is_owned_by_user() && table.is_reachable());
    tables.sort_by_cached_key(|table| Reverse(members(table, true).len()));
    Ok(tables.iter().map(|table| table.oid).collect())
}

/// Measures the columns that were measured before, if any of them is stale.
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
        // As autovacuum does, the worker passes over a table rather than queue for it.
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

/// The key groups in which one of the user's own keys is stale, and could be sampled.
fn stale_groups(catalog: Catalog) -> Result<Vec<u32>> {
    let keys = catalog.internal.into_iter().flat_map(join_keys::all);
    let stale = keys.filter(|it| {
        it.staleness.is_some()
            && it.table.is_owned_by_user()
            && it.table.is_reachable()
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
    // Joining a key to itself changes no group, but locks its own.
    let (_, groups): (Vec<_>, Vec<_>) =
        keys::join(internal, &[[key.clone(), key]]).into_iter().unzip();
    sampler::sample(internal, &groups)
}
