//! What repeats, order and merging do to the one-array HyperBit, beside `hyperbit`.

use std::collections::BTreeSet;
use std::path::Path;

use fastrand::Rng;
use hyperbit_core::hash::{self, Sequence};
use hyperbit_core::stream::HyperBit;
use hyperbit_core::{Algorithm, Precision, Sketch};

use crate::Result;
use crate::plot::{self, AMBER, OURS};
use crate::simulation::{bias_and_error, trials};

const P: u8 = 10;
const M: u64 = 1 << P;

/// The best that one can do to merge one-array counters: OR the arrays at the highest level.
fn merged(parts: &[Vec<u64>]) -> f64 {
    let states = parts.iter().map(|part| {
        let (mut level, mut array) = (0, BTreeSet::new());
        for hash in part {
            if (hash >> P).trailing_zeros() > level
                && array.insert(hash % M)
                && array.len() as u64 == M / 2
            {
                (level, array) = (level + 1, BTreeSet::new());
            }
        }
        (level, array)
    });
    let states: Vec<_> = states.collect();
    let highest = states.iter().map(|state| state.0).max().unwrap_or(0);
    let union: BTreeSet<u64> =
        states.into_iter().filter(|state| state.0 == highest).flat_map(|state| state.1).collect();
    // A hash that is only a substream has the top level, so these lead a counter to that state.
    one_pass((0..highest).flat_map(|_| 0..M / 2).chain(union))
}

fn one_pass(hashes: impl Iterator<Item = u64>) -> f64 {
    let mut counter = HyperBit::new(Precision::constant(P));
    hashes.for_each(|hash| counter.add_hash(hash));
    counter.estimate()
}

/// Both counters' mean errors over 100 hash seeds, for a stream cut into so many parts.
fn mean_errors(stream: &[u64], part_count: usize) -> [f64; 2] {
    let runs = trials(100, |seed| {
        let seeded = |part: &[u64]| {
            part.iter().map(|&value| Sequence::new().then(seed).then(value).finish()).collect()
        };
        let parts: Vec<Vec<u64>> =
            stream.chunks(stream.len().div_ceil(part_count)).map(seeded).collect();
        let mut union = Sketch::new(Algorithm::Hyperbit, Precision::constant(P));
        for part in &parts {
            let mut sketch = Sketch::with_shape(union.shape());
            part.iter().for_each(|&hash| _ = sketch.add_hash(hash));
            union.union(&sketch).expect("one scheme");
        }
        let one_array =
            if part_count == 1 { one_pass(parts[0].iter().copied()) } else { merged(&parts) };
        [one_array, union.summary().estimate()]
    });
    let truth = stream.iter().collect::<BTreeSet<_>>().len() as f64;
    [0, 1].map(|which| bias_and_error(runs.iter().map(|run| run[which]), truth).0)
}

pub fn measure(path: &Path, flights_csv: &str) -> Result {
    let once: Vec<u64> = (0..200_000).collect();
    let mut rng = Rng::with_seed(1);
    let draws: Vec<u64> = (0..2_000_000).map(|_| rng.u64(..200_000)).collect();
    // The twelfth field is the aircraft, and the fourteenth the destination.
    let rows = flights_csv
        .lines()
        .skip(1)
        .map(|line| line.split(',').collect::<Vec<_>>())
        .filter(|row| row[11] != "NA");
    let flights: Vec<u64> =
        rows.map(|row| hash::bytes(format!("{} {}", row[11], row[13]).as_bytes())).collect();
    let sorted = |stream: &[u64]| {
        let mut stream = stream.to_vec();
        stream.sort_unstable();
        stream
    };

    let mut bars = Vec::new();
    for (name, stream, parts) in [
        ("200,000 values, once each", &once, 1),
        ("the same, merged from 30 parts", &once, 30),
        ("2 million random draws of them", &draws, 1),
        ("the draws, sorted", &sorted(&draws), 1),
        ("the draws, merged from 30 parts", &draws, 30),
        ("flights: aircraft and destination", &flights, 1),
        ("flights, sorted", &sorted(&flights), 1),
        ("flights, merged from 30 parts", &flights, 30),
    ] {
        let [one_array, hyperbit] = mean_errors(stream, parts);
        bars.push((format!("{name}: one array"), one_array, AMBER));
        bars.push(("hyperbit".into(), hyperbit, OURS));
    }
    let figure = plot::figure(
        path,
        560,
        "Repeats, order and merging: one-array HyperBit beside hyperbit, M = 1024",
    )?;
    plot::bars(
        &figure,
        340,
        -1.05..1.45,
        ("mean error over 100 hash seeds", &plot::percent),
        &bars,
    )?;
    Ok(figure.present()?)
}
