//! Intersections against the truth and the Fisher bound.

use hyperbit_core::{Algorithm, Bounds, Confidence, Overlap};

use crate::law::ALGORITHMS;
use crate::simulation::{bias_and_error, converted, sketch_of, trials};

/// For each algorithm, the intersection's bounds in each trial.
fn measure(p: u8, [only_a, only_b, both]: [u64; 3], count: u64) -> [Vec<Bounds>; 2] {
    let runs = trials(count, |trial| {
        let a = sketch_of(p, trial, 0..only_a + both);
        let b = sketch_of(p, trial, only_a..only_a + both + only_b);
        ALGORITHMS.map(|algorithm| {
            let (a, b) = (converted(&a, algorithm, p), converted(&b, algorithm, p));
            let overlap = Overlap::of(&a, &b).unwrap();
            assert!(overlap.intersection() <= a.cardinality().min(b.cardinality()));
            assert_eq!(overlap.intersection() + overlap.difference(), a.cardinality());
            overlap.intersection_bounds(Confidence::DEFAULT)
        })
    });
    [0, 1].map(|i| runs.iter().map(|run| run[i]).collect())
}

pub fn coverage(runs: &[Bounds], truth: u64) -> f64 {
    runs.iter().filter(|run| (run.lower..=run.upper).contains(&truth)).count() as f64
        / runs.len() as f64
}

#[test]
fn error_is_near_the_fisher_bound() {
    for (p, parts, fisher) in [
        (12, [500_000, 500_000, 500_000], 0.017),
        (12, [900_000, 900_000, 100_000], 0.083),
        (12, [495_000, 495_000, 5_000], 0.64),
        (16, [495_000, 495_000, 5_000], 0.16),
    ] {
        let runs = measure(p, parts, 500);
        let [hyperbit, hll] = runs.each_ref().map(|runs| {
            bias_and_error(runs.iter().map(|run| run.estimate as f64), parts[2] as f64).1
        });
        println!("p={p} {parts:?}: hyperbit {hyperbit:.3}, hll {hll:.3}, Fisher {fisher}");
        assert!(hyperbit <= 1.15 * fisher);
        // Registers hold less than arrays, by the ratio of the two standard errors.
        assert!(hll <= 1.15 * fisher * 1.04 / 0.65);
        for runs in &runs {
            let coverage = coverage(runs, parts[2]);
            assert!((0.92..=0.99).contains(&coverage), "coverage {coverage}");
        }
    }
}

#[test]
fn intervals_cover_lopsided_disjoint_and_nested_sets() {
    for parts in [
        [20_000, 20_000, 0],
        [0, 50_000, 5_000],
        [0, 0, 30_000],
        [100, 100, 30_000],
        [1_000, 500_000, 1_000],
        [50, 20_000, 50],
        [200, 200, 100],
        [5, 300, 5],
    ] {
        for runs in measure(10, parts, 500) {
            let coverage = coverage(&runs, parts[2]);
            assert!(coverage >= 0.92, "{parts:?}: coverage {coverage}");
        }
    }
}

#[test]
fn small_sets_are_exact() {
    for algorithm in ALGORITHMS {
        let a = converted(&sketch_of(14, 0, 0..300), algorithm, 14);
        let overlap = Overlap::of(&a, &sketch_of(10, 0, 200..400)).unwrap();
        assert_eq!((overlap.intersection(), overlap.difference()), (100, 200));
        assert_eq!(overlap.jaccard(), 0.25);
        let exact = Bounds { lower: 100, estimate: 100, upper: 100 };
        assert_eq!(overlap.intersection_bounds(Confidence::DEFAULT), exact);
    }
}

#[test]
fn a_set_is_all_of_itself_and_shares_nothing_with_the_empty_set() {
    for (n, algorithm) in
        [0, 10, 5_000, 300_000].into_iter().flat_map(|n| ALGORITHMS.map(|a| (n, a)))
    {
        let a = converted(&sketch_of(12, 0, 0..n), algorithm, 12);
        let same = Overlap::of(&a, &a).unwrap();
        assert_eq!((same.intersection(), same.difference()), (a.cardinality(), 0));
        assert_eq!(same.jaccard(), 1.0);
        let none = Overlap::of(&a, &sketch_of(4, 0, 0..0)).unwrap();
        assert_eq!((none.intersection(), none.difference()), (0, a.cardinality()));
    }
}

#[test]
fn mixed_shapes_are_compared_as_their_union_would_be() {
    let a = sketch_of(14, 0, 0..200_000);
    let b = converted(&sketch_of(12, 0, 100_000..300_000), Algorithm::Hll, 12);
    let shared = Overlap::of(&a, &b).unwrap().intersection();
    assert!((90_000..110_000).contains(&shared), "{shared}");
}
