//! The classic estimators against their published errors.

use hyperbit_core::classic::Method;
use hyperbit_core::{Algorithm, Error, Sketch, hash};

use crate::simulation::{bias_and_error, converted, sketch_of, trials, value};

const P: u8 = 10;
const ROOT_M: f64 = 32.0;

fn sketches(n: u64) -> Vec<Sketch> {
    trials(1000, |trial| sketch_of(P, trial, 0..n))
}

fn measure(method: Method, sketches: &[Sketch], n: u64) -> (f64, f64) {
    bias_and_error(sketches.iter().map(|s| method.estimate(s).unwrap().unwrap()), n as f64)
}

#[test]
fn errors_match_the_published_constants() {
    // Errors wobble with the count's place between powers of two, so counts span a doubling.
    let count = |trial: u64| (70_000.0 * (trial as f64 / 2000.0).exp2()) as u64;
    let sketches = trials(2000, |trial| sketch_of(P, trial, 0..count(trial)));
    for (method, published) in [
        (Method::Pcsa, 0.78..=0.78),
        (Method::HyperBitT, 1.25..=1.32),
        (Method::LogLog, 1.30..=1.30),
        (Method::SuperLogLog, 1.05..=1.05),
        (Method::HyperLogLog, 1.04..=1.04),
        (Method::HllPlusPlus, 1.04..=1.04),
    ] {
        let ratios = (0..)
            .zip(&sketches)
            .map(|(trial, sketch)| method.estimate(sketch).unwrap().unwrap() / count(trial) as f64);
        let constant = bias_and_error(ratios, 1.0).1 * ROOT_M;
        let allowed = 0.9 * published.start()..=1.1 * published.end();
        assert!(allowed.contains(&constant), "{method}: {constant}");
    }
}

#[test]
fn linear_counting_matches_whang_and_gives_up_when_full() {
    for n in [100, 1000, 3000] {
        let load = n as f64 / 1024.0;
        let published = (load.exp() - load - 1.0).sqrt() / load / ROOT_M;
        let error = measure(Method::Linear, &sketches(n), n).1;
        assert!((error / published - 1.0).abs() < 0.1, "{n}: {error} against {published}");
    }
    assert_eq!(Method::Linear.estimate(&sketch_of(P, 0, 0..100_000)), Ok(None));
}

#[test]
fn fm_reads_the_one_bitmap_of_the_whole_stream() {
    let ranks = trials(1000, |trial| {
        let bitmap = (0..5000)
            .fold(0u64, |bitmap, i| bitmap | 1 << hash::integer(value(trial, i)).trailing_zeros());
        let estimate = Method::Fm.estimate(&sketch_of(P, trial, 0..5000)).unwrap().unwrap();
        assert_eq!(estimate, f64::from(bitmap.trailing_ones()).exp2() / 0.77351);
        (estimate / 5000.0).log2()
    });
    // Flajolet and Martin give 1.12 binary orders of magnitude.
    let deviation = (ranks.iter().map(|rank| rank * rank).sum::<f64>() / 1000.0).sqrt();
    assert!((deviation / 1.12 - 1.0).abs() < 0.1, "{deviation}");
}

#[test]
fn hll_plus_plus_removes_the_bump() {
    let n = 2600;
    assert!(measure(Method::HyperLogLog, &sketches(n), n).0 > 0.01);
    for n in [50, 500, 1000, n, 4000, 5500] {
        let (bias, error) = measure(Method::HllPlusPlus, &sketches(n), n);
        assert!(bias.abs() < error / 5.0 && error * ROOT_M < 1.04, "{n}: {bias} {error}");
    }
}

#[test]
fn an_hll_sketch_serves_all_but_the_bitmap_methods() {
    let hyperbit = sketch_of(P, 0, 0..3000);
    let hll = converted(&hyperbit, Algorithm::Hll, P);
    for &method in Method::served_by(Algorithm::Hyperbit) {
        assert_eq!(method.name().to_uppercase().parse(), Ok(method));
        let expected = match method {
            Method::Fm | Method::Pcsa => Err(Error::UnsuitableMethod(method, Algorithm::Hll)),
            _ => method.estimate(&hyperbit),
        };
        assert_eq!(method.estimate(&hll), expected);
    }
}
