//! Weighting a table's sampled rows by the rows that they meet through its other keys.
//!
//! That number is looked up if a row's value for the other key was sure to be chosen, as all are for
//! a small table and the frequent ones are for any. For the other rows, their mean is taken.

use super::filtered::{Filtered, Weights};
use super::vector::{self, Vector};
use crate::sample::Slot;

/// If the mean square of what rows meet is below this, they are taken to meet the same.
const UNEVEN: f64 = 1.05;

/// What a table's rows meet, by the slot of their value, over the mean for all its rows.
pub(super) fn relative(filtered: &Filtered, met: &[f32]) -> Option<Vector> {
    let Weights { inverse, .. } = &*filtered.weights;
    let mut rows = filtered.counts.clone();
    vector::multiply(&mut rows, inverse);
    let uncertain: Vector =
        rows.iter().zip(inverse).map(|(&it, &inverse)| it * f32::from(inverse > 1.0)).collect();
    let all = vector::dot(&filtered.counts, inverse);
    let mean = vector::dot(&rows, met) / all;
    let tail = vector::dot(&uncertain, met) / vector::dot(&uncertain, &[1.0; vector::LEN]);
    let (tail, scale) =
        (if tail.is_finite() { tail / mean } else { 1.0 } as f32, (1.0 / mean) as f32);

    let of_slot = |(&met, &inverse): (&f32, &f32)| if inverse == 1.0 { met * scale } else { tail };
    let relative: Vector = met.iter().zip(inverse).map(of_slot).collect();
    (mean > 0.0 && vector::weighted_squares(&rows, &relative) / all > UNEVEN).then_some(relative)
}

/// How a table's rows are spread over a key's slots, once each is weighted by what it meets through
/// the table's other keys. Over 1/π they sum to 1. Each lookup has the rows' slots for another key,
/// and what is [`relative`] for those.
pub(super) fn shape(filtered: &Filtered, lookups: &[(&[Slot], &[f32])]) -> Vector {
    /// With fewer rows than this that meet anything, the plain counts are the better guide.
    const FEW_ROWS: f64 = 3.0;
    let share_of = |sums: &[f32]| 1.0 / vector::dot(sums, &filtered.weights.inverse).max(1e-30);
    let plain = share_of(&filtered.counts);
    if lookups.is_empty() {
        return filtered.counts.iter().map(|&count| count * plain as f32).collect();
    }
    let (weighted, hits) = filtered.weighted_counts(lookups);
    let trust = hits as f64 / (hits as f64 + FEW_ROWS);
    let [of_weighted, of_plain] =
        [trust * share_of(&weighted), (1.0 - trust) * plain].map(|it| it as f32);
    weighted
        .iter()
        .zip(&filtered.counts)
        .map(|(weighted, count)| weighted * of_weighted + count * of_plain)
        .collect()
}
