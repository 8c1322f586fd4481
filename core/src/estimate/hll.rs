//! Ertl's table-free estimator for `hll` sketches ("New cardinality estimation algorithms for
//! HyperLogLog sketches", 2017).

use std::f64::consts::LN_2;

use crate::Precision;
use crate::state::Counts;

pub(super) fn estimate(precision: Precision, counts: &Counts) -> f64 {
    let m = precision.substreams() as f64;
    let share = |value: usize| f64::from(counts[value]) / m;
    if share(0) == 1.0 {
        return 0.0;
    }
    // The mean of 2^−register, with σ and τ standing in for what the registers at either end
    // would have held, had their range gone on.
    let top = precision.levels();
    let inner = (1..top).rfold(tau(1.0 - share(top)), |sum, value| (sum + share(value)) / 2.0);
    let mean = inner + sigma(share(0));
    // The relative bias of order 1/M runs from linear counting's 1/2, when most registers are
    // empty, to HyperLogLog's 3 ln 2 − 1.
    let bias = share(0) * 0.5 + (1.0 - share(0)) * (3.0 * LN_2 - 1.0);
    m / (2.0 * LN_2 * mean) / (1.0 + bias / m)
}

/// Returns one register's Fisher information on ln λ, where λ is `load`, the mean number of values in a
/// substream. It tends to 1/1.037².
pub(super) fn information(precision: Precision, load: f64) -> f64 {
    // Reading a substream from the top, a level's bit is seen only if all above it are unset.
    let (mut above, mut sum) = (0.0_f64, 0.0);
    for level in (0..precision.levels()).rev() {
        let x = load * precision.level_probability(level);
        sum += (-above).exp() * x * x / x.exp_m1();
        above += x;
    }
    sum
}

/// Returns Ertl's σ(x) = x + Σ x^(2^k) 2^(k−1), over k ≥ 1.
fn sigma(x: f64) -> f64 {
    let (mut power, mut weight, mut sum) = (x, 1.0, x);
    while power * weight > sum * f64::EPSILON {
        power *= power;
        sum += power * weight;
        weight *= 2.0;
    }
    sum
}

/// Returns Ertl's τ(x) = (1 − x − Σ (1 − x^(2^−k))² 2^−k) / 3, over k ≥ 1.
fn tau(x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let (mut root, mut weight, mut sum) = (x, 1.0, 1.0 - x);
    for _ in 0..30 {
        root = root.sqrt();
        weight /= 2.0;
        sum -= (1.0 - root).powi(2) * weight;
    }
    sum / 3.0
}
