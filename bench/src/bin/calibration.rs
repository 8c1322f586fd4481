//! Measures the constants of `core/src/classic/calibration.txt`, and prints that file.
//!
//! It keeps registers of its own, so that the table doesn't depend on the code that reads it.

use fastrand::Rng;

/// Counts from 0 to 5 M at which the raw HyperLogLog estimate is measured.
const POINTS: usize = 200;

fn main() {
    println!("# Written by `make calibration`. One line for each precision:");
    println!(
        "# p, SuperLogLog's constant, hll++'s linear counting threshold / M, and then the mean"
    );
    println!("# raw HyperLogLog estimate / M at evenly spaced counts from 0 to 5 M, rounded down.");
    for p in 4..=18 {
        eprintln!("precision {p}");
        let rng = &mut Rng::with_seed(u64::from(p));
        let trials = ((1 << 26) >> p).clamp(2_000, 400_000);
        let (raw, threshold) = small_range(p, trials, rng);
        let raw: Vec<String> = raw.iter().map(|raw| format!("{raw:.5}")).collect();
        println!("{p} {:.5} {threshold:.2} {}", superloglog(p, trials, rng), raw.join(" "));
    }
}

/// The mean raw estimate at each point, and the count up to which linear counting is better.
fn small_range(p: u8, trials: usize, rng: &mut Rng) -> (Vec<f64>, f64) {
    let m = 1usize << p;
    let points = POINTS.min(5 * m + 1);
    let count = |i: usize| 5 * m * i / (points - 1);
    let size = m as f64;
    let alpha = [0.673, 0.697, 0.709].get(usize::from(p) - 4).copied();
    let alpha = alpha.unwrap_or(0.7213 / (1.0 + 1.079 / size));

    // At each point, the sums of the raw estimate, its square, and linear counting's squared error.
    let mut sums = vec![[0.0; 3]; points];
    for _ in 0..trials {
        let (mut registers, mut harmonic, mut empty, mut added) = (vec![0; m], size, size, 0);
        for (i, sums) in sums.iter_mut().enumerate() {
            for _ in std::mem::replace(&mut added, count(i))..count(i) {
                let hash = rng.u64(..);
                let (register, value) =
                    (&mut registers[hash as usize % m], hash.leading_zeros() + 1);
                if value > *register {
                    harmonic += 0.5f64.powi(value as i32) - 0.5f64.powi(*register as i32);
                    empty -= f64::from(u8::from(*register == 0));
                    *register = value;
                }
            }
            let raw = alpha * size / harmonic;
            let linear_error = (size / empty.max(1.0)).ln() - count(i) as f64 / size;
            *sums = [sums[0] + raw, sums[1] + raw * raw, sums[2] + linear_error * linear_error];
        }
    }
    let mean = |i: usize, which: usize| sums[i][which] / trials as f64;

    // Correcting the bias divides the raw estimate's error by the slope of its mean.
    let linear_wins = |&i: &usize| {
        let slope = (mean(i + 1, 0) - mean(i - 1, 0)) * size / (count(i + 1) - count(i - 1)) as f64;
        mean(i, 2) <= (mean(i, 1) - mean(i, 0).powi(2)) / (slope * slope)
    };
    let threshold = (1..points / 2).rfind(linear_wins).map_or(0, count);
    ((0..points).map(|i| mean(i, 0)).collect(), threshold as f64 / size)
}

/// The constant that makes SuperLogLog unbiased on average over a doubling of a large count.
fn superloglog(p: u8, trials: usize, rng: &mut Rng) -> f64 {
    let m = 1usize << p;
    let kept = m * 7 / 10;
    let ratio = |trial: usize| {
        let load = (20.0 + trial as f64 / trials as f64).exp2();
        // P(register ≤ v) = e^(−load / 2^v), inverted.
        let mut registers: Vec<u8> =
            (0..m).map(|_| (load / -rng.f64().ln()).log2().ceil() as u8).collect();
        let (lowest, ..) = registers.select_nth_unstable(kept);
        (lowest.iter().copied().map(f64::from).sum::<f64>() / kept as f64).exp2() / load
    };
    trials as f64 / (0..trials).map(ratio).sum::<f64>()
}
