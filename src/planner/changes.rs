//! Allowing for the rows that have changed since a sample was made.
//!
//! Nothing is known of those rows. So the samples give only a range, from what is left if none of them
//! joins to what there is if they all do, and the estimate is the point of that range nearest to
//! PostgreSQL's figure. While the truth is in the range, that is never further from it than PostgreSQL is.

use hyperbit_core::join::{Tables, each};

use super::estimator::{Joins, is_close};
use crate::pg::planner::{Join, JoinKind, Rel};

/// How much of a table, as a query filters it, or of a join of tables, may be newer than the samples.
#[derive(Clone, Copy, Default)]
pub struct Doubt {
    /// The share of its rows.
    pub rows: f64,
    /// The share of PostgreSQL's estimate of its joins that those rows could bring about. It is more if
    /// the table has more keys than its partner, since the new ones may be just the partner's.
    pub reach: f64,
}

impl Doubt {
    /// The greater of two doubts about one table.
    pub fn max(self, other: Self) -> Self {
        Self { rows: self.rows.max(other.rows), reach: self.reach.max(other.reach) }
    }

    /// That of a join, whose row is new if either of its parts is.
    fn joined(self, other: Self) -> Self {
        let either = |a: f64, b: f64| a + b - a * b;
        Self { rows: either(self.rows, other.rows), reach: either(self.reach, other.reach) }
    }
}

impl Joins {
    fn doubt(&self, tables: Tables) -> Doubt {
        let of_table = |table| self.model.source().doubt(table);
        each(tables).map(of_table).fold(Doubt::default(), Doubt::joined)
    }

    /// Moves the `rows` that samples expect of a table toward PostgreSQL's figure. Those that it expects
    /// beyond them were allowed for when the sample was filtered.
    pub(super) fn table_allowing_for_changes(&self, rel: Rel, rows: f64) -> f64 {
        toward(rel.rows(), rows, rows * self.doubt(self.tables(rel)).rows, 0.0)
    }

    /// Moves the `rows` that samples expect of a join toward PostgreSQL's `own` figure.
    pub(super) fn allowing_for_changes(&self, join: &Join, rows: f64, own: f64) -> f64 {
        let [left, right] = join.sides.map(|side| self.doubt(self.tables(side)));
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
        let (mut lost, mut gained) = (both.rows * rows, both.reach * own);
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
        toward(own, rows, lost, gained)
    }
}

/// The figure nearest to PostgreSQL's `own` that the `rows` can have become. As elsewhere, a small
/// difference is no reason to change an estimate.
fn toward(own: f64, rows: f64, lost: f64, gained: f64) -> f64 {
    let nearest = own.max(rows - lost).min(rows + gained);
    if is_close(nearest, rows) { rows } else { nearest }
}
