//! Intersections of many sets: ours, inclusion–exclusion, and a theta sketch of the same bytes.

use std::ops::Range;

use hyperbit_bench::Table;
use hyperbit_core::{Confidence, Intersection, hash};

use crate::scenarios::{Scenario, inclusion_exclusion};
use crate::simulation::{bias_and_error, sketch_of, trials, value};

const TRIALS: u64 = 500;
const P: u8 = 12;

/// A theta sketch: the smallest hashes of a set, in rising order.
#[derive(Clone, Default)]
struct Theta(Vec<u64>);

impl Theta {
    fn of(trial: u64, values: Range<u64>, kept: usize) -> Self {
        let mut hashes: Vec<u64> = values.map(|i| hash::integer(value(trial, i))).collect();
        if hashes.len() > kept {
            hashes.select_nth_unstable(kept);
        }
        hashes.truncate(kept);
        Self(hashes)
    }

    fn unite(&mut self, other: &Self, kept: usize) {
        self.0.extend(&other.0);
        self.0.sort_unstable();
        self.0.truncate(kept);
    }

    /// Below the lowest of the full sketches' last hashes, each sketch has all its set's hashes.
    fn intersection(sketches: &[Self]) -> f64 {
        let theta = sketches.iter().filter_map(|it| it.0.last()).min().copied().unwrap_or(0);
        let in_all = |hash: &&u64| sketches.iter().all(|it| it.0.binary_search(hash).is_ok());
        let shared = sketches[0].0.iter().filter(|&&hash| hash < theta).filter(in_all).count();
        shared as f64 * u64::MAX as f64 / theta as f64
    }
}

pub fn measure() -> Table {
    // A theta sketch stores eight bytes for each hash.
    let kept = sketch_of(P, 0, 0..1_000_000).to_bytes().len().div_ceil(8);
    let mut table =
        Table::new("sets | in all | bias | error | covered | inclusion–exclusion | theta sketch");
    for scenario in [
        Scenario::core("3 of 100,000, which share half", 50_000, &[50_000; 3]),
        Scenario::core("3 of 100,000, which share 5 %", 5_000, &[95_000; 3]),
        Scenario::core("3 of 100,000, which share 1 %", 1_000, &[99_000; 3]),
        Scenario::core("10,000, 100,000 and 500,000", 5_000, &[5_000, 95_000, 495_000]),
        Scenario::funnel("a funnel of 4 steps", 4, 300_000.0, 0.3, 30_000.0),
        Scenario::independent("5 days, each with 50 % of 200,000", 200_000.0, &[0.5; 5]),
        Scenario::independent("8 days, each with 70 % of 200,000", 200_000.0, &[0.7; 8]),
    ] {
        let truth = scenario.truth();
        let runs = trials(TRIALS, |trial| {
            let sketches = scenario.sketches(P, trial);
            let intersection = Intersection::of(&sketches).expect("they have one shape");
            let bounds = intersection.bounds(Confidence::DEFAULT);
            let thetas = scenario.summaries(
                Theta::default(),
                |values| Theta::of(trial, values, kept),
                |theta, other| theta.unite(other, kept),
            );
            let estimates = [
                bounds.estimate as f64,
                inclusion_exclusion(&sketches),
                Theta::intersection(&thetas),
            ];
            (estimates, (bounds.lower..=bounds.upper).contains(&truth))
        });
        let [(bias, ours), (_, by_unions), (_, by_theta)] =
            [0, 1, 2].map(|i| bias_and_error(runs.iter().map(|run| run.0[i]), truth as f64));
        let covered = runs.iter().filter(|run| run.1).count() as f64 / TRIALS as f64;
        let shares = [ours, covered, by_unions, by_theta].map(|it| format!("{:.1} %", 100.0 * it));
        let (name, bias) = (scenario.name, 100.0 * bias);
        table.row(format!("{name} | {truth} | {bias:+.1} % | {}", shares.join(" | ")));
    }
    table
}
