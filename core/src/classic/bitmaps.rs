//! Flajolet and Martin's estimators, which look at the lowest level that has not been seen.

use allocator_api2::alloc::Global;

use crate::state::Arrays;

/// Flajolet and Martin's φ: 2^R is close to φ times the number of values.
const PHI: f64 = 0.77351;

/// Returns 2^R / φ, with R the lowest zero bit of one bitmap for the whole stream.
pub(super) fn fm(arrays: &Arrays<Global>) -> f64 {
    let precision = arrays.precision();
    let mut bitmap = 0u128;
    for substream in 0..precision.substreams() {
        for level in (0..arrays.ceiling()).filter(|&level| arrays.get(substream, level)) {
            bitmap |= 1 << precision.join(substream, level).trailing_zeros();
            // Outside substream 0, the hash's trailing zeros end within the substream's bits, so every level
            // gives the same bit.
            if substream != 0 {
                break;
            }
        }
    }
    f64::from(bitmap.trailing_ones()).exp2() / PHI
}

/// Returns M · 2^(mean R) / φ, with R the lowest unset level of each substream.
pub(super) fn pcsa(arrays: &Arrays<Global>) -> f64 {
    let m = arrays.precision().substreams();
    let lowest_unset = |substream| {
        arrays.floor()
            + (arrays.floor()..).take_while(|&level| arrays.get(substream, level)).count()
    };
    let mean = (0..m).map(lowest_unset).sum::<usize>() as f64 / m as f64;
    m as f64 * mean.exp2() / PHI
}
