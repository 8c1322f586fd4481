//! Detecting whether a table has changed too much for its statistics to be used.

use hyperbit_core::hash::{self, Sequence};
use pg::Oid;
use pg::backend::activity::{self, TableStats};
use pg::backend::transaction;
use pg::builtin::TimestampTz;
use pg::catalog::Table;

use crate::neighbours;

/// Statistics are stale once this fraction of the rows has been inserted, deleted or updated.
const STALE_SHARE: f64 = 0.2;

/// Why statistics are stale.
pub type StaleReason = &'static str;

pub const RETYPED: StaleReason = "the column's type changed";

/// What is known of a table, with its partitions or children if they count, without scanning it.
#[derive(Clone, Copy, Debug)]
pub struct TableState {
    /// A hash of the OIDs and relfilenodes of the tables that hold the rows.
    pub storage: i64,
    /// The cumulative statistics. Their count of changed rows leaves out inserts, which show in `rows` instead:
    /// a session reports its counts late, so a bulk load just before our scan would look like one after it.
    pub activity: TableStats,
    /// The planner's estimate of the number of rows.
    pub rows: f64,
    /// Whether another extension keeps some of the rows where they can't be read.
    pub has_rows_elsewhere: bool,
}

/// Returns a table, followed by its partitions or children if `inherited`. Takes no locks.
pub fn members(table: &Table, inherited: bool) -> Vec<Table> {
    if inherited { table.inheritance_tree(None) } else { vec![table.clone()] }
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

    /// Rebuilds an earlier state from the fields that are stored with a sketch or sample.
    pub fn stored(storage: i64, changed_rows: i64, rows: f64) -> Self {
        let activity = TableStats { changed_rows, ..TableStats::default() };
        Self { storage, activity, rows, has_rows_elsewhere: false }
    }

    /// Returns the fraction of the rows that has changed since the state `then`, recorded at time `at`, or the
    /// reason why statistics from that time are stale.
    pub fn drift_since(self, then: Self, at: TimestampTz) -> Result<f64, StaleReason> {
        if self.has_rows_elsewhere {
            return Err("another extension keeps some of the rows elsewhere");
        }
        if self.storage != then.storage {
            return Err("the table was truncated, rewritten or repartitioned");
        }
        // A standby counts no changed rows, so a reset there loses nothing.
        if self.activity.reset_at > at && !transaction::recovery_in_progress() {
            return Err("the counts of changed rows were reset");
        }
        // A lower count has started again from zero, after a crash or on another server.
        let [count, earlier] = [self, then].map(|it| it.activity.changed_rows);
        let changed = if count >= earlier { count - earlier } else { count };
        let drift = (changed as f64).max((self.rows - then.rows).abs()) / then.rows.max(1.0);
        if drift > STALE_SHARE { Err("over a fifth of the rows have changed") } else { Ok(drift) }
    }
}
