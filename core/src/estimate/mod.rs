//! Estimates and intervals. `docs/algorithms.md` derives the formulas.

mod confidence;
mod hll;
mod hyperbit;
pub(crate) mod sparse;

pub use confidence::Confidence;

use crate::state::Counts;
use crate::{HashScheme, Precision, Shape};

/// The number of possible hashes, which is the estimate for a saturated sketch.
const MAX_ESTIMATE: f64 = u64::MAX as f64;

/// An estimated count and an interval around it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    /// The lower bound, which is at most the estimate.
    pub lower: u64,
    /// The estimate.
    pub estimate: u64,
    /// The upper bound, which is at least the estimate.
    pub upper: u64,
}

impl Bounds {
    /// Returns the interval of whole numbers from `lower` to `upper`, widened if need be to hold the estimate.
    pub(crate) fn around(estimate: u64, lower: f64, upper: f64) -> Self {
        Self {
            lower: (lower.ceil() as u64).min(estimate),
            estimate,
            upper: (upper.floor() as u64).max(estimate),
        }
    }
}

/// The few counts that an estimate depends on, from a sketch in memory or a stored one.
#[derive(Clone, Debug)]
pub struct Summary(Kind);

#[derive(Clone, Debug)]
enum Kind {
    Tokens(usize),
    /// The number of set bits in each level's array.
    Arrays(Shape, Counts),
    /// The number of registers with each value.
    Registers(Shape, Counts),
}

impl Summary {
    pub(crate) fn of_tokens(len: usize) -> Self {
        Self(Kind::Tokens(len))
    }

    pub(crate) fn of_arrays(shape: Shape, counts: Counts) -> Self {
        Self(Kind::Arrays(shape, counts))
    }

    pub(crate) fn of_registers(shape: Shape, counts: Counts) -> Self {
        let mut clamped = counts.map(|_| 0);
        for (value, count) in (0..).zip(counts) {
            clamped[usize::from(shape.for_estimators(value))] += count;
        }
        Self(Kind::Registers(shape, clamped))
    }

    /// Returns how many tokens, bits or registers are set.
    pub(crate) fn marks(&self) -> usize {
        match &self.0 {
            Kind::Tokens(len) => *len,
            Kind::Arrays(_, counts) => counts.iter().sum::<u32>() as usize,
            Kind::Registers(_, counts) => counts[1..].iter().sum::<u32>() as usize,
        }
    }

    /// Returns the estimated number of distinct values, before rounding.
    pub fn estimate(&self) -> f64 {
        let estimate = match &self.0 {
            Kind::Tokens(len) => sparse::estimate(*len),
            Kind::Arrays(shape, counts) => hyperbit::estimate(shape.precision(), counts),
            Kind::Registers(shape, counts) => hll::estimate(shape.precision(), counts),
        };
        estimate.max(sparse::estimate(self.fewest_values())).min(MAX_ESTIMATE)
    }

    /// Returns the estimated number of distinct values.
    pub fn cardinality(&self) -> u64 {
        self.estimate().round() as u64
    }

    /// Returns the standard error of the estimate, as a share of the estimate.
    pub fn standard_error(&self) -> f64 {
        self.standard_error_at(self.estimate())
    }

    /// Returns an interval that holds the true number of distinct values with the given confidence.
    pub fn bounds(&self, confidence: Confidence) -> Bounds {
        let estimate = self.estimate();
        let (lower, upper) = if let Kind::Tokens(len) = self.0 {
            let (fewest, most) = confidence.poisson_range(sparse::collisions(len));
            (len as f64 + fewest, len as f64 + most)
        } else {
            // The error is relative, so it is the logarithm that is close to normal.
            let factor = (confidence.normal_quantile() * self.standard_error_at(estimate)).exp();
            ((estimate / factor).max(self.fewest_values() as f64), estimate * factor)
        };
        Bounds::around(estimate.round() as u64, lower, upper)
    }

    /// Returns how many values the set is certain to have.
    ///
    /// A sketch of the native hash scheme turns dense only by outgrowing its limit of tokens. Unions only add
    /// values, and a lower precision has a lower limit, so every such dense sketch is past its limit. An import
    /// from another library can be dense with a single value, and nothing in its bytes says so.
    fn fewest_values(&self) -> usize {
        match self.0 {
            Kind::Tokens(len) => len,
            Kind::Arrays(shape, _) | Kind::Registers(shape, _) => match shape.scheme() {
                HashScheme::Xxh3 => shape.token_limit() + 1,
                HashScheme::Murmur3 | HashScheme::DataSketches => 0,
            },
        }
    }

    fn standard_error_at(&self, n: f64) -> f64 {
        if n == 0.0 {
            return 0.0;
        }
        let (precision, information): (_, fn(Precision, f64) -> f64) = match self.0 {
            Kind::Tokens(len) => return sparse::collisions(len).sqrt() / n,
            Kind::Arrays(shape, _) => (shape.precision(), hyperbit::information),
            Kind::Registers(shape, _) => (shape.precision(), hll::information),
        };
        // The Fisher bound treats the number of values as a Poisson variable. The set is fixed, so that
        // variable's own relative variance, 1/n, is taken out.
        let m = precision.substreams() as f64;
        (1.0 / (m * information(precision, n / m)) - 1.0 / n).max(0.0).sqrt()
    }
}
