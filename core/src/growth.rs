//! Counting a column's distinct values, and telling whether more rows would bring more of them.

use crate::{Algorithm, Confidence, Error, Precision, Sketch};

/// Below this, a count that grows through a table is as likely to be of a fixed set in sorted order.
const FEW_VALUES: u64 = 100;

/// What becomes of a distinct count as its table grows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outlook {
    /// It stays as it is.
    Fixed(u64),
    /// It stays this share of the rows.
    Growing(f64),
    /// There is no telling.
    Unknown,
}

/// How the parts of a table came to be filled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filled {
    /// One after another, as the partitions of a range of time are.
    InTurn,
    /// All at once, as the partitions of a hash are.
    SideBySide,
}

/// A sketch of a column, and the history of its count as the rows were read.
#[derive(Clone, Debug)]
pub struct Tally {
    sketch: Sketch,
    rows: u64,
    values: u64,
    /// The rows and the count at some earlier moments.
    history: Vec<(u64, f64)>,
    next_note: u64,
    /// Over the parts that were appended, the sums of count × exponent and of count.
    parts: (f64, f64),
}

impl Tally {
    /// A tally of no rows.
    pub fn new(precision: Precision) -> Self {
        let sketch = Sketch::new(Algorithm::Hyperbit, precision);
        Self { sketch, rows: 0, values: 0, history: Vec::new(), next_note: 1, parts: (0.0, 0.0) }
    }

    /// Takes the next row, by the hash of its value or `None` for NULL.
    #[inline]
    pub fn add(&mut self, hash: Option<u64>) {
        if let Some(hash) = hash {
            self.sketch.add_hash(hash);
            self.values += 1;
        }
        self.rows += 1;
        if self.rows == self.next_note {
            self.note();
        }
    }

    #[cold]
    fn note(&mut self) {
        self.history.push((self.rows, self.sketch.summary().estimate()));
        self.next_note = self.rows + self.rows / 8 + 1;
    }

    /// Takes all the rows of another part of the table.
    pub fn append(&mut self, part: &Self, filled: Filled) -> Result<(), Error> {
        self.sketch.union(&part.sketch)?;
        self.rows += part.rows;
        self.values += part.values;
        let count = part.distinct() as f64;
        self.parts = (self.parts.0 + count * part.exponent(), self.parts.1 + count);
        if filled == Filled::InTurn {
            self.note();
        }
        Ok(())
    }

    /// The sketch of the values.
    pub fn sketch(&self) -> &Sketch {
        &self.sketch
    }

    /// The rows so far.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The rows that were not NULL.
    pub fn values(&self) -> u64 {
        self.values
    }

    /// The estimate, or the number of values if the sketch can't tell the column from a unique one.
    pub fn distinct(&self) -> u64 {
        let bounds = self.sketch.bounds(Confidence::new(0.999).expect("it is below 1"));
        if bounds.upper >= self.values { self.values } else { bounds.estimate }
    }

    /// The b for which the count went as rows^b over about the last quarter of the rows.
    fn exponent(&self) -> f64 {
        let share = |rows: u64| rows as f64 / self.rows as f64;
        let distance = |point: &&(u64, f64)| (share(point.0) - 0.75).abs();
        let earlier = self.history.iter().filter(|(rows, _)| (0.4..=0.9).contains(&share(*rows)));
        match earlier.min_by(|a, b| distance(a).total_cmp(&distance(b))) {
            _ if self.distinct() == self.values => 1.0,
            Some(&(rows, count)) => {
                ((count / self.sketch.summary().estimate()).ln() / share(rows).ln()).min(1.0)
            }
            None => self.parts.0 / self.parts.1.max(1.0),
        }
    }

    /// A planner can hold a count or a share, which are the exponents 0 and 1. This is the nearer.
    pub fn outlook(&self) -> Outlook {
        let distinct = self.distinct();
        let share = distinct as f64 / self.rows as f64;
        match distinct {
            0 => Outlook::Unknown,
            _ if self.exponent() <= 0.5 => Outlook::Fixed(distinct),
            ..FEW_VALUES if share <= 0.1 => Outlook::Unknown,
            _ => Outlook::Growing(share),
        }
    }
}
