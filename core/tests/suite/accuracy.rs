//! Bias, standard error and coverage against theory.

use fastrand::Rng;
use hyperbit_core::{Algorithm, Bounds, Confidence, Representation, Sketch};

use crate::simulation::{bias_and_error, converted, extend, simulated, sketch_of, trials};

const CONSTANTS: [(Algorithm, f64); 2] = [(Algorithm::Hyperbit, 0.65), (Algorithm::Hll, 1.04)];

struct Outcome {
    bounds: Bounds,
    dense: bool,
}

/// By the law, one fine sketch stands for every shape below it.
fn outcomes(sketch: &Sketch, precisions: &[u8]) -> Vec<Outcome> {
    let shapes = precisions.iter().flat_map(|&p| CONSTANTS.map(|(algorithm, _)| (algorithm, p)));
    shapes
        .map(|(algorithm, p)| converted(sketch, algorithm, p))
        .map(|sketch| Outcome {
            bounds: sketch.bounds(Confidence::DEFAULT),
            dense: sketch.representation() == Representation::Dense,
        })
        .collect()
}

fn check(n: u64, precisions: &[u8], runs: &[&Vec<Outcome>]) {
    let mut failures = Vec::new();
    for i in 0..runs[0].len() {
        let (p, (algorithm, constant)) = (precisions[i / 2], CONSTANTS[i % 2]);
        let outcomes = || runs.iter().map(|run| &run[i]);
        let (bias, error) = bias_and_error(outcomes().map(|o| o.bounds.estimate as f64), n as f64);
        let nominal = constant / f64::from(1 << p).sqrt();
        let covered = outcomes().filter(|o| (o.bounds.lower..=o.bounds.upper).contains(&n)).count();
        let coverage = covered as f64 / runs.len() as f64;
        let dense = outcomes().all(|o| o.dense);

        // Just past the sparse limit, estimates and bounds can't fall below it. That takes away
        // errors on one side only, which leaves some bias and more coverage.
        let limit = f64::from(1 << p) / 4.0;
        let at_floor = dense && n as f64 * (1.0 - 2.0 * nominal) <= limit + 1.0;
        let unbiased = bias.abs() < if dense { error } else { nominal } / 5.0
            || at_floor && bias.abs() < nominal / 3.0;
        let accurate = error <= 1.1 * nominal;
        let honest = coverage >= 0.93 && (coverage <= 0.97 || !dense || at_floor);
        if !(unbiased && (p < 8 || accurate && honest)) {
            failures.push(format!("{algorithm} p={p} n={n}: {bias:.5} {error:.5} {coverage:.3}"));
        }
    }
    assert!(failures.is_empty(), "bias, error, coverage:\n{}", failures.join("\n"));
}

fn check_real_values(counts: &[u64], precisions: &[u8], trial_count: u64) {
    let runs = trials(trial_count, |trial| {
        let (mut sketch, mut added) = (sketch_of(precisions[0], trial, 0..0), 0);
        let step = |&n: &u64| {
            extend(&mut sketch, trial, std::mem::replace(&mut added, n)..n);
            outcomes(&sketch, precisions)
        };
        counts.iter().map(step).collect::<Vec<_>>()
    });
    for (i, &n) in counts.iter().enumerate() {
        check(n, precisions, &runs.iter().map(|run| &run[i]).collect::<Vec<_>>());
    }
}

#[test]
fn small_sets_and_the_change_of_representation() {
    let counts = [1, 2, 10, 64, 66, 100, 256, 258, 600, 1024, 1026, 2500, 10_000, 20_000, 100_000];
    check_real_values(&counts, &[12, 10, 8, 4], 2000);
}

#[test]
fn millions_of_values() {
    check_real_values(&[1_000_000, 10_000_000], &[12, 8], 500);
}

#[test]
fn token_collisions_at_high_precision() {
    check_real_values(&[16_000, 17_000, 65_000, 66_000], &[18, 16], 1000);
}

#[test]
fn simulated_states_up_to_a_quadrillion() {
    for n in [1e9, 1e12, 1e15] {
        let runs = trials(2000, |seed| {
            outcomes(&simulated(10, n, &mut Rng::with_seed(seed)), &[10, 8, 4])
        });
        check(n as u64, &[10, 8, 4], &runs.iter().collect::<Vec<_>>());
    }
}

#[test]
fn a_dense_sketch_averages_under_2520_bytes() {
    // Size varies slightly with where the count falls between powers of two.
    for n in [1e6, 1.2e6, 1.4e6, 1.7e6, 1e12] {
        let sizes =
            trials(100, |seed| simulated(12, n, &mut Rng::with_seed(seed)).to_bytes().len());
        let mean = sizes.iter().sum::<usize>() / sizes.len();
        assert!(mean <= 2520, "{mean} bytes at {n}");
    }
}

#[test]
fn ten_values_take_at_most_48_bytes() {
    let sizes = trials(10_000, |trial| sketch_of(12, trial, 0..10).to_bytes().len());
    assert!(sizes.iter().all(|&size| size <= 48));
}

#[test]
fn intervals_widen_with_confidence() {
    let sketch = sketch_of(12, 0, 0..1_000_000);
    let width = |level| {
        let bounds = sketch.bounds(Confidence::new(level).unwrap());
        (bounds.upper as f64 / bounds.lower as f64).ln()
    };
    // The normal quantiles of 99 % and 90 %.
    assert!((width(0.99) / width(0.90) - 2.5758 / 1.6449).abs() < 0.001);
    for level in [0.0, 1.0, -0.5, f64::NAN] {
        assert!(Confidence::new(level).is_err());
    }
}

#[test]
fn a_count_never_falls_as_values_are_added() {
    for (p, trial_count) in [(4, 200), (8, 100), (12, 20), (18, 4)] {
        let limit = 1u64 << (p - 2);
        for (trial, (algorithm, _)) in (0..trial_count).flat_map(|t| CONSTANTS.map(|it| (t, it))) {
            let mut sketch = converted(&sketch_of(p, trial, 0..limit - 2), algorithm, p);
            let mut before = sketch.cardinality();
            for i in limit - 2..limit + 100 {
                extend(&mut sketch, trial, i..i + 1);
                let bounds = sketch.bounds(Confidence::DEFAULT);
                assert!(bounds.estimate >= before, "{algorithm} p={p} trial={trial} n={}", i + 1);
                assert!(sketch.representation() == Representation::Sparse || bounds.lower > limit);
                before = bounds.estimate;
            }
        }
    }
}
