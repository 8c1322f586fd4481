//! The intersection of three or more dense sketches, taken level by level.
//!
//! Each level is a sample of the values, and the same sample for every sketch. Its unset bits give
//! the size of every union, and inclusion–exclusion gives the intersection. Within one level the
//! unions' errors mostly cancel, which those of whole sketches' cardinalities do not. The levels'
//! answers are then averaged, each weighted by the inverse of its variance.

use allocator_api2::alloc::Global;

use super::edge;
use super::patterns::{self, Level, Sum, over_subsets, over_supersets};
use super::regions::{Regions, within};
use crate::state::State;
use crate::{Bounds, Confidence, Precision, Summary};

/// A level is left out if fewer substreams than this are expected to be empty in every sketch.
const FEWEST_EMPTY: f64 = 2.0;

/// The evidence for the intersection of three or more dense sketches.
#[derive(Clone, Debug)]
pub(super) struct ByLevel {
    readings: Vec<Reading>,
    regions: Regions,
    smallest: Summary,
    /// The cardinality of the smallest set.
    size: f64,
}

/// The estimates from one level alone. `rate` and `trials` are as in [`Level`].
#[derive(Clone, Debug)]
struct Reading {
    rate: f64,
    trials: f64,
    /// The estimated size of the intersection.
    shared: f64,
    /// The estimated size of the smallest set.
    smallest: f64,
}

impl ByLevel {
    /// Compares dense states of one shape. `states` and their `summaries` must be in rising order of
    /// cardinality.
    pub(super) fn of(
        precision: Precision,
        states: &[State<Global>],
        summaries: &[Summary],
    ) -> Self {
        let sizes: Vec<f64> = summaries.iter().map(|it| it.cardinality() as f64).collect();
        let levels = patterns::levels(precision, states);
        let regions = Regions::fit(&sizes, &levels);
        let union = regions.reach()[0];
        let has_room = |level: &&Level| level.trials * (-union * level.rate).exp() >= FEWEST_EMPTY;
        let readings = levels.iter().filter(has_room).map(Reading::of).collect();
        Self { readings, regions, smallest: summaries[0].clone(), size: sizes[0] }
    }

    /// Estimates the intersection. The levels' weights depend on its size, so this searches for the count that
    /// equals the levels' average under that count's own weights.
    pub(super) fn estimate(&self) -> u64 {
        let shared = edge(0.0, self.size, |shared| self.test(shared).0 >= -1e-9 * self.size);
        (shared.round() as u64).min(self.smallest.cardinality())
    }

    /// Returns a score interval, as for two sketches. It holds each count from which the levels' average is
    /// within z standard errors, taking the standard error at that count.
    pub(super) fn bounds(&self, estimate: u64, confidence: Confidence) -> Bounds {
        let most = self.smallest.bounds(confidence).upper as f64;
        let (z, own_error) = (confidence.normal_quantile(), self.smallest.standard_error());
        let plausible = |count: f64| {
            let shared = count.min(self.size);
            let (excess, variance) = self.test(shared);
            // The levels' variances treat the regions' sizes as Poisson variables. The sets are fixed, so that
            // part of the variance is taken out.
            let variance = (variance - self.poisson_variance(shared)).max(0.0);
            let error = (variance + (shared * own_error).powi(2)).sqrt();
            (excess - (count - shared)).abs() <= z * error
        };
        let [lower, upper] = [0.0, most].map(|limit| edge(estimate as f64, limit, plausible));
        Bounds::around(estimate, lower.round(), upper.round().min(most))
    }

    /// Returns the number of values by which the levels' weighted average exceeds `shared`, and the variance
    /// that this excess would have if `shared` were the truth.
    ///
    /// Each level estimates only the intersection's share of the smallest set. That set's own cardinality is
    /// more accurate than any level's, and a subset then comes out as wholly shared.
    fn test(&self, shared: f64) -> (f64, f64) {
        // A level's variance can be zero if nothing or everything is shared, so the weights are taken just
        // inside those limits.
        let margin = (self.size * 1e-6).max(0.25);
        let inside = shared.clamp(margin, self.size - margin);
        let reach = self.regions.supposing(self.size, inside).reach();
        let (mut excess, mut sampled, mut weights) = (0.0, 0.0, 0.0);
        for reading in &self.readings {
            // A level's variance can't be less than if its sample of the values were known exactly.
            let least = self.poisson_variance(inside) / (reading.trials * reading.rate);
            let weight = 1.0 / reading.variance(&reach, inside / self.size).max(least);
            excess += weight * (reading.shared - shared / self.size * reading.smallest);
            sampled += weight * reading.smallest;
            weights += weight;
        }
        if weights == 0.0 {
            return (0.0, f64::INFINITY);
        }
        // Beside far larger sets, less than one of a small set's values may be expected in the
        // sample. If more turn up, the excess varies more.
        (excess / weights, (sampled / weights / self.size).max(1.0) / weights)
    }

    fn poisson_variance(&self, shared: f64) -> f64 {
        shared * (1.0 - shared / self.size)
    }
}

impl Reading {
    fn of(level: &Level) -> Self {
        // Estimate the union of the sketches outside each subset, by linear counting. Adding 0.5 removes the
        // logarithm's bias.
        let unions: Vec<f64> = over_subsets(Sum::Plain, level.counts.clone())
            .iter()
            .map(|empty| ((level.trials + 0.5) / (empty + 0.5)).ln() / level.rate)
            .collect();
        let all = unions.len() - 1;
        let shared = (0..all).map(|subset| sign(all - subset) * unions[subset]).sum();
        Self { rate: level.rate, trials: level.trials, shared, smallest: unions[all - 1] }
    }

    /// Returns the variance of `shared − share × smallest`, by the delta method.
    fn variance(&self, reach: &[f64], share: f64) -> f64 {
        let within = within(reach, self.rate);
        let all = within.len() - 1;
        let mut influence: Vec<f64> = (0..=all).map(|i| sign(all - i) / within[i]).collect();
        influence[all - 1] -= share / within[all - 1];
        // This constant term makes the mean influence zero.
        influence[all] += share;
        let influence = over_supersets(Sum::Plain, influence);
        let exactly = over_subsets(Sum::Alternating, within);
        let squares = exactly.iter().zip(influence).map(|(p, it)| p.max(0.0) * it * it);
        squares.sum::<f64>() / (self.trials * self.rate * self.rate)
    }
}

/// Returns the sign that a subset's union has in inclusion–exclusion.
fn sign(subset: usize) -> f64 {
    if subset.count_ones() % 2 == 1 { 1.0 } else { -1.0 }
}
