//! The estimators that need only the highest level of each substream.

use std::f64::consts::LN_2;

use super::calibration::Calibration;
use crate::Precision;
use crate::state::Counts;

/// How many registers have each value.
pub(super) struct Histogram {
    pub(super) precision: Precision,
    pub(super) counts: Counts,
}

impl Histogram {
    /// Returns M · 2^T · ln(1/β), with β the share of substreams that have seen no level of T or more, and T
    /// chosen to bring β nearest to 0.2, where the error is least.
    pub(super) fn hyperbit_t(&self) -> f64 {
        let m = self.m();
        let loads = self.bins().scan(0.0, |below, (level, count)| {
            *below += count;
            Some((level, (m / *below).ln()))
        });
        let distance = |load: f64| (load / 5f64.ln()).ln().abs();
        // If all registers are equal, no T gives a β strictly between 0 and 1, so LogLog is used instead.
        loads
            .filter(|&(_, load)| load > 0.0 && load.is_finite())
            .min_by(|a, b| distance(a.1).total_cmp(&distance(b.1)))
            .map_or_else(|| self.loglog(), |(level, load)| m * level.exp2() * load)
    }

    /// Returns M · ln(M / V), with V the number of empty substreams, or `None` if there are none.
    pub(super) fn linear(&self) -> Option<f64> {
        (self.counts[0] > 0).then(|| self.m() * (self.m() / f64::from(self.counts[0])).ln())
    }

    /// Returns α_M · M · 2^(mean register), where α_M tends to 0.39701.
    pub(super) fn loglog(&self) -> f64 {
        let m = self.m();
        let alpha = (libm::tgamma(-1.0 / m) * -(LN_2 / m).exp_m1() / LN_2).powf(-m);
        alpha * m * self.mean_of_lowest(m).exp2()
    }

    /// Returns LogLog's estimate over the lowest 70 % of the registers, with SuperLogLog's own constant.
    pub(super) fn superloglog(&self) -> f64 {
        let kept = (0.7 * self.m()).floor();
        Calibration::of(self.precision).superloglog * self.m() * self.mean_of_lowest(kept).exp2()
    }

    /// Returns HyperLogLog's raw estimate, with linear counting for small sets and a correction for the
    /// collisions of 64-bit hashes in vast ones.
    pub(super) fn hyperloglog(&self) -> f64 {
        const HASHES: f64 = u64::MAX as f64;
        let raw = self.raw_hyperloglog();
        match self.linear() {
            Some(linear) if raw <= 2.5 * self.m() => linear,
            _ if raw <= HASHES / 30.0 => raw,
            _ => (-HASHES * (-(raw / HASHES).min(1.0)).ln_1p()).min(HASHES),
        }
    }

    /// Returns HyperLogLog's raw estimate less its measured bias, or linear counting's where that was measured
    /// to be better.
    pub(super) fn hll_plus_plus(&self) -> f64 {
        let (m, calibration) = (self.m(), Calibration::of(self.precision));
        let raw = self.raw_hyperloglog();
        match self.linear() {
            Some(linear) if linear <= calibration.linear_threshold * m => linear,
            _ if raw <= 5.0 * m => raw - m * calibration.bias(raw / m),
            _ => raw,
        }
    }

    /// Returns HyperLogLog's raw estimate, α_M · M² / Σ 2^−register.
    fn raw_hyperloglog(&self) -> f64 {
        let m = self.m();
        let alpha = match self.precision.get() {
            4 => 0.673,
            5 => 0.697,
            6 => 0.709,
            _ => 0.7213 / (1.0 + 1.079 / m),
        };
        alpha * m * m / self.bins().map(|(value, count)| count * (-value).exp2()).sum::<f64>()
    }

    fn mean_of_lowest(&self, kept: f64) -> f64 {
        let (mut left, mut sum) = (kept, 0.0);
        for (value, count) in self.bins() {
            sum += value * count.min(left);
            left -= count.min(left);
        }
        sum / kept
    }

    fn m(&self) -> f64 {
        self.precision.substreams() as f64
    }

    fn bins(&self) -> impl Iterator<Item = (f64, f64)> {
        (0u32..).zip(self.counts).map(|(value, count)| (f64::from(value), f64::from(count)))
    }
}
