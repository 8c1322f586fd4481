//! Measured counts of the expressions and column groups of indexes and statistics objects.
//!
//! ANALYZE knows nothing of these counts, and writes its own each time. So a transaction that has
//! analysed a measured table, in any process that has this library, writes ours back as it commits.

use std::cell::Cell;
use std::collections::HashMap;

use hyperbit_core::growth::Tally;
use hyperbit_core::hash;
use pg::backend::error::try_in_subtransaction;
use pg::backend::lock::{self, LockMode};
use pg::backend::transaction::{self, BeforeCommit};
use pg::backend::{invalidation, memory};
use pg::catalog::{Attribute, ExtendedStatistics, Table};
use pg::fmgr::Row;
use pg::nodes::Expr;
use pg::{MemoryContext, Oid};

use super::distinct_option;
use crate::hashing;
use crate::statistics::freshness::{TableState, members};
use crate::statistics::store::catalog::Catalog;

thread_local! {
    /// Whether a `pg_statistic` invalidation has arrived since this process last checked.
    static STATISTICS_CHANGED: Cell<bool> = const { Cell::new(false) };
}

pub fn install() {
    invalidation::on_statistics_change(|_| STATISTICS_CHANGED.set(true));
    static HOOK: BeforeCommit =
        BeforeCommit { is_due: || STATISTICS_CHANGED.take(), work: apply_after_analyze };
    transaction::before_commit(&HOOK);
}

/// Returns the hash under which the count of an expression or column group is stored. It depends only on what
/// is counted, so the count survives a REINDEX or a column's renaming, and serves every index or statistics
/// object that has the same columns and expressions in any order.
fn fingerprint(parts: &[Expr]) -> i64 {
    parts.iter().map(|part| hash::bytes(part.serialized())).fold(0, u64::wrapping_add) as i64
}

/// Returns the expressions and column groups of a locked table's indexes and statistics objects that can be
/// hashed and reference only `columns`.
pub fn measurable<'m>(
    catalog: Catalog,
    table: &Table,
    inherited: bool,
    columns: &[Attribute],
    memory: MemoryContext<'m>,
) -> Vec<Vec<Expr<'m>>> {
    if catalog.internal.is_none() {
        return Vec::new();
    }
    let is_measurable = |part: &Expr| {
        part.vars().iter().all(|var| columns.iter().any(|column| column.attnum == var.varattno))
            && hashing::check_type(part.of_type(), part.collation()).is_ok()
    };
    let mut counted = ExtendedStatistics::of(table, inherited, memory).counted();
    counted.retain(|parts| parts.iter().all(is_measurable));
    counted.sort_by_cached_key(|parts| fingerprint(parts));
    counted.dedup_by_key(|parts| fingerprint(parts));
    counted
}

/// A row of `hyperbit_internal.expressions`.
struct Count {
    inherited: bool,
    fingerprint: i64,
    /// The count, encoded as `n_distinct` is. 0 means that measuring gave no count.
    distinct: f64,
}

impl Count {
    fn read(row: &Row<'_>) -> Self {
        Self {
            inherited: row.get("inherited"),
            fingerprint: row.get("fingerprint"),
            distinct: row.get("n_distinct"),
        }
    }
}

/// Returns a table's stored counts, keyed by fingerprint.
fn stored(catalog: Catalog, table: Oid, inherited: bool) -> HashMap<i64, f64> {
    let counts =
        catalog.internal.into_iter().flat_map(|it| it.expressions.rows(Some(table), Count::read));
    counts.filter(|it| it.inherited == inherited).map(|it| (it.fingerprint, it.distinct)).collect()
}

/// Whether a locked table has gained an index or a statistics object since it was measured.
pub fn has_unmeasured(
    catalog: Catalog,
    table: &Table,
    inherited: bool,
    columns: &[Attribute],
) -> bool {
    let stored = stored(catalog, table.oid, inherited);
    memory::scratch(|memory| {
        let measurable = measurable(catalog, table, inherited, columns, memory);
        measurable.iter().any(|parts| !stored.contains_key(&fingerprint(parts)))
    })
}

/// Stores new counts, and deletes the counts of expressions and column groups that the table no longer has.
pub fn store<'a>(
    catalog: Catalog,
    table: &Table,
    inherited: bool,
    measured: impl Iterator<Item = (&'a Vec<Expr<'a>>, &'a Option<Tally>)>,
) {
    let Some(internal) = catalog.internal else { return };
    let option = |tally: &Tally| distinct_option::for_outlook(tally.outlook());
    let counts: HashMap<_, _> = measured
        .map(|(parts, tally)| (fingerprint(parts), tally.as_ref().and_then(option)))
        .collect();
    let present: Vec<_> = memory::scratch(|memory| {
        ExtendedStatistics::of(table, inherited, memory)
            .counted()
            .iter()
            .map(|it| fingerprint(it))
            .collect()
    });
    internal.expressions.delete(Some(table.oid), |row| {
        let old @ Count { fingerprint, .. } = Count::read(row);
        old.inherited == inherited
            && (counts.contains_key(&fingerprint) || !present.contains(&fingerprint))
    });
    for (fingerprint, count) in counts {
        internal.expressions.insert(&[
            ("relid", &table.oid),
            ("inherited", &inherited),
            ("fingerprint", &fingerprint),
            ("n_distinct", &count.unwrap_or(0.0)),
        ]);
    }
}

pub fn forget(catalog: Catalog, table: &Table) {
    if let Some(internal) = catalog.internal {
        internal.expressions.delete(Some(table.oid), |_| true);
    }
}

/// Writes a table's stored counts over ANALYZE's. The caller must hold `ShareUpdateExclusiveLock` on the table.
pub fn apply(catalog: Catalog, table: &Table) {
    for inherited in [false, true] {
        let counts = stored(catalog, table.oid, inherited);
        if !counts.is_empty() {
            let rows = TableState::of(&members(table, inherited)).rows;
            let count =
                |parts: &[Expr]| counts.get(&fingerprint(parts)).copied().filter(|&it| it != 0.0);
            memory::scratch(|memory| {
                ExtendedStatistics::of(table, inherited, memory).overwrite(rows, count)
            });
            table.invalidate();
        }
    }
}

/// Writes our counts back, just before commit, for each measured table on which this transaction holds
/// ANALYZE's lock. This runs in other users' transactions, so it waits for no lock and raises no error.
fn apply_after_analyze() {
    let result = try_in_subtransaction(|| {
        let Some((catalog, internal)) = Catalog::find().and_then(|it| Some((it, it.internal?)))
        else {
            return Ok(());
        };
        let store = internal.expressions;
        let measured = store.if_readable(|| store.rows(None, |row| row.get::<Oid>("relid")));
        let mut analyzed = measured.unwrap_or_default();
        analyzed.dedup();
        analyzed.retain(|&table| lock::is_held(table, LockMode::ShareUpdateExclusive));
        analyzed.into_iter().filter_map(Table::get).for_each(|table| apply(catalog, &table));
        Ok(())
    });
    if let Err(error) = result {
        error.during("could not keep the measured counts of expressions").warn();
    }
}
