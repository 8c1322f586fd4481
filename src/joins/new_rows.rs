//! The uncertainty that comes from rows changed since a sample was made.

/// How much of a relation (a table after its quals, or a join) may be newer than the samples.
#[derive(Clone, Copy, Default)]
pub struct NewRows {
    /// The fraction of the relation's rows that may be new.
    pub rows: f64,
    /// The fraction of PostgreSQL's estimate for a join with this relation that the new rows could produce. It
    /// exceeds `rows` if the table has more distinct keys than the table it is joined to, since the new keys
    /// may be exactly that table's.
    pub reach: f64,
}

impl NewRows {
    /// Combines two estimates for the same table by taking the greater of each field.
    pub fn max(self, other: Self) -> Self {
        Self { rows: self.rows.max(other.rows), reach: self.reach.max(other.reach) }
    }

    /// Returns the fractions for a join of two relations. A joined row is new if either of its input rows is.
    pub fn joined(self, other: Self) -> Self {
        let either = |a: f64, b: f64| a + b - a * b;
        Self { rows: either(self.rows, other.rows), reach: either(self.reach, other.reach) }
    }
}
