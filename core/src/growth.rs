//! Counting a column's distinct values, and telling whether more rows would bring more of them.

use crate::{Algorithm, Confidence, Error, Precision, Sketch};

/// With fewer distinct values than this, a count that grows as a table is read may just as well come from a
/// fixed set of values in sorted order.
const FEW_VALUES: u64 = 100;

/// What becomes of a column's number of distinct values as its table grows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outlook {
    /// The number stays at this count, as a positive `n_distinct` means.
    Fixed(u64),
    /// The number stays at this share of the rows, as a negative `n_distinct` means.
    Growing(f64),
    /// The rows that were read don't show which.
    Unknown,
}

/// The order in which a table's partitions received their rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filled {
    /// One after another, as with partitioning by a range of time.
    InTurn,
    /// All at once, as with partitioning by hash.
    SideBySide,
}

/// A sketch of a column, and the history of its count as the rows were read.
#[derive(Clone, Debug)]
pub struct Tally {
    sketch: Sketch,
    rows: u64,
    values: u64,
    /// The number of rows read and the estimated distinct values, at some earlier moments.
    history: Vec<(u64, f64)>,
    /// The number of rows at which to add the next entry to `history`.
    next_note: u64,
    /// The sums, over the appended partitions, of distinct values × [`Self::exponent`] and of distinct values.
    /// Their ratio is the partitions' mean exponent.
    parts: (f64, f64),
}

impl Tally {
    /// Creates a tally of no rows.
    pub fn new(precision: Precision) -> Self {
        let sketch = Sketch::new(Algorithm::Hyperbit, precision);
        Self { sketch, rows: 0, values: 0, history: Vec::new(), next_note: 1, parts: (0.0, 0.0) }
    }

    /// Counts the next row, given the hash of its value, or `None` for NULL.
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

    /// Adds the tally of one of the table's partitions.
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

    /// Returns the sketch of the values.
    pub fn sketch(&self) -> &Sketch {
        &self.sketch
    }

    /// Returns the number of rows counted so far.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// Returns the number of rows that were not NULL.
    pub fn values(&self) -> u64 {
        self.values
    }

    /// Returns the estimated number of distinct values. If the sketch can't tell the column from a unique one,
    /// that is the number of rows that were not NULL.
    pub fn distinct(&self) -> u64 {
        let bounds = self.sketch.bounds(Confidence::new(0.999).expect("it is below 1"));
        if bounds.upper >= self.values { self.values } else { bounds.estimate }
    }

    /// Returns the exponent b for which the distinct values grew as rows^b over about the last quarter of the
    /// rows.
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

    /// Returns the distinct values as a fixed count or as a share of the rows, which are the two forms of
    /// `n_distinct`. They correspond to growth as rows^0 and as rows^1, and the nearer to the observed growth
    /// is chosen.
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
