//! Maximum likelihood for `hyperbit` sketches.
//!
//! The *load* λ is the mean number of values in a substream, q_t is the probability that a hash has level t,
//! and c_t is the number of set bits in that level's array. A bit of level t is set with probability 1 − e^(−λ
//! q_t), independently of the others.

use crate::Precision;
use crate::state::Counts;

pub(super) fn estimate(precision: Precision, counts: &Counts) -> f64 {
    let m = precision.substreams() as f64;
    let load = most_likely_load(precision, counts);
    if load == 0.0 || load.is_infinite() {
        return load;
    }
    // The relative bias of order 1/M (Cox and Snell, 1968), which tends to 0.308/M.
    let (second, third) = moments(precision, load);
    m * load / (1.0 + third / (2.0 * m * second * second))
}

/// Returns one substream's Fisher information on ln λ. It tends to ζ(2)/ln 2 = 1/0.649².
pub(super) fn information(precision: Precision, load: f64) -> f64 {
    moments(precision, load).0
}

/// Solves Σ c_t q_t / (e^(λ q_t) − 1) = Σ (M − c_t) q_t for λ.
fn most_likely_load(precision: Precision, counts: &Counts) -> f64 {
    let m = precision.substreams() as f64;
    let (mut set, mut unset_weight) = (0.0, 0.0);
    for (level, &count) in counts[..precision.levels()].iter().enumerate() {
        set += f64::from(count);
        unset_weight += (m - f64::from(count)) * precision.level_probability(level);
    }
    if set == 0.0 || unset_weight == 0.0 {
        return set / unset_weight;
    }
    let ceiling = counts.iter().rposition(|&count| count > 0).map_or(0, |level| level + 1);

    // Times λ, the equation is Σ c_t h(λ q_t) − λ · unset_weight = 0 with h(x) = x/(e^x − 1).
    // That is convex and falling, so Newton's method rises to the root from λ = 0, which is
    // where this first step comes from.
    let mut load = set / (unset_weight + (m - unset_weight) / 2.0);
    for _ in 0..100 {
        let (mut value, mut slope) = (-load * unset_weight, -load * unset_weight);
        for (level, x, growth) in rates(precision, load, ceiling) {
            let h = x / growth;
            value += f64::from(counts[level]) * h;
            slope += f64::from(counts[level]) * h * (1.0 - x - h);
        }
        let step = -value / slope;
        load *= 1.0 + step;
        if step < 1e-7 {
            break;
        }
    }
    load
}

/// Returns Σ x²/(e^x − 1) and Σ x³/(e^x − 1) over the levels, with x = λ q_t.
fn moments(precision: Precision, load: f64) -> (f64, f64) {
    rates(precision, load, precision.levels())
        .fold((0.0, 0.0), |(second, third), (_, x, growth)| {
            (second + x * x / growth, third + x * x * x / growth)
        })
}

/// Yields (t, x, e^x − 1) with x = λ q_t, for each level t from just below `ceiling` downward, until e^x is
/// about to overflow. x doubles from one level to the next, so one exponential serves them all.
fn rates(
    precision: Precision,
    load: f64,
    ceiling: usize,
) -> impl Iterator<Item = (usize, f64, f64)> {
    let mut x = load * precision.level_probability(ceiling - 1);
    let mut growth = libm::expm1(x);
    (0..ceiling).rev().map_while(move |level| {
        let rate = (x < 700.0).then_some((level, x, growth));
        if level + 1 < precision.levels() {
            (x, growth) = (2.0 * x, growth * (growth + 2.0));
        }
        rate
    })
}
