//! The sizes of joins, from two sources of evidence.
//!
//! [Samples](crate::sample) give the rows of a whole join under a query's filters: see [`Model`].
//! Sketches tell only how far two columns' values [`Overlap`], which bounds a planner's usual
//! assumption that one side's values all occur in the other: see [`Class::containment`]. The
//! planner's own figure, so bounded, is the prior that [`Estimate::weigh`] sets a sample against.

mod class;
mod filtered;
mod forest;
mod model;
mod onward;
mod overlap;
pub mod prices;
mod vector;
mod walk;

pub use class::{Class, Member};
pub use filtered::{Filtered, UNSAMPLED, Weights};
pub use model::{Gate, GateKind, Link, Model, Source};
pub use overlap::{Overlap, Side};

/// A set of a query's tables, a bit for each.
pub type Tables = u64;

/// The numbers of the tables in a set.
pub fn each(tables: Tables) -> impl Iterator<Item = usize> {
    crate::bits::ones(tables)
}

/// The variance, in logarithms, of the error of a planner's own figure: typically a factor of four.
const PRIOR_VARIANCE: f64 = 2.0;

/// By how many of its standard errors an estimate must differ from a prior to move it.
const SIGNIFICANT: f64 = 1.5;

/// What samples say of a number of rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    /// The rows.
    pub rows: f64,
    /// The variance, as a share of the square of the rows.
    pub variance: f64,
    /// Whether the samples showed no row, so that `rows` is only about the most that they'd miss.
    pub is_ceiling: bool,
}

impl Estimate {
    /// A figure that is known exactly.
    pub const fn exact(rows: f64) -> Self {
        Self { rows, variance: 0.0, is_ceiling: false }
    }

    /// The product with an independent estimate.
    #[must_use]
    pub fn times(self, other: Self) -> Self {
        Self {
            rows: self.rows * other.rows,
            variance: self.variance + other.variance,
            is_ceiling: self.is_ceiling || other.is_ceiling,
        }
    }

    /// The sum with an independent estimate.
    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        let rows = self.rows + other.rows;
        let spread = |it: Self| it.variance * (it.rows / rows.max(f64::MIN_POSITIVE)).powi(2);
        let larger = if other.rows > self.rows { other } else { self };
        Self { rows, variance: spread(self) + spread(other), is_ceiling: larger.is_ceiling }
    }

    /// The best figure, given a `prior` too. That stands if the difference may well be chance, and
    /// otherwise each counts by its certainty. Where the samples show no row, the share of the tables'
    /// rows that has changed since, `drift`, may still join as the prior has it.
    pub fn weigh(self, prior: f64, drift: f64) -> f64 {
        if self.is_ceiling {
            return (self.rows + drift * prior).min(prior);
        }
        let distance = (self.rows / prior).ln();
        let is_significant = distance.abs() > SIGNIFICANT * self.variance.sqrt();
        if !(distance.is_finite() && is_significant) {
            return prior;
        }
        prior * (distance * PRIOR_VARIANCE / (PRIOR_VARIANCE + self.variance)).exp()
    }
}
