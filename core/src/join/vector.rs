//! Arithmetic on vectors with a number for each slot of a key group.

use crate::sample::MAX_VALUES;

pub(super) const LANES: usize = 16;

/// A vector's length: enough for every slot, in whole lanes.
pub(super) const LEN: usize = (MAX_VALUES + 1).next_multiple_of(LANES);

/// The numbers are shares of a table's rows or of a join's, so single precision is ample. Their range
/// is kept in check by [`normalize`].
pub(super) type Vector = Vec<f32>;

pub(super) fn filled(value: f32) -> Vector {
    vec![value; LEN]
}

cpu_dispatch! {
    pub(super) fn multiply(target: &mut [f32], factors: &[f32]) {
        target.iter_mut().zip(factors).for_each(|(target, factor)| *target *= factor);
    }
}

cpu_dispatch! {
    /// Σ a·b, summed in lanes so that it is done with vector instructions.
    pub(super) fn dot(a: &[f32], b: &[f32]) -> f64 {
        let mut sums = [0.0; LANES];
        for (a, b) in a.as_chunks::<LANES>().0.iter().zip(b.as_chunks::<LANES>().0) {
            (0..LANES).for_each(|lane| sums[lane] += a[lane] * b[lane]);
        }
        sums.into_iter().map(f64::from).sum()
    }
}

cpu_dispatch! {
    /// Σ a·b·b.
    pub(super) fn weighted_squares(a: &[f32], b: &[f32]) -> f64 {
        let mut sums = [0.0; LANES];
        for (a, b) in a.as_chunks::<LANES>().0.iter().zip(b.as_chunks::<LANES>().0) {
            (0..LANES).for_each(|lane| sums[lane] += a[lane] * b[lane] * b[lane]);
        }
        sums.into_iter().map(f64::from).sum()
    }
}

cpu_dispatch! {
    /// Divides a vector of numbers that aren't negative by its largest, and returns that.
    pub(super) fn normalize(vector: &mut [f32]) -> f64 {
        // Such numbers are in the order of their bits, and integers compare in vectors.
        let largest = f32::from_bits(vector.iter().map(|it| it.to_bits()).max().unwrap_or(0));
        if largest < f32::MIN_POSITIVE {
            return 1.0;
        }
        vector.iter_mut().for_each(|it| *it *= 1.0 / largest);
        largest.into()
    }
}
