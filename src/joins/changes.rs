//! Allowing for the rows that have changed since a sample was made.
//!
//! Nothing is known about the changed rows. So the samples give only a range, from the join's size if no
//! changed row joins to its size if they all do. The estimate is the point of that range nearest to
//! PostgreSQL's. As long as the true size is in the range, our estimate is never further from it than
//! PostgreSQL's is.

use hyperbit_core::join::{Tables, each};

use super::evidence::{JoinEvidence, is_close};
use super::new_rows::NewRows;
use pg::planner::{Join, JoinKind, Rel};

impl<'p> JoinEvidence<'p> {
    fn new_rows_in(&self, tables: Tables) -> NewRows {
        let of_table = |table| self.model.source().new_rows(table);
        each(tables).map(of_table).fold(NewRows::default(), NewRows::joined)
    }

    /// Lowers `rows`, the samples' estimate for a base relation, toward PostgreSQL's estimate, by at most the
    /// fraction that may have changed. If PostgreSQL expects more rows, that was allowed for when the sample
    /// was filtered.
    pub(super) fn table_allowing_for_changes(&self, rel: Rel, rows: f64) -> f64 {
        toward(rel.rows(), rows, rows * self.new_rows_in(self.tables(rel)).rows, 0.0)
    }

    /// Moves `rows`, the samples' estimate for a join, toward PostgreSQL's estimate `pg_rows`, as far as the
    /// changed rows could account for.
    pub(super) fn allowing_for_changes(&self, join: &Join<'p>, rows: f64, pg_rows: f64) -> f64 {
        let [left, right] = join.sides.map(|side| self.new_rows_in(self.tables(side)));
        let both = left.joined(right);
        if both.rows == 0.0 {
            return rows;
        }
        let [left_rows, right_rows] = join.sides.map(Rel::rows);
        let (new_left, new_right) = (left.rows * left_rows, right.rows * right_rows);
        // Each new row on the right may be the first match of all the rows on the left with its key.
        let newly_matched = || {
            let pairs = left_rows * right_rows * join.selectivity(&join.clauses().0).pairs;
            new_right.max(right.reach * pairs)
        };
        let (mut lost, mut gained) = (both.rows * rows, both.reach * pg_rows);
        match join.kind() {
            JoinKind::Inner => {}
            JoinKind::Left => gained += new_left,
            JoinKind::Full => gained += new_left + new_right,
            JoinKind::Semi => gained += new_left + newly_matched(),
            JoinKind::Anti => {
                lost += newly_matched();
                gained = new_left;
            }
        }
        toward(pg_rows, rows, lost, gained)
    }
}

/// Returns the value between `rows - lost` and `rows + gained` that is nearest to `pg_rows`. If that value is
/// close to `rows`, returns `rows`, since a small difference is no reason to change an estimate.
fn toward(pg_rows: f64, rows: f64, lost: f64, gained: f64) -> f64 {
    let nearest = pg_rows.max(rows - lost).min(rows + gained);
    if is_close(nearest, rows) { rows } else { nearest }
}
