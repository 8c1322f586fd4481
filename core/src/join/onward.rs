//! Weighting a table's sampled rows by the rows that they meet through its other keys.
//!
//! That number is looked up if a row's value for the other key was sure to be chosen, as all are for
//! a small table and the frequent ones are for any. For the other rows, their mean is taken.

use super::filtered::Filtered;
use super::vector::{self, Vector};
use crate::sample::Slot;

/// What a table's rows meet, by the slot of their value, over the mean for all its rows.
pub(super) fn relative(filtered: &Filtered, met: &[f32]) -> Option<Vector> {
    let mut rows = filtered.counts.clone();
    vector::multiply(&mut rows, &filtered.weights.inverse);
    let all = vector::dot(&rows, &vector::filled(1.0));
    let mean = vector::dot(&rows, met) / all;
    let uncertain: Vector = rows
        .iter()
        .zip(&filtered.weights.inverse)
        .map(|(&it, &inverse)| if inverse > 1.0 { it } else { 0.0 })
        .collect();
    let tail = vector::dot(&uncertain, met) / vector::dot(&uncertain, &vector::filled(1.0));
    let tail = if tail.is_finite() { tail } else { mean };

    let of_slot = |(&met, &inverse): (&f32, &f32)| {
        (if inverse == 1.0 { met.into() } else { tail } / mean) as f32
    };
    let relative: Vector = met.iter().zip(&filtered.weights.inverse).map(of_slot).collect();
    (mean > 0.0 && vector::weighted_squares(&rows, &relative) / all > 1.01).then_some(relative)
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
        return filtered.counts.iter().map(|&count| (f64::from(count) * plain) as f32).collect();
    }
    let mut hits = 0;
    let weighted = filtered.sum_by_slot(|row| {
        let factor =
            lookups.iter().map(|(slots, relative)| relative[usize::from(slots[row])]).product();
        hits += u32::from(factor > 0.0);
        factor
    });
    let trust = f64::from(hits) / (f64::from(hits) + FEW_ROWS);
    let (of_weighted, of_plain) = (trust * share_of(&weighted), (1.0 - trust) * plain);
    let mix = |(&weighted, &count): (&f32, &f32)| {
        (f64::from(weighted) * of_weighted + f64::from(count) * of_plain) as f32
    };
    weighted.iter().zip(&filtered.counts).map(mix).collect()
}
