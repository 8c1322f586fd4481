//! Error against stored bytes, for every counter, on sets of one to two million values.

use std::path::Path;

use datasketches::cpc::{CpcSketch, CpcUnion};
use hyperbit_bench::Table;
use hyperbit_core::classic::Method;
use hyperbit_core::pghll::{self, RegisterWidth};
use hyperbit_core::stream::{HyperBit, HyperBitBit};
use hyperbit_core::{Algorithm, Precision, Shape, Sketch, hash};
use plotters::prelude::*;

use crate::plot::{self, AMBER, GREY, OURS, PINK, RUST, SKY, TEAL};
use crate::simulation::{bias_and_error, converted, sketch_of, trials, value};
use crate::{Result, report_progress};

const TRIALS: u64 = 4000;
const PRECISIONS: [u8; 5] = [6, 8, 10, 12, 14];
/// The place of precision 12 there.
const DEFAULT: usize = 3;
/// Pettie and Wang's conjectured limit on bits × error² for sketches that merge.
const LIMIT: f64 = 1.98;

/// Each counter's name, its published error × √M, and its colour. The first ten can merge.
const COUNTERS: [(&str, &str, RGBColor); 13] = [
    ("hyperbit", "0.65", OURS),
    ("DataSketches CPC, united", "0.69", PINK),
    ("pcsa", "0.78", SKY),
    ("hll", "1.04", TEAL),
    ("hll++", "1.04", GREY),
    ("hyperloglog", "1.04", GREY),
    ("superloglog", "1.05", GREY),
    ("postgresql-hll's format", "1.04", RUST),
    ("hyperbit_t", "1.25 to 1.32", GREY),
    ("loglog", "1.30", GREY),
    ("hyperbit_stream_count", "none", AMBER),
    ("hyperbitbit_count", "none", AMBER),
    ("fm", "none", AMBER),
];

fn classic(method: Method, sketch: &Sketch) -> f64 {
    method.estimate(sketch).ok().flatten().unwrap_or_default()
}

/// For each precision and counter: its estimate as a share of the truth, and its bytes.
fn trial(trial: u64) -> [[(f64, usize); 13]; 5] {
    report_progress(trial, TRIALS);
    let n = (1e6 * (trial as f64 / TRIALS as f64).exp2()) as u64;
    let fine = sketch_of(14, trial, 0..n);
    let mut halves = [0, 1].map(|_| CpcSketch::new(14).expect("a valid size"));
    let mut streams = PRECISIONS.map(|p| HyperBit::new(Precision::constant(p)));
    let (mut two_words, mut foreign) =
        (HyperBitBit::default(), Sketch::with_shape(Shape::pghll(Precision::constant(14))));
    for i in 0..n {
        halves[usize::from(i >= n / 2)].update(value(trial, i));
        let hash = hash::integer(value(trial, i));
        streams.iter_mut().for_each(|stream| stream.add_hash(hash));
        two_words.add_hash(hash);
        foreign.add(value(trial, i));
    }
    std::array::from_fn(|i| {
        let p = PRECISIONS[i];
        let [hyperbit, hll] =
            [Algorithm::Hyperbit, Algorithm::Hll].map(|algorithm| converted(&fine, algorithm, p));
        let [hyperbit_bytes, hll_bytes] = [&hyperbit, &hll].map(|sketch| sketch.to_bytes().len());
        let mut union = CpcUnion::new(p).expect("a valid size");
        halves.iter().for_each(|half| union.update(half).expect("one seed"));
        let (cpc, foreign) = (union.to_sketch(), converted(&foreign, Algorithm::Hll, p));
        let exported =
            pghll::export(&foreign, RegisterWidth::DEFAULT).expect("its own scheme").value;
        [
            (hyperbit.summary().estimate(), hyperbit_bytes),
            (cpc.estimate(), cpc.serialize().len()),
            (classic(Method::Pcsa, &hyperbit), hyperbit_bytes),
            (hll.summary().estimate(), hll_bytes),
            (classic(Method::HllPlusPlus, &hll), hll_bytes),
            (classic(Method::HyperLogLog, &hll), hll_bytes),
            (classic(Method::SuperLogLog, &hll), hll_bytes),
            (classic(Method::HyperLogLog, &foreign), exported.len()),
            (classic(Method::HyperBitT, &hll), hll_bytes),
            (classic(Method::LogLog, &hll), hll_bytes),
            (streams[i].estimate(), (1 << p) / 8 + 1),
            (two_words.estimate(), 17),
            // One bitmap is the same at every precision.
            (classic(Method::Fm, &converted(&hyperbit, Algorithm::Hyperbit, 4)), 8),
        ]
        .map(|(estimate, bytes)| (estimate / n as f64, bytes))
    })
}

pub fn measure(path: &Path) -> Result<Table> {
    let runs = trials(TRIALS, trial);
    let result = |at: usize, counter: usize| {
        let (bias, error) = bias_and_error(runs.iter().map(|run| run[at][counter].0), 1.0);
        (
            bias,
            error,
            runs.iter().map(|run| run[at][counter].1).sum::<usize>() as f64 / TRIALS as f64,
        )
    };
    let product = |counter: usize| {
        let (_, error, bytes) = result(DEFAULT, counter);
        8.0 * bytes * error * error
    };

    let figure = plot::figure(path, 620, "Error against stored bytes: lower is better")?;
    let (left, right) = figure.split_horizontally(580);
    let (x, y) =
        (("stored bytes", &plot::count as _), ("root mean square error", &plot::percent as _));
    let mut chart =
        plot::chart(&left, "", ((6.0..15_000.0).log_scale(), x), ((0.003..5.0).log_scale(), y))?;
    for (counter, &(name, _, colour)) in COUNTERS.iter().enumerate().rev() {
        let points =
            std::array::from_fn::<_, 5, _>(|at| (result(at, counter).2, result(at, counter).1));
        if points[0].0 == points[4].0 {
            let label = Text::new(name, (6, -20), plot::FONT);
            chart.draw_series([EmptyElement::at(points[0])
                + Circle::new((0, 0), 4, colour.filled())
                + label])?;
        } else if colour == GREY {
            plot::line(
                &mut chart,
                if name == "loglog" { "the other estimators" } else { "" },
                GREY.into(),
                points,
            )?;
        } else {
            plot::line(&mut chart, name, colour.stroke_width(2), points)?;
        }
    }
    plot::line(
        &mut chart,
        "the limit, bits × error² = 1.98",
        BLACK.into(),
        [6.0, 15_000.0].map(|bytes: f64| (bytes, (LIMIT / 8.0 / bytes).sqrt())),
    )?;
    plot::legend(&mut chart, SeriesLabelPosition::UpperRight)?;
    let mut bars = vec![("the limit".to_owned(), LIMIT, BLACK)];
    bars.extend(
        (0..10)
            .map(|counter| (COUNTERS[counter].0.to_owned(), product(counter), COUNTERS[counter].2)),
    );
    bars[1..].sort_by(|a, b| a.1.total_cmp(&b.1));
    plot::bars(
        &right,
        190,
        0.0..8.9,
        ("bits × error², M = 4096", &|product| format!("{}", (product * 100.0).round() / 100.0)),
        &bars,
    )?;
    figure.present()?;

    let mut table =
        Table::new("counter | bias | error | error × √M | published | bytes | bits × error²");
    for (counter, (name, published, _)) in COUNTERS.iter().enumerate() {
        let (bias, error, bytes) = result(DEFAULT, counter);
        let [constant, product] = [error * 64.0, product(counter)]
            .map(|figure| if counter < 10 { format!("{figure:.2}") } else { String::new() });
        table.row(format!(
            "{name} | {:+.2} % | {:.2} % | {constant} | {published} | {bytes:.0} | {product}",
            100.0 * bias,
            100.0 * error
        ));
    }
    // Linear counting ends long before a million values. Whang's error at M values is √(e − 2).
    let small = trials(TRIALS, |trial| classic(Method::Linear, &sketch_of(12, trial, 0..4096)));
    let (bias, error) = bias_and_error(small, 4096.0);
    table.row(format!(
        "linear, at 4,096 values | {:+.2} % | {:.2} % | {:.2} | 0.85 |  | ",
        100.0 * bias,
        100.0 * error,
        error * 64.0
    ));
    Ok(table)
}
