//! Sedgewick's counters against plain transcriptions of their descriptions.

use std::collections::HashSet;

use fastrand::Rng;
use hyperbit_core::Precision;
use hyperbit_core::stream::{HyperBit, HyperBitBit};

use crate::simulation::{bias_and_error, trials};

fn hashes(seed: u64, n: usize) -> impl Iterator<Item = u64> + Clone {
    let mut rng = Rng::with_seed(seed);
    (0..n).map(move |_| rng.u64(..))
}

fn hyperbit(hashes: impl Iterator<Item = u64>) -> f64 {
    let mut counter = HyperBit::new(Precision::constant(10));
    hashes.for_each(|hash| counter.add_hash(hash));
    counter.estimate()
}

#[test]
fn hyperbit_follows_its_description() {
    for n in [2_000, 30_000, 500_000] {
        let (mut t, mut set) = (0, HashSet::new());
        for hash in hashes(1, n) {
            if (hash >> 10).trailing_zeros() > t {
                set.insert(hash % 1024);
            }
            if set.len() == 512 {
                t += 1;
                set.clear();
            }
        }
        let beta = 1.0 - set.len() as f64 / 1024.0;
        let formula = 1024.0 * f64::from(1 << t) * (3.0 * (1.0 + beta) / (2.0 * beta * beta)).ln();
        assert!((hyperbit(hashes(1, n)) + 1024.0 * 3f64.ln() - formula).abs() < 1e-6);
    }
}

#[test]
fn hyperbit_is_unbiased_until_it_first_forgets() {
    assert_eq!(hyperbit(hashes(0, 0)), 0.0);
    for n in [20, 1000] {
        let (bias, _) = bias_and_error(trials(1000, |seed| hyperbit(hashes(seed, n))), n as f64);
        assert!(bias.abs() < 0.02, "{n}: {bias}");
    }
}

#[test]
fn hyperbit_counts_repeats_again() {
    let once = hashes(1, 200_000);
    // By its phases, the formula gives ln 3 / 2 ln 2 = 79 % of a stream without repeats.
    assert!((0.72..0.86).contains(&(hyperbit(once.clone()) / 200_000.0)));
    assert!(hyperbit(once.cycle().take(1_000_000)) > 250_000.0);
}

#[test]
fn hyperbitbit_follows_its_description() {
    let mut counter = HyperBitBit::default();
    let (mut t, mut first, mut second) = (5, HashSet::new(), HashSet::new());
    for hash in hashes(1, 300_000) {
        counter.add_hash(hash);
        let level = (hash >> 6).trailing_zeros();
        if level > t {
            first.insert(hash % 64);
        }
        if level > t + 1 {
            second.insert(hash % 64);
        }
        if first.len() == 32 {
            first = std::mem::take(&mut second);
            t += 1;
        }
        assert_eq!(counter.estimate(), (f64::from(t) + 5.4 + first.len() as f64 / 32.0).exp2());
    }
    assert!(t > 8);
}

#[test]
fn hyperbit_never_falls() {
    let (mut counter, mut before) = (HyperBit::new(Precision::constant(10)), 0.0);
    for hash in hashes(1, 20_000) {
        counter.add_hash(hash);
        assert!(counter.estimate() >= before);
        before = counter.estimate();
    }
}
