//! Sketches of known sets, and statistics over many of them. `make accuracy` shares this file.

use std::ops::Range;

use fastrand::Rng;
use hyperbit_core::{Algorithm, Precision, Sketch};

/// The `i`th value of a trial. No two trials share a value.
pub fn value(trial: u64, i: u64) -> i64 {
    (trial << 40 | i) as i64
}

/// A hyperbit sketch of real, hashed values.
pub fn sketch_of(p: u8, trial: u64, values: Range<u64>) -> Sketch {
    let mut sketch = Sketch::new(Algorithm::Hyperbit, Precision::constant(p));
    extend(&mut sketch, trial, values);
    sketch
}

pub fn extend(sketch: &mut Sketch, trial: u64, values: Range<u64>) {
    for i in values {
        sketch.add(value(trial, i));
    }
}

/// A hyperbit sketch as `n` values would leave it, drawn bit by bit. The number of values is then
/// a Poisson variable of mean `n`, so `n` must be far above M.
pub fn simulated(p: u8, n: f64, rng: &mut Rng) -> Sketch {
    let mut sketch = Sketch::new(Algorithm::Hyperbit, Precision::constant(p));
    for bit in u32::from(p)..64 {
        let set = -(-n / f64::from(bit + 1).exp2()).exp_m1();
        for substream in 0..1 << p {
            if set == 1.0 || rng.f64() < set {
                sketch.add_hash(1 << bit | substream);
            }
        }
    }
    sketch
}

pub fn converted(sketch: &Sketch, algorithm: Algorithm, p: u8) -> Sketch {
    let mut copy = sketch.clone();
    copy.convert(algorithm, Precision::constant(p)).expect("the shape is no finer");
    copy
}

/// The results of trials 0 to `count`, run on every core.
pub fn trials<T: Send>(count: u64, run: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let threads = std::thread::available_parallelism().map_or(1, |n| n.get() as u64);
    let run = &run;
    std::thread::scope(|scope| {
        let share = |t: u64| t * count / threads..(t + 1) * count / threads;
        let workers: Vec<_> = (0..threads)
            .map(|t| scope.spawn(move || share(t).map(run).collect::<Vec<_>>()))
            .collect();
        workers.into_iter().flat_map(|worker| worker.join().expect("a trial failed")).collect()
    })
}

/// The mean and the root mean square of the estimates' errors, as shares of the truth.
pub fn bias_and_error(estimates: impl IntoIterator<Item = f64>, truth: f64) -> (f64, f64) {
    let errors: Vec<f64> = estimates.into_iter().map(|estimate| estimate / truth - 1.0).collect();
    let n = errors.len() as f64;
    (errors.iter().sum::<f64>() / n, (errors.iter().map(|e| e * e).sum::<f64>() / n).sqrt())
}
