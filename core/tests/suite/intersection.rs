//! Intersections of many sets against the truth, and against inclusion–exclusion.

use fastrand::Rng;
use hyperbit_core::{
    Algorithm, Bounds, Confidence, Error, Intersection, Overlap, Precision, Shape, Sketch,
};

use crate::law::ALGORITHMS;
use crate::overlap::coverage;
use crate::scenarios::{Scenario, inclusion_exclusion};
use crate::simulation::{bias_and_error, converted, simulated, sketch_of, trials};

fn bounds(sketches: &[Sketch]) -> Bounds {
    let intersection = Intersection::of(sketches).unwrap();
    let bounds = intersection.bounds(Confidence::DEFAULT);
    assert_eq!(bounds.estimate, intersection.count());
    assert!(bounds.lower <= bounds.estimate && bounds.estimate <= bounds.upper);
    assert!(sketches.iter().all(|sketch| bounds.estimate <= sketch.cardinality()));
    bounds
}

fn with_algorithm(sketches: &[Sketch], algorithm: Algorithm, p: u8) -> Vec<Sketch> {
    sketches.iter().map(|sketch| converted(sketch, algorithm, p)).collect()
}

#[test]
fn it_clearly_beats_inclusion_exclusion() {
    for scenario in [
        Scenario::core("a small core", 2_000, &[38_000; 3]),
        Scenario::independent("five halves", 100_000.0, &[0.5; 5]),
        Scenario::independent("eight days", 50_000.0, &[0.6; 8]),
        Scenario::funnel("a funnel", 4, 100_000.0, 0.3, 20_000.0),
    ] {
        let runs = trials(100, |trial| {
            let sketches = scenario.sketches(10, trial);
            [Intersection::of(&sketches).unwrap().count() as f64, inclusion_exclusion(&sketches)]
        });
        let [(bias, ours), (_, theirs)] =
            [0, 1].map(|i| bias_and_error(runs.iter().map(|run| run[i]), scenario.truth() as f64));
        println!("{}: bias {bias:.3}, error {ours:.3}, against {theirs:.3}", scenario.name);
        assert!(ours < theirs / 1.5 && bias.abs() < ours / 3.0, "{}", scenario.name);
    }
}

#[test]
fn intervals_cover_the_truth() {
    let mut failures = Vec::new();
    for scenario in [
        Scenario::core("disjoint", 0, &[10_000; 3]),
        Scenario::core("a tiny core", 50, &[10_000; 4]),
        Scenario::core("nearly equal", 20_000, &[100; 4]),
        Scenario::core("barely dense", 200, &[100; 3]),
        Scenario::core("lopsided", 500, &[500, 30_000, 100_000]),
        Scenario::independent("sparse beside dense", 2_000.0, &[0.1, 0.1, 0.5, 0.7]),
        Scenario::core("lost in the crowd", 5, &[5, 50_000, 50_000]),
        Scenario::funnel("nested", 4, 50_000.0, 0.4, 0.0),
        Scenario::funnel("a funnel", 5, 50_000.0, 0.4, 5_000.0),
        Scenario::independent("three halves", 40_000.0, &[0.5; 3]),
        Scenario::independent("uneven", 40_000.0, &[0.1, 0.5, 0.9, 0.9]),
        Scenario::independent("eight days", 30_000.0, &[0.7; 8]),
    ] {
        let runs = trials(if scenario.sets > 5 { 150 } else { 400 }, |trial| {
            let sketches = scenario.sketches(10, trial);
            ALGORITHMS.map(|algorithm| bounds(&with_algorithm(&sketches, algorithm, 10)))
        });
        for (i, algorithm) in ALGORITHMS.iter().enumerate() {
            let runs: Vec<_> = runs.iter().map(|run| run[i]).collect();
            let covered = coverage(&runs, scenario.truth());
            // A 95 % interval should reach about two standard errors each way, not far more.
            let truth = scenario.truth() as f64;
            let (bias, error) = bias_and_error(runs.iter().map(|run| run.estimate as f64), truth);
            let width = runs.iter().map(|run| (run.upper - run.lower) as f64).sum::<f64>();
            let reach = width / runs.len() as f64 / 2.0 / (error * truth);
            let report = format!(
                "{}, {algorithm}: {covered:.3} {reach:.2} {bias:.3} {error:.3}",
                scenario.name
            );
            println!("{report}");
            if covered < 0.91 || (truth >= 100.0 && reach > 3.0) {
                failures.push(report);
            }
        }
    }
    assert!(failures.is_empty(), "coverage, reach, bias, error:\n{}", failures.join("\n"));
}

#[test]
fn small_sets_are_exact_whatever_their_shapes() {
    for sets in 1..=8 {
        let sketch = |i: u64| {
            let fine = sketch_of(18, 0, 10 * i..200 + i);
            converted(&fine, ALGORITHMS[i as usize % 2], 10 + i as u8)
        };
        let shared = 200 - 10 * (sets - 1);
        let exact = Bounds { lower: shared, estimate: shared, upper: shared };
        assert_eq!(bounds(&(0..sets).map(sketch).collect::<Vec<_>>()), exact);
    }
}

#[test]
fn one_sketch_is_its_cardinality_and_two_are_their_overlap() {
    for (a, b) in [(0..10, 5..20), (0..500, 0..90_000), (0..90_000, 60_000..200_000), (0..0, 0..9)]
    {
        let pair = [sketch_of(12, 0, a), sketch_of(11, 0, b)];
        let overlap = Overlap::of(&pair[0], &pair[1]).unwrap();
        assert_eq!(bounds(&pair), overlap.intersection_bounds(Confidence::DEFAULT));
        assert_eq!(bounds(&pair[..1]), pair[0].bounds(Confidence::DEFAULT));
    }
}

#[test]
fn a_subset_is_all_shared_and_an_empty_set_shares_nothing() {
    for algorithm in ALGORITHMS {
        let nested = [200_000, 7_000, 40_000].map(|n| sketch_of(12, 0, 0..n));
        let mut nested = with_algorithm(&nested, algorithm, 12);
        assert_eq!(bounds(&nested).estimate, nested[1].cardinality());
        nested.push(Sketch::with_shape(Shape::pghll(Precision::MIN)));
        assert_eq!(bounds(&nested), Bounds { lower: 0, estimate: 0, upper: 0 });
    }
}

#[test]
fn order_and_repeats_change_nothing() {
    let mut sketches = Scenario::independent("", 30_000.0, &[0.02, 0.5, 0.5, 0.8]).sketches(12, 0);
    let (first, rng) = (bounds(&sketches), &mut Rng::with_seed(1));
    for i in 0..4 {
        sketches.push(sketches[i].clone());
        rng.shuffle(&mut sketches);
        assert_eq!(bounds(&sketches), first);
    }
}

#[test]
fn huge_sets_are_as_accurate_as_large_ones() {
    let runs = trials(50, |seed| {
        let rng = &mut Rng::with_seed(seed);
        let mut sketches = vec![simulated(10, 1e15, rng); 3];
        sketches.iter_mut().for_each(|it| it.union(&simulated(10, 1e15, rng)).unwrap());
        bounds(&sketches).estimate as f64
    });
    assert!(bias_and_error(runs, 1e15).1 < 0.05);
}

#[test]
fn any_mixture_of_shapes_and_sizes_gives_ordered_bounds() {
    let rng = &mut Rng::with_seed(2);
    for _ in 0..300 {
        let sketch = |_| {
            let (p, n) = (rng.u8(4..=7), 10f64.powf(rng.f64().powi(2) * 22.0));
            converted(&simulated(p, n, rng), ALGORITHMS[rng.usize(..2)], p)
        };
        let sketches: Vec<_> = (0..6).map(sketch).collect();
        bounds(&sketches[rng.usize(..4)..]);
    }
}

#[test]
fn too_many_sketches_and_mixed_schemes_are_refused() {
    let mut sketches = vec![sketch_of(12, 0, 0..5); 9];
    assert_eq!(Intersection::of(&sketches).unwrap_err(), Error::SketchCount(9));
    assert_eq!(Intersection::of(&sketches[..0]).unwrap_err(), Error::SketchCount(0));
    sketches[1] = Sketch::with_shape(Shape::pghll(Precision::DEFAULT));
    sketches[1].add(1);
    assert!(matches!(Intersection::of(&sketches[..3]), Err(Error::MixedSchemes(..))));
}
