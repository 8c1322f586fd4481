//! Whether a table is still the one that its sketches describe.

use hyperbit_core::hash::{self, Sequence};
use pgrx::pg_sys::{self, Oid};

use super::catalog::Entry;
use crate::hashing;
use crate::pg::FromDatum;
use crate::pg::relation::{Column, Table};

/// Sketches are stale once this share of the rows has been added, removed or updated.
const STALE_SHARE: f64 = 0.2;

/// What can be seen of a table, with its partitions or children if they count, without reading it.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    /// A hash of which tables and files hold the rows.
    pub storage: i64,
    /// The running count of updated and deleted rows. Inserts show in `rows` instead: a session
    /// reports its counts late, so a load just before the scan would look like one after it.
    pub changes: i64,
    /// The planner's estimate.
    pub rows: f64,
}

/// The tables whose rows a [`super::ColumnId`] is about.
pub fn members(table: Table, inherited: bool) -> Vec<Table> {
    if inherited { table.tree(pg_sys::NoLock) } else { vec![table] }
}

impl Observation {
    pub fn of(members: &[Table]) -> Self {
        let part = |oid: Oid| hash::integer(oid.to_u32().into());
        let storage = members
            .iter()
            .map(|table| Sequence::new().then(part(table.oid)).then(part(table.file)).finish())
            .fold(0, u64::wrapping_add);
        Self {
            storage: storage as i64,
            changes: members.iter().map(|table| changes(table.oid)).sum(),
            rows: members.iter().map(Table::estimated_rows).sum(),
        }
    }
}

/// The rows updated or deleted so far, with those that this session has yet to report. A standby
/// counts none.
pub fn changes(table: Oid) -> i64 {
    /// Puts `stats_fetch_consistency` back, even after an error.
    struct Restore(i32);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: a backend has one thread.
            unsafe { pg_sys::pgstat_fetch_consistency = self.0 }
        }
    }
    let counters = [
        pg_sys::F_PG_STAT_GET_TUPLES_UPDATED,
        pg_sys::F_PG_STAT_GET_TUPLES_DELETED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_UPDATED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_DELETED,
    ];
    // SAFETY: each function takes an OID and returns a bigint.
    unsafe {
        // Otherwise the look would freeze what the user's transaction sees of these statistics.
        let _restore = Restore(pg_sys::pgstat_fetch_consistency);
        pg_sys::pgstat_fetch_consistency =
            pg_sys::PgStat_FetchConsistency::PGSTAT_FETCH_CONSISTENCY_NONE as i32;
        let count = |function: u32| {
            pg_sys::OidFunctionCall1Coll(function.into(), Oid::INVALID, table.into())
        };
        counters.into_iter().map(|function| i64::from_datum(count(function))).sum()
    }
}

impl Entry {
    /// Whether the column's values still hash as they did.
    pub fn matches(&self, column: &Column) -> bool {
        self.family == hashing::family(column.type_oid, column.collation)
    }

    /// The share of the rows that has changed since the scan, or why the sketch is stale.
    pub fn drift(&self, now: Observation) -> Result<f64, &'static str> {
        if now.storage != self.storage {
            return Err("the table was truncated, rewritten or repartitioned");
        }
        // A lower count means that it was reset, and has started again from zero.
        let changed =
            if now.changes >= self.changes { now.changes - self.changes } else { now.changes };
        let drift =
            (changed as f64).max((now.rows - self.rows as f64).abs()) / self.rows.max(1) as f64;
        if drift > STALE_SHARE { Err("over a fifth of the rows have changed") } else { Ok(drift) }
    }

    /// Why the sketch is stale, if it is.
    pub fn staleness(&self, column: &Column, now: Observation) -> Option<&'static str> {
        if self.matches(column) { self.drift(now).err() } else { Some("the column's type changed") }
    }
}
