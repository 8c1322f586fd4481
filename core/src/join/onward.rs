//! Weighting a table's sampled rows by their fan-out through the table's other keys.
//!
//! A row's fan-out is looked up if its value for the other key was certain to be chosen (π = 1). That holds for
//! every value of a small table, and for the frequent values of any table. The remaining rows are given the
//! mean fan-out of such rows.

use std::rc::Rc;

use super::filtered::{Filtered, Weights};
use super::vector::{self, Vector};
use crate::sample::Slot;

/// If the mean square of the rows' relative fan-outs is below this, all rows are taken to have the same
/// fan-out.
const UNEVEN: f64 = 1.05;

/// The fan-out of a table's rows through one key, divided by the mean fan-out of all its passing rows.
#[derive(Debug)]
pub(super) struct Relative {
    /// The relative fan-out of a row in each slot. All slots with π < 1 share one figure, as does `UNSAMPLED`.
    by_slot: Vector,
    /// The mean over the rows of the square of their relative fan-out. It is 1 if they all have the same.
    mean_square: f64,
}

/// Returns each slot's fan-out, given in `met`, divided by the table's mean, or `None` if that is nearly
/// uniform.
pub(super) fn relative(filtered: &Filtered, met: &[f32]) -> Option<Relative> {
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
    let by_slot: Vector = met.iter().zip(inverse).map(of_slot).collect();
    let mean_square = vector::weighted_squares(&rows, &by_slot) / all;
    (mean > 0.0 && mean_square > UNEVEN).then_some(Relative { by_slot, mean_square })
}

/// The distribution of a table's rows over one key, once each row is weighted by its fan-out through the
/// table's other keys.
#[derive(Debug)]
pub(super) struct Shape {
    /// The share of the weighted rows that has each slot's value. The shares, each divided by its π, sum to 1.
    pub(super) by_slot: Rc<Vector>,
    /// The correlation between the other keys: the factor by which the rows' combined fan-out exceeds what it
    /// would be if those keys were independent.
    pub(super) togetherness: f64,
}

/// Weights a table's passing rows by their fan-outs through other keys. There is one lookup for each other key,
/// which holds each sampled row's slot for that key, and the relative fan-out of each slot.
pub(super) fn shape(filtered: &Filtered, lookups: &[(&[Slot], &Relative)]) -> Shape {
    /// The assumption of independence counts for as much as this many sampled rows.
    const PRIOR_ROWS: f64 = 3.0;
    let total = |sums: &[f32]| vector::dot(sums, &filtered.weights.inverse).max(1e-30);
    let plain = total(&filtered.counts);
    if lookups.is_empty() {
        let by_slot = filtered.counts.iter().map(|&count| count * (1.0 / plain) as f32).collect();
        return Shape { by_slot: Rc::new(by_slot), togetherness: 1.0 };
    }
    let (counts, hits) =
        filtered.weighted_counts(lookups.iter().map(|(slots, it)| (*slots, &it.by_slot[..])));
    let (weighted, trust) = (total(&counts), hits as f64 / (hits as f64 + PRIOR_ROWS));
    let [of_weighted, of_plain] = [trust / weighted, (1.0 - trust) / plain].map(|it| it as f32);
    let by_slot =
        counts.iter().zip(&filtered.counts).map(|(a, b)| a * of_weighted + b * of_plain).collect();

    // The more uneven the fan-outs, the fewer rows the evidence really rests on.
    let expected =
        filtered.held() as f64 / lookups.iter().map(|(_, it)| it.mean_square).product::<f64>();
    let observed = if lookups.len() > 1 { expected * weighted / plain } else { expected };
    Shape {
        by_slot: Rc::new(by_slot),
        togetherness: (observed + PRIOR_ROWS) / (expected + PRIOR_ROWS),
    }
}
