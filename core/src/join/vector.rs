//! Arithmetic on vectors with a number for each slot of a key group.

use crate::sample::MAX_VALUES;

/// How many numbers are summed side by side, so that the compiler can use SIMD instructions.
pub(super) const LANES: usize = 16;

/// A vector's length: enough for every slot, rounded up to a multiple of [`LANES`].
pub(super) const LEN: usize = (MAX_VALUES + 1).next_multiple_of(LANES);

/// A number for each slot. The numbers are shares of a table's rows or of a join's, so single precision is
/// ample. [`normalize`] keeps them within its range.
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
    /// Returns Σ a·b, summed in lanes so that it is done with SIMD instructions.
    pub(super) fn dot(a: &[f32], b: &[f32]) -> f64 {
        let mut sums = [0.0; LANES];
        for (a, b) in a.as_chunks::<LANES>().0.iter().zip(b.as_chunks::<LANES>().0) {
            (0..LANES).for_each(|lane| sums[lane] += a[lane] * b[lane]);
        }
        sums.into_iter().map(f64::from).sum()
    }
}

cpu_dispatch! {
    /// Returns Σ a·b·b.
    pub(super) fn weighted_squares(a: &[f32], b: &[f32]) -> f64 {
        let mut sums = [0.0; LANES];
        for (a, b) in a.as_chunks::<LANES>().0.iter().zip(b.as_chunks::<LANES>().0) {
            (0..LANES).for_each(|lane| sums[lane] += a[lane] * b[lane] * b[lane]);
        }
        sums.into_iter().map(f64::from).sum()
    }
}

cpu_dispatch! {
    /// Divides a vector by its largest element, and returns the divisor. No element may be negative. A vector
    /// of zeros is left alone, and gives 1.
    pub(super) fn normalize(vector: &mut [f32]) -> f64 {
        // Floats that aren't negative sort as their bits do, and a maximum of integers compiles to SIMD
        // instructions.
        let largest = f32::from_bits(vector.iter().map(|it| it.to_bits()).max().unwrap_or(0));
        if largest < f32::MIN_POSITIVE {
            return 1.0;
        }
        vector.iter_mut().for_each(|it| *it *= 1.0 / largest);
        largest.into()
    }
}
