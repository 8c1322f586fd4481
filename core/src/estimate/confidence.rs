//! Confidence levels, and the quantiles that go with them.

use crate::Error;

/// The probability that an interval holds the truth: above 0 and below 1.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Confidence(f64);

impl Confidence {
    /// 95 %.
    pub const DEFAULT: Self = Self(0.95);

    /// Checks that `level` is above 0 and below 1.
    pub fn new(level: f64) -> Result<Self, Error> {
        if level > 0.0 && level < 1.0 { Ok(Self(level)) } else { Err(Error::Confidence(level)) }
    }

    /// Returns the z for which a standard normal variable lies between −z and z with this probability.
    pub(crate) fn normal_quantile(self) -> f64 {
        let (mut low, mut high) = (0.0_f64, 10.0);
        for _ in 0..40 {
            let z = low.midpoint(high);
            if libm::erfc(z / std::f64::consts::SQRT_2) > 1.0 - self.0 { low = z } else { high = z }
        }
        high
    }

    /// Returns the central range in which a Poisson variable lies with at least this probability. The mean must
    /// be small, as that of token collisions is.
    pub(crate) fn poisson_range(self, mean: f64) -> (f64, f64) {
        let tail = (1.0 - self.0) / 2.0;
        let mut term = (-mean).exp();
        let (mut cumulative, mut fewest, mut most) = (term, 0.0, 0.0);
        // Rounding can keep the sum short of an extreme level, so stop when it no longer grows.
        while cumulative < 1.0 - tail && term > cumulative * f64::EPSILON {
            most += 1.0;
            if cumulative <= tail {
                fewest = most;
            }
            term *= mean / most;
            cumulative += term;
        }
        (fewest, most)
    }
}
