//! Estimating how many values two or more sets share, from their sketches.

mod by_level;
mod intersection;
mod likelihood;
mod patterns;
mod regions;

pub use intersection::Intersection;

use allocator_api2::alloc::Allocator;

use crate::estimate::sparse;
use crate::state::State;
use crate::{Bounds, Confidence, Error, Sketch, Summary};
use likelihood::Evidence;

/// The estimated intersection, difference and Jaccard similarity of two sketches' sets.
///
/// The figures agree with one another: intersection plus difference is the first sketch's
/// cardinality, and the intersection is never more than the smaller one's.
#[derive(Clone, Debug)]
pub struct Overlap {
    sizes: [u64; 2],
    shared: u64,
    smaller: Summary,
    basis: Basis,
}

/// The evidence for the estimate, which is kept to compute an interval from.
#[derive(Clone, Debug)]
enum Basis {
    /// Tokens were compared.
    Tokens { matches: usize, chance_matches: f64 },
    /// Arrays or registers were compared.
    Dense(Evidence),
}

impl Overlap {
    /// Compares two sketches, at the precision and with the algorithm that their union has.
    pub fn of<A, B>(a: &Sketch<A>, b: &Sketch<B>) -> Result<Self, Error>
    where
        A: Allocator + Clone,
        B: Allocator + Clone,
    {
        let [summary_a, summary_b] = [a.summary(), b.summary()];
        let sizes = [summary_a.cardinality(), summary_b.cardinality()];
        let side = usize::from(sizes[1] < sizes[0]);
        let smaller = if side == 0 { summary_a } else { summary_b };
        if sizes[side] == 0 {
            let basis = Basis::Tokens { matches: 0, chance_matches: 0.0 };
            return Ok(Self { sizes, shared: 0, smaller, basis });
        }

        let shape = a.shape.common(b.shape)?;
        let (shared, basis) = if let (State::Tokens(a), State::Tokens(b)) = (&a.state, &b.state) {
            let matches = a.iter().filter(|&token| b.contains(token)).count();
            let pairs = (a.len() - matches) * (b.len() - matches);
            let chance_matches = pairs as f64 * sparse::COLLISION;
            let shared = sparse::estimate(matches) - chance_matches.floor();
            (shared, Basis::Tokens { matches, chance_matches })
        } else {
            let evidence =
                Evidence::of(shape.precision(), &a.dense_state(shape), &b.dense_state(shape));
            let parts = evidence.most_likely(sizes.map(|size| size as f64));
            // The intersection is taken as a share of the smaller set, so that a subset comes out as wholly
            // shared.
            let share = parts[2] / (parts[side] + parts[2]);
            (share * sizes[side] as f64, Basis::Dense(evidence))
        };
        Ok(Self { sizes, shared: (shared.round() as u64).min(sizes[side]), smaller, basis })
    }

    /// Returns the estimated number of values in both sets.
    pub fn intersection(&self) -> u64 {
        self.shared
    }

    /// Returns the estimated number of values in the first set and not in the second.
    pub fn difference(&self) -> u64 {
        self.sizes[0] - self.shared
    }

    /// Returns the intersection as a share of the union. Two empty sets are equal, so they give 1.
    pub fn jaccard(&self) -> f64 {
        let union = self.difference() as f64 + self.sizes[1] as f64;
        if union == 0.0 { 1.0 } else { self.shared as f64 / union }
    }

    /// Returns a confidence interval for the size of the intersection.
    pub fn intersection_bounds(&self, confidence: Confidence) -> Bounds {
        let most = self.smaller.bounds(confidence).upper as f64;
        let (lower, upper) = match self.basis {
            Basis::Tokens { matches, chance_matches } => {
                let (_, false_matches) = confidence.poisson_range(chance_matches);
                let (_, hidden) = confidence.poisson_range(sparse::collisions(matches));
                (matches as f64 - false_matches, matches as f64 + hidden)
            }
            Basis::Dense(ref evidence) => {
                // This is a score interval: it holds each count from which the estimate is within z standard
                // errors, taking the standard error at that count. The standard error at the estimate would be
                // far too small where one set seems to lie inside the other.
                let (z, shared) = (confidence.normal_quantile(), self.shared as f64);
                let sizes = self.sizes.map(|size| size as f64);
                let plausible =
                    |x: f64| (x - shared).abs() <= z * evidence.standard_error(sizes, x);
                (edge(shared, 0.0, plausible).round(), edge(shared, most, plausible).round())
            }
        };
        Bounds::around(self.shared, lower, upper.min(most))
    }
}

/// Returns the farthest count from `inside` toward `limit` that is still `plausible`, by bisection.
fn edge(mut inside: f64, mut limit: f64, plausible: impl Fn(f64) -> bool) -> f64 {
    if plausible(limit) {
        return limit;
    }
    while (limit - inside).abs() > (inside * 1e-6).max(0.1) {
        let middle = inside.midpoint(limit);
        if plausible(middle) { inside = middle } else { limit = middle }
    }
    inside
}
