//! Bias, error and coverage against the number of values, at the default precision.

use std::path::Path;

use fastrand::Rng;
use hyperbit_bench::Table;
use hyperbit_core::classic::Method;
use hyperbit_core::{Algorithm, Confidence, Sketch};
use plotters::prelude::*;

use crate::plot::{self, AMBER, OURS, RUST, TEAL};
use crate::simulation::{bias_and_error, converted, extend, simulated, sketch_of, trials};
use crate::{Result, report_progress};

const TRIALS: u64 = 2000;
/// Above this, states are simulated.
const MOST_REAL_VALUES: u64 = 10_000_000;

struct Outcome {
    /// hyperbit, hll, hll++ and hyperloglog.
    estimates: [f64; 4],
    /// Whether the first two's 95 % intervals held the truth.
    covered: [bool; 2],
}

fn outcome(sketch: &Sketch, n: u64) -> Outcome {
    let hll = converted(sketch, Algorithm::Hll, 12);
    let [own, of_hll] = [sketch, &hll].map(|sketch| sketch.bounds(Confidence::DEFAULT));
    let classic = |method: Method| method.estimate(&hll).ok().flatten().unwrap_or_default();
    Outcome {
        estimates: [
            own.estimate as f64,
            of_hll.estimate as f64,
            classic(Method::HllPlusPlus),
            classic(Method::HyperLogLog),
        ],
        covered: [own, of_hll].map(|bounds| (bounds.lower..=bounds.upper).contains(&n)),
    }
}

pub fn measure(path: &Path) -> Result<Table> {
    // Sixteen counts to a decade while there is something to see, and then two.
    let exponents = (0..80).chain((80..=144).step_by(8)).chain([192, 240]);
    let mut counts: Vec<u64> =
        exponents.map(|i| 10f64.powf(f64::from(i) / 16.0).round() as u64).collect();
    counts.dedup();
    let runs = trials(TRIALS, |trial| {
        let (mut sketch, mut added, mut rng) =
            (sketch_of(12, trial, 0..0), 0, Rng::with_seed(trial));
        let step = |&n: &u64| {
            if n > MOST_REAL_VALUES {
                return outcome(&simulated(12, n as f64, &mut rng), n);
            }
            extend(&mut sketch, trial, std::mem::replace(&mut added, n)..n);
            outcome(&sketch, n)
        };
        report_progress(trial, TRIALS);
        counts.iter().map(step).collect::<Vec<_>>()
    });
    let errors = |at: usize, which: usize| {
        bias_and_error(runs.iter().map(|run| run[at].estimates[which]), counts[at] as f64)
    };

    let figure = plot::figure(path, 700, "Bias and error against the number of values, M = 4096")?;
    let series = [
        (3, "hyperloglog", RUST),
        (2, "hll++", AMBER),
        (1, "hll (cardinality)", TEAL),
        (0, "hyperbit (cardinality)", OURS),
    ];
    for (is_error, panel) in [false, true].into_iter().zip(&figure.split_evenly((2, 1))) {
        let (name, range) =
            if is_error { ("root mean square error", 0.0..0.032) } else { ("bias", -0.005..0.025) };
        let x = ((1.0..1e9).log_scale(), ("distinct values", &plot::count as _));
        let mut chart = plot::chart(panel, "", x, (range, (name, &plot::percent)))?;
        // The lines often coincide, so those behind are wider.
        for (which, label, colour) in series {
            let point = |at: usize| {
                (
                    counts[at] as f64,
                    if is_error { errors(at, which).1 } else { errors(at, which).0 },
                )
            };
            plot::line(
                &mut chart,
                label,
                colour.stroke_width([2, 2, 4, 7][which]),
                (0..counts.len()).map(point).filter(|point| point.0 <= 1e9),
            )?;
        }
        plot::legend(&mut chart, SeriesLabelPosition::UpperLeft)?;
    }
    figure.present()?;

    let mut table =
        Table::new("values | hyperbit: bias | error | covered | hll: bias | error | covered");
    for exponent in [2, 3, 4, 5, 6, 7, 9, 12, 15] {
        let at = counts.partition_point(|&n| n < 10u64.pow(exponent));
        let cells = [0, 1].map(|which| {
            let (bias, error) = errors(at, which);
            let covered =
                runs.iter().filter(|run| run[at].covered[which]).count() as f64 / TRIALS as f64;
            format!("{:+.3} % | {:.3} % | {:.1} %", 100.0 * bias, 100.0 * error, 100.0 * covered)
        });
        table.row(format!("10^{exponent} | {}", cells.join(" | ")));
    }
    Ok(table)
}
