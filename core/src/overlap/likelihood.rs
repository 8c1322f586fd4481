//! The joint likelihood of two dense sketches, after Ertl (2017).
//!
//! The values only in A, only in B and in both hit each bit independently. Both algorithms give
//! the same kind of evidence: pairs of bits of which both or only one can be seen. A register shows
//! its own level's bit to be set and those above to be unset, and hides those below.

use allocator_api2::alloc::Global;

use crate::state::{Arrays, State};
use crate::{Precision, bits};

/// The numbers of values that are only in A, only in B, and in both. Each of the three is called a *part* here.
type Parts = [f64; 3];
type Matrix = [[f64; 3]; 3];

/// What two sketches show at one substream and level. In the first four cases both bits are visible. In the
/// next two only A's is, and in the last two only B's.
#[derive(Clone, Copy)]
enum Seen {
    Neither,
    OnlyA,
    OnlyB,
    Both,
    UnsetA,
    SetA,
    UnsetB,
    SetB,
}

/// For each level, the number of substreams with each outcome in [`Seen`].
#[derive(Clone, Debug)]
pub(super) struct Evidence {
    precision: Precision,
    levels: Vec<[u32; 8]>,
}

/// The log-likelihood at a point, its gradient, and the Fisher information.
#[derive(Default)]
struct Fit {
    value: f64,
    gradient: Parts,
    information: Matrix,
}

impl Evidence {
    pub(super) fn of(precision: Precision, a: &State<Global>, b: &State<Global>) -> Self {
        let levels = match (a, b) {
            (State::Arrays(a), State::Arrays(b)) => compare_arrays(a, b),
            (State::Registers(a), State::Registers(b)) => {
                compare_registers(precision, a.values(), b.values())
            }
            _ => unreachable!("both states are dense, and of one shape"),
        };
        Self { precision, levels }
    }

    /// Maximises the likelihood by Fisher scoring, starting from the sets' own `sizes`.
    pub(super) fn most_likely(&self, sizes: [f64; 2]) -> Parts {
        let least = least_part(sizes);
        let mut parts = split(sizes, sizes[0].min(sizes[1]) / 2.0);
        let mut fit = self.fit(parts, 0.0);
        for _ in 0..100 {
            // A part that has reached zero and would go further stays where it is.
            let mut step = solve(fit.information, fit.gradient, [true; 3]);
            let mut free = [true; 3];
            while let Some(i) = (0..3).find(|&i| step[i] < 0.0 && parts[i] <= 2.0 * least) {
                free[i] = false;
                step = solve(fit.information, fit.gradient, free);
            }
            let gain: f64 = (0..3).map(|i| step[i] * fit.gradient[i]).sum();
            if gain < 1e-9 {
                break;
            }
            let longest = (0..3)
                .filter(|&i| step[i] < 0.0)
                .fold(1.0, |length, i| ((least - parts[i]) / step[i]).min(length));
            let better = (0..20).find_map(|halvings| {
                let length = longest / f64::from(1 << halvings);
                let next = std::array::from_fn(|i| (parts[i] + length * step[i]).max(least));
                let next_fit = self.fit(next, 0.0);
                (next_fit.value > fit.value).then_some((next, next_fit))
            });
            let Some(better) = better else { break };
            (parts, fit) = better;
        }
        parts
    }

    /// Returns the standard error, in values, that the intersection's estimate would have if its true size were
    /// `shared`.
    pub(super) fn standard_error(&self, sizes: [f64; 2], shared: f64) -> f64 {
        // When a part is near zero, outcomes too rare ever to be seen would hold most of the information. So
        // each outcome's expected count is raised a little.
        let information = self.fit(split(sizes, shared), 0.25).information;
        // Subtract the variance of a Poisson count, as for a single sketch.
        (solve(information, [0.0, 0.0, 1.0], [true; 3])[2] - shared).max(0.0).sqrt()
    }

    /// Evaluates the likelihood at `parts`, with `pseudo_count` added to each outcome's expected count.
    fn fit(&self, parts: Parts, pseudo_count: f64) -> Fit {
        let mut fit = Fit::default();
        for (level, seen) in self.levels.iter().enumerate() {
            let q = self.precision.level_probability(level) / self.precision.substreams() as f64;
            let model = model(parts, q);
            for group in [0..4, 4..6, 6..8] {
                let trials = f64::from(seen[group.clone()].iter().sum::<u32>());
                if trials == 0.0 {
                    continue;
                }
                for (&count, &(probability, slope)) in seen[group.clone()].iter().zip(&model[group])
                {
                    let probability = (probability + pseudo_count / trials).max(f64::MIN_POSITIVE);
                    let score = slope.map(|slope| slope * q / probability);
                    if count > 0 {
                        fit.value += f64::from(count) * probability.ln();
                    }
                    for i in 0..3 {
                        fit.gradient[i] += f64::from(count) * score[i];
                        for j in 0..3 {
                            fit.information[i][j] += trials * probability * score[i] * score[j];
                        }
                    }
                }
            }
        }
        fit
    }
}

/// Returns the probability of each outcome in [`Seen`], at a bit that a value hits with probability `q`. With
/// each comes its gradient with respect to the parts, divided by `q`.
fn model(parts: Parts, q: f64) -> [(f64, Parts); 8] {
    let [miss_a, miss_b, miss_x] = parts.map(|part| (-part * q).exp());
    let [hit_a, hit_b, hit_x] = parts.map(|part| -(-part * q).exp_m1());
    let neither = miss_a * miss_b * miss_x;
    let (only_a, only_b) = (hit_a * miss_b * miss_x, miss_a * hit_b * miss_x);
    let (unset_a, unset_b) = (miss_a * miss_x, miss_b * miss_x);
    [
        (neither, [-neither; 3]),
        (only_a, [neither, -only_a, -only_a]),
        (only_b, [-only_b, neither, -only_b]),
        (hit_x + miss_x * hit_a * hit_b, [only_b, only_a, neither + only_a + only_b]),
        (unset_a, [-unset_a, 0.0, -unset_a]),
        (hit_x + miss_x * hit_a, [unset_a, 0.0, unset_a]),
        (unset_b, [0.0, -unset_b, -unset_b]),
        (hit_x + miss_x * hit_b, [0.0, unset_b, unset_b]),
    ]
}

/// Returns the tiny size that stands in for a part of zero, at which the information is infinite.
fn least_part(sizes: [f64; 2]) -> f64 {
    (sizes[0].min(sizes[1]) * 1e-12).min(1e-3)
}

/// Returns the parts of two sets of these `sizes` that have `shared` values in common.
fn split(sizes: [f64; 2], shared: f64) -> Parts {
    [sizes[0] - shared, sizes[1] - shared, shared].map(|part| part.max(least_part(sizes)))
}

/// Solves a positive semi-definite system for the `free` unknowns, holding the others at zero.
fn solve(mut matrix: Matrix, mut right: Parts, free: [bool; 3]) -> Parts {
    for (i, row) in matrix.iter_mut().enumerate() {
        // A slight ridge keeps the system solvable where the sketches can't tell two parts apart.
        row[i] = row[i] * (1.0 + 1e-10) + 1e-60;
    }
    for pivot in (0..3).filter(|&i| free[i]) {
        for i in (0..3).filter(|&i| i != pivot) {
            let factor = matrix[i][pivot] / matrix[pivot][pivot];
            matrix[i] = std::array::from_fn(|j| matrix[i][j] - factor * matrix[pivot][j]);
            right[i] -= factor * right[pivot];
        }
    }
    std::array::from_fn(|i| if free[i] { right[i] / matrix[i][i] } else { 0.0 })
}

fn compare_arrays(a: &Arrays<Global>, b: &Arrays<Global>) -> Vec<[u32; 8]> {
    let m = a.precision().substreams() as u32;
    let (counts_a, counts_b) = (a.counts(), b.counts());
    let in_memory = a.floor().max(b.floor())..a.ceiling().min(b.ceiling());
    (0..a.precision().levels())
        .map(|level| {
            let (in_a, in_b) = (counts_a[level], counts_b[level]);
            let both = if in_memory.contains(&level) {
                bits::count_shared(a.array(level), b.array(level))
            } else {
                in_a.min(in_b)
            };
            [m + both - in_a - in_b, in_a - both, in_b - both, both, 0, 0, 0, 0]
        })
        .collect()
}

fn compare_registers(precision: Precision, a: &[u8], b: &[u8]) -> Vec<[u32; 8]> {
    let mut pairs = vec![[0; 64]; 64];
    for (&a, &b) in a.iter().zip(b) {
        pairs[usize::from(a)][usize::from(b)] += 1;
    }
    let mut levels = vec![[0; 8]; precision.levels()];
    for (a, row) in pairs.iter().enumerate() {
        for (b, &count) in row.iter().enumerate().filter(|(_, count)| **count > 0) {
            for (level, seen) in levels.iter_mut().enumerate() {
                let bit =
                    |register: usize| (register <= level + 1).then_some(register == level + 1);
                let outcome = match (bit(a), bit(b)) {
                    (Some(false), Some(false)) => Seen::Neither,
                    (Some(true), Some(false)) => Seen::OnlyA,
                    (Some(false), Some(true)) => Seen::OnlyB,
                    (Some(true), Some(true)) => Seen::Both,
                    (Some(false), None) => Seen::UnsetA,
                    (Some(true), None) => Seen::SetA,
                    (None, Some(false)) => Seen::UnsetB,
                    (None, Some(true)) => Seen::SetB,
                    (None, None) => continue,
                };
                seen[outcome as usize] += count;
            }
        }
    }
    levels
}
