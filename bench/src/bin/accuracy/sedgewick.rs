//! The two experiments with which Sedgewick validates a counter.

use std::path::Path;

use hyperbit_core::classic::Method;
use hyperbit_core::stream::{HyperBit, HyperBitBit};
use hyperbit_core::{Precision, hash};
use plotters::prelude::*;

use crate::Result;
use crate::plot::{self, GREY, OURS, RUST, SKY};
use crate::simulation::{sketch_of, trials, value};

/// Estimate against truth every 10,000 values up to a million, in 100 trials.
pub fn validation(path: &Path) -> Result {
    let runs = trials(100, |trial| {
        let (mut sketch, mut one_array) =
            (sketch_of(10, trial, 0..0), HyperBit::new(Precision::constant(10)));
        let mut two_words = HyperBitBit::default();
        let step = |step: u64| {
            for hash in (step * 10_000..(step + 1) * 10_000).map(|i| hash::integer(value(trial, i)))
            {
                sketch.add_hash(hash);
                one_array.add_hash(hash);
                two_words.add_hash(hash);
            }
            [sketch.summary().estimate(), one_array.estimate(), two_words.estimate()]
        };
        (0..100).map(step).collect::<Vec<_>>()
    });
    let figure = plot::figure(path, 420, "Estimate against truth, in 100 trials")?;
    let captions = ["hyperbit, M = 1024", "one-array HyperBit, M = 1024", "HyperBitBit"];
    for (i, panel) in figure.split_evenly((1, 3)).iter().enumerate() {
        let (x, y) = (("distinct values", &plot::count as _), ("estimate", &plot::count as _));
        let mut chart = plot::chart(panel, captions[i], (0.0..1e6, x), (0.0..1.6e6, y))?;
        let points = |estimate: &dyn Fn(usize) -> f64| {
            (0..100).map(|step| ((step + 1) as f64 * 1e4, estimate(step))).collect::<Vec<_>>()
        };
        for (trial, run) in runs.iter().enumerate() {
            plot::line(
                &mut chart,
                if trial == 0 { "a trial" } else { "" },
                GREY.mix(0.35).into(),
                points(&|step| run[step][i]),
            )?;
        }
        plot::line(
            &mut chart,
            "their mean",
            RUST.stroke_width(3),
            points(&|step| runs.iter().map(|run| run[step][i]).sum::<f64>() / 100.0),
        )?;
        plot::line(&mut chart, "truth", BLACK.into(), [(0.0, 0.0), (1e6, 1e6)])?;
        plot::legend(&mut chart, SeriesLabelPosition::UpperLeft)?;
    }
    Ok(figure.present()?)
}

/// The spread of estimates against the normal curve that theory gives.
pub fn histograms(path: &Path) -> Result {
    const BINS: usize = 41;
    let figure =
        plot::figure(path, 680, "Estimates in 5,000 trials, and the normal curve of theory")?;
    let panels = figure.split_evenly((2, 2));
    for (column, (p, n)) in [(8, 10_000), (10, 1_000_000)].into_iter().enumerate() {
        let runs = trials(5000, |trial| {
            let sketch = sketch_of(p, trial, 0..n);
            let classic = Method::HyperBitT.estimate(&sketch).ok().flatten().unwrap_or_default();
            ([sketch.summary().estimate(), classic], sketch.summary().standard_error())
        });
        let (n, root_m) = (n as f64, f64::from(1 << p).sqrt());
        let stated = runs.iter().map(|run| run.1).sum::<f64>() / runs.len() as f64;
        for (row, (name, error)) in
            [("hyperbit", stated), ("hyperbit_t", 1.25 / root_m)].into_iter().enumerate()
        {
            let (half, sigma) = (4.5 / root_m * n, error * n);
            let (start, width) = (n - half, 2.0 * half / BINS as f64);
            let caption = format!("{name}: {} values, M = {}", plot::count(&n), 1 << p);
            let share = |estimate: &f64| format!("{:.2}", estimate / n);
            let (x, y) = (("estimate ÷ truth", &share as _), ("trials", &plot::count as _));
            let mut chart = plot::chart(
                &panels[2 * row + column],
                &caption,
                (start..n + half, x),
                (0.0..800.0, y),
            )?;
            chart.draw_series((0..BINS).map(|bin| {
                let left = start + bin as f64 * width;
                let count =
                    runs.iter().filter(|run| (left..left + width).contains(&run.0[row])).count();
                Rectangle::new(
                    [(left + width * 0.06, 0.0), (left + width * 0.94, count as f64)],
                    SKY.filled(),
                )
            }))?;
            let peak = runs.len() as f64 * width / (sigma * std::f64::consts::TAU.sqrt());
            let curve = (0..=200)
                .map(|i| start + f64::from(i) * half / 100.0)
                .map(|x| (x, peak * (-((x - n) / sigma).powi(2) / 2.0).exp()));
            plot::line(
                &mut chart,
                &format!("σ = {}", plot::percent(&error)),
                OURS.stroke_width(2),
                curve,
            )?;
            plot::legend(&mut chart, SeriesLabelPosition::UpperRight)?;
        }
    }
    Ok(figure.present()?)
}
