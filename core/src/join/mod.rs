//! Estimates of a join's rows, from two sources of evidence.
//!
//! [Samples](crate::sample) give the rows of a whole join under a query's quals: see [`Model`]. Sketches tell
//! only how far two columns' values [`Overlap`]. That limits the planner's usual assumption that one side's
//! values all occur in the other: see [`Class::containment`]. The planner's own estimate, so limited, is the
//! *prior* against which [`Estimate::weigh`] weighs the samples' estimate.
//!
//! # Words
//!
//! - A *key*, a *key group*, a value's *slot* and its probability *π* are as in [`crate::sample`].
//! - A *class* is a set of columns that the query makes equal, like PostgreSQL's `EquivalenceClass`.
//! - A *link* is a key group as one query uses it: the tables that the query joins on that group's keys. A
//!   table has one sample for each link that it is in.
//! - A *gate* is the inner side of a left, semi- or anti-join.
//! - A row's *fan-out* is the number of rows that it joins to.
//! - A *hub* is the tables that one join's estimate connects through one link. `forest.rs` chooses the hubs.
//! - A *walk* is the computation of one join's estimate. It passes *messages*, which hold a fan-out for each
//!   slot, from hub to hub. See `walk.rs`.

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

/// A set of a query's tables, in which bit i stands for table i. The caller numbers the tables from 0 to 63.
pub type Tables = u64;

/// Returns the numbers of the tables in a set, in rising order.
pub fn each(tables: Tables) -> impl Iterator<Item = usize> {
    crate::bits::ones(tables)
}

/// The variance of the natural logarithm of the planner's own estimate, which is typically out by a factor of
/// four.
const PRIOR_VARIANCE: f64 = 2.0;

/// By how many of its standard errors an estimate must differ from a prior to move it.
const SIGNIFICANT: f64 = 1.5;

/// A number of rows as estimated from samples, with its uncertainty.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    /// The estimated number of rows.
    pub rows: f64,
    /// The relative variance: the variance divided by the square of `rows`.
    pub variance: f64,
    /// Whether the samples showed no row. If so, `rows` is only about the most rows that they could have
    /// missed.
    pub is_ceiling: bool,
}

impl Estimate {
    /// Returns an estimate with no variance.
    pub const fn exact(rows: f64) -> Self {
        Self { rows, variance: 0.0, is_ceiling: false }
    }

    /// Multiplies this estimate by an independent one.
    #[must_use]
    pub fn times(self, other: Self) -> Self {
        Self {
            rows: self.rows * other.rows,
            variance: self.variance + other.variance,
            is_ceiling: self.is_ceiling || other.is_ceiling,
        }
    }

    /// Adds an independent estimate to this one.
    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        let rows = self.rows + other.rows;
        let spread = |it: Self| it.variance * (it.rows / rows.max(f64::MIN_POSITIVE)).powi(2);
        let larger = if other.rows > self.rows { other } else { self };
        Self { rows, variance: spread(self) + spread(other), is_ceiling: larger.is_ceiling }
    }

    /// Combines this estimate with `prior`, the planner's estimate, and returns a number of rows.
    ///
    /// The prior is kept if the difference may well be chance. Otherwise the two are averaged in logarithms,
    /// each weighted by the inverse of its variance. `drift` is the share of the tables' rows that has changed
    /// since they were sampled. Where the samples show no row, that share is still taken to join as the prior
    /// says.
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
