//! What is unknown of the rows that have changed since a sample was made.

/// How much of a table, as a query filters it, or of a join of tables, may be newer than the samples.
#[derive(Clone, Copy, Default)]
pub struct NewRows {
    /// The share of its rows.
    pub rows: f64,
    /// The share of PostgreSQL's estimate of its joins that those rows could bring about. It is more if
    /// the table has more keys than its partner, since the new ones may be just the partner's.
    pub reach: f64,
}

impl NewRows {
    /// The greater of two doubts about one table.
    pub fn max(self, other: Self) -> Self {
        Self { rows: self.rows.max(other.rows), reach: self.reach.max(other.reach) }
    }

    /// That of a join, whose row is new if either of its parts is.
    pub fn joined(self, other: Self) -> Self {
        let either = |a: f64, b: f64| a + b - a * b;
        Self { rows: either(self.rows, other.rows), reach: either(self.reach, other.reach) }
    }
}
