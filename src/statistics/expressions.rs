//! Measured counts of the expressions and column groups of indexes and statistics objects.
//!
//! ANALYZE knows nothing of these counts, and writes its own each time. So a transaction that has
//! analysed a measured table, in any process that has this library, writes ours back as it commits.

use std::cell::Cell;
use std::collections::HashMap;

use hyperbit_core::growth::Tally;
use hyperbit_core::hash;
use pgrx::pg_sys::Oid;

use super::access::STATISTICS_LOCK;
use super::catalog::Catalog;
use super::distinct_option;
use super::freshness::{Observation, members};
use crate::hashing::ColumnHasher;
use crate::pg::error::attempt;
use crate::pg::expr::Expr;
use crate::pg::extended::Extended;
use crate::pg::relation::{Column, Table};
use crate::pg::transaction::{self, BeforeCommit};
use crate::pg::{IntoDatum, lock};

thread_local! {
    /// Whether anybody has analysed anything since this process last looked.
    static STATISTICS_CHANGED: Cell<bool> = const { Cell::new(false) };
}

pub fn install() {
    transaction::on_statistics_change(|| STATISTICS_CHANGED.set(true));
    static HOOK: BeforeCommit =
        BeforeCommit { is_due: || STATISTICS_CHANGED.take(), work: apply_after_analyze };
    transaction::before_commit(&HOOK);
}

/// A count is filed under what it counts, so it outlives a REINDEX or a renamed column, and serves
/// every object that has the same parts in any order.
fn fingerprint(parts: &[Expr]) -> i64 {
    parts.iter().map(|part| hash::bytes(&part.serialized())).fold(0, u64::wrapping_add) as i64
}

/// What can be counted of a locked table from these of its columns.
pub fn measurable(
    catalog: Catalog,
    table: &Table,
    inherited: bool,
    columns: &[Column],
) -> Vec<Vec<Expr>> {
    if catalog.internal.is_none() {
        return Vec::new();
    }
    let is_measurable = |part: &Expr| {
        part.vars().iter().all(|var| columns.iter().any(|column| column.number == var.number))
            && ColumnHasher::new(part.type_oid(), part.collation()).is_ok()
    };
    let mut counted = Extended::of(table, inherited).counted();
    counted.retain(|parts| parts.iter().all(is_measurable));
    counted.sort_by_cached_key(|parts| fingerprint(parts));
    counted.dedup_by_key(|parts| fingerprint(parts));
    counted
}

/// The counts by fingerprint, in the form of `n_distinct`. 0 means that measuring gave none.
fn stored(catalog: Catalog, table: Oid, inherited: bool) -> HashMap<i64, f64> {
    let rows = catalog.internal.into_iter().flat_map(|internal| {
        let read = |row: &crate::pg::Tuple<'_>| (row.get::<bool>(1), (row.get(2), row.get(3)));
        internal.expressions.rows(Some(table), read)
    });
    rows.filter(|row| row.0 == inherited).map(|row| row.1).collect()
}

/// Whether a locked table has gained an index or a statistics object since it was measured.
pub fn has_unmeasured(
    catalog: Catalog,
    table: &Table,
    inherited: bool,
    columns: &[Column],
) -> bool {
    let stored = stored(catalog, table.oid, inherited);
    let measurable = measurable(catalog, table, inherited, columns);
    measurable.iter().any(|parts| !stored.contains_key(&fingerprint(parts)))
}

/// Stores new counts, and drops those of what the table no longer has.
pub fn store<'a>(
    catalog: Catalog,
    table: &Table,
    inherited: bool,
    measured: impl Iterator<Item = (&'a Vec<Expr>, &'a Option<Tally>)>,
) {
    let Some(internal) = catalog.internal else { return };
    let option = |tally: &Tally| distinct_option::for_outlook(tally.outlook());
    let counts: HashMap<_, _> = measured
        .map(|(parts, tally)| (fingerprint(parts), tally.as_ref().and_then(option)))
        .collect();
    let present: Vec<_> =
        Extended::of(table, inherited).counted().iter().map(|it| fingerprint(it)).collect();
    internal.expressions.delete(Some(table.oid), |row| {
        let fingerprint = row.get(2);
        row.get::<bool>(1) == inherited
            && (counts.contains_key(&fingerprint) || !present.contains(&fingerprint))
    });
    for (fingerprint, count) in counts {
        let (table, count) = (table.oid.into_datum(), count.unwrap_or(0.0).into_datum());
        internal.expressions.insert(&[
            table,
            inherited.into_datum(),
            fingerprint.into_datum(),
            count,
        ]);
    }
}

pub fn forget(catalog: Catalog, table: &Table) {
    if let Some(internal) = catalog.internal {
        internal.expressions.delete(Some(table.oid), |_| true);
    }
}

/// Writes the counts over ANALYZE's. The caller must hold its lock.
pub fn apply(catalog: Catalog, table: &Table) {
    for inherited in [false, true] {
        let counts = stored(catalog, table.oid, inherited);
        if !counts.is_empty() {
            let rows = Observation::of(&members(table, inherited)).rows;
            let count =
                |parts: &[Expr]| counts.get(&fingerprint(parts)).copied().filter(|&it| it != 0.0);
            Extended::of(table, inherited).overwrite(rows, count);
            table.invalidate();
        }
    }
}

/// This runs in other people's transactions, so it waits for no lock and raises no error.
fn apply_after_analyze() {
    let result = attempt(|| {
        let Some((catalog, internal)) = Catalog::find().and_then(|it| Some((it, it.internal?)))
        else {
            return Ok(());
        };
        let store = internal.expressions;
        let measured = store.if_readable(|| store.rows(None, |row| row.get::<Oid>(0)));
        let mut analyzed = measured.unwrap_or_default();
        analyzed.dedup();
        analyzed.retain(|&table| lock::is_held(table, STATISTICS_LOCK));
        analyzed.into_iter().filter_map(Table::get).for_each(|table| apply(catalog, &table));
        Ok(())
    });
    if let Err(error) = result {
        error.during("could not keep the measured counts of expressions").warn();
    }
}
