//! Whether a table is still the one that its statistics describe.

use hyperbit_core::hash::{self, Sequence};
use pg::Oid;
use pg::backend::activity::{self, TableStats};
use pg::backend::transaction;
use pg::builtin::TimestampTz;
use pg::catalog::Table;

use crate::neighbours;

/// Statistics are stale once this share of the rows has been added, removed or updated.
const STALE_SHARE: f64 = 0.2;

/// Why statistics are stale.
pub type StaleReason = &'static str;

pub const RETYPED: StaleReason = "the column's type changed";

/// What can be seen of a table, with its partitions or children if they count, without reading it.
#[derive(Clone, Copy, Debug)]
pub struct TableState {
    /// A hash of which tables and files hold the rows.
    pub storage: i64,
    /// Its running count leaves out inserts, which show in `rows` instead: a session reports its
    /// counts late, so a load just before the scan would look like one after it.
    pub activity: TableStats,
    /// The planner's estimate.
    pub rows: f64,
    /// Whether another extension keeps some of the rows where they can't be read.
    pub has_rows_elsewhere: bool,
}

/// A table alone, or with its partitions or children.
pub fn members(table: &Table, inherited: bool) -> Vec<Table> {
    if inherited { table.tree(None) } else { vec![table.clone()] }
}

impl TableState {
    pub fn of(members: &[Table]) -> Self {
        let part = |oid: Oid| hash::integer(oid.to_u32().into());
        let storage = members
            .iter()
            .map(|table| {
                Sequence::new().then(part(table.oid)).then(part(table.relfilenode)).finish()
            })
            .fold(0, u64::wrapping_add);
        Self {
            storage: storage as i64,
            activity: members
                .iter()
                .map(|it| activity::of(it.oid))
                .fold(TableStats::default(), TableStats::and),
            rows: members.iter().map(Table::estimated_rows).sum(),
            has_rows_elsewhere: neighbours::has_rows_elsewhere(members),
        }
    }

    /// An earlier look, from what is stored of it.
    pub fn stored(storage: i64, changed_rows: i64, rows: f64) -> Self {
        let activity = TableStats { changed_rows, ..TableStats::default() };
        Self { storage, activity, rows, has_rows_elsewhere: false }
    }

    /// The share of the rows that has changed since an earlier look, or why that is of no use now.
    pub fn drift_since(self, then: Self, at: TimestampTz) -> Result<f64, StaleReason> {
        if self.has_rows_elsewhere {
            return Err("another extension keeps some of the rows elsewhere");
        }
        if self.storage != then.storage {
            return Err("the table was truncated, rewritten or repartitioned");
        }
        // A standby has counted no changes, so it has lost none.
        if self.activity.reset_at > at && !transaction::is_standby() {
            return Err("the counts of changed rows were reset");
        }
        // A lower count has started again from zero, after a crash or on another server.
        let [count, earlier] = [self, then].map(|it| it.activity.changed_rows);
        let changed = if count >= earlier { count - earlier } else { count };
        let drift = (changed as f64).max((self.rows - then.rows).abs()) / then.rows.max(1.0);
        if drift > STALE_SHARE { Err("over a fifth of the rows have changed") } else { Ok(drift) }
    }
}
