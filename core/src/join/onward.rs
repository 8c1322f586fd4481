//! Weighting a table's sampled rows by the rows that they meet through its other keys.
//!
//! That number is looked up if a row's value for the other key was sure to be chosen, as all are for
//! a small table and the frequent ones are for any. For the other rows, their mean is taken.

use std::rc::Rc;

use super::filtered::{Filtered, Weights};
use super::vector::{self, Vector};
use crate::sample::Slot;

/// If the mean square of what rows meet is below this, they are taken to meet the same.
const UNEVEN: f64 = 1.05;

/// What a table's rows meet through one key, over the mean for all its rows.
#[derive(Debug)]
pub(super) struct Relative {
    by_slot: Vector,
    mean_square: f64,
}

/// That, given what each slot meets. It is `None` if all rows meet much the same.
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

/// A table's rows, once each is weighted by what it meets through the table's other keys.
#[derive(Debug)]
pub(super) struct Shape {
    /// How they are spread over the slots of the key in hand. Over 1/π these sum to 1.
    pub(super) by_slot: Rc<Vector>,
    /// How many times more they meet through all the other keys than if those were independent.
    pub(super) togetherness: f64,
}

/// Each lookup has the rows' slots for another key, and what those meet.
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

    // The more uneven what they meet, the fewer rows the evidence really rests on.
    let expected =
        filtered.held() as f64 / lookups.iter().map(|(_, it)| it.mean_square).product::<f64>();
    let observed = if lookups.len() > 1 { expected * weighted / plain } else { expected };
    Shape {
        by_slot: Rc::new(by_slot),
        togetherness: (observed + PRIOR_ROWS) / (expected + PRIOR_ROWS),
    }
}
