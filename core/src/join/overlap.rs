//! What sketches and common values say about an equi-join of two columns.

use std::collections::BTreeMap;

use crate::{Bounds, Confidence, Error, Sketch};

/// One of the two columns.
#[derive(Clone, Debug)]
pub struct Side {
    /// The table's rows.
    pub rows: f64,
    /// The rows in which the column is not NULL.
    pub values: f64,
    /// The column's sketch.
    pub sketch: Sketch,
    /// The hashes of its most common values, each with the share of the rows that have it.
    pub common: BTreeMap<u64, f64>,
}

/// How two columns' values overlap.
#[derive(Clone, Copy, Debug)]
pub struct Overlap {
    sides: [Shares; 2],
    shared_keys: Bounds,
    /// How many values are common on both sides, and the share of all pairs of rows that they join.
    common_keys: f64,
    common_pairs: f64,
}

#[derive(Clone, Copy, Debug)]
struct Shares {
    rows: f64,
    values: f64,
    keys: f64,
    /// The share of the rows whose value is common on both sides.
    matched: f64,
    /// The share of the rows, beyond an average key's, whose value is common only here but may
    /// occur on the other side.
    exposed: f64,
}

impl Shares {
    fn new(own: &Side, other: &Side) -> Self {
        let keys = (own.sketch.cardinality() as f64).min(own.values);
        let mean_share = own.values / own.rows.max(1.0) / keys.max(1.0);
        let (mut matched, mut exposed) = (0.0, 0.0);
        for (hash, share) in &own.common {
            if other.common.contains_key(hash) {
                matched += share;
            } else if other.sketch.may_contain(*hash) {
                exposed += (share - mean_share).max(0.0);
            }
        }
        Self { rows: own.rows, values: own.values, keys, matched, exposed }
    }
}

impl Overlap {
    /// Compares two columns whose values were hashed alike.
    pub fn of(a: &Side, b: &Side) -> Result<Self, Error> {
        let pairs =
            || a.common.iter().filter_map(|(hash, share)| Some(share * b.common.get(hash)?));
        let shared = crate::Overlap::of(&a.sketch, &b.sketch)?;
        Ok(Self {
            sides: [Shares::new(a, b), Shares::new(b, a)],
            shared_keys: shared.intersection_bounds(Confidence::DEFAULT),
            common_keys: pairs().count() as f64,
            common_pairs: pairs().sum(),
        })
    }

    /// The rows of the join: those of the common values, and the other shared keys at each side's
    /// mean number of rows.
    pub fn rows(&self) -> f64 {
        let [a, b] = self.sides;
        let other_keys =
            (self.shared_keys.estimate as f64).min(a.keys).min(b.keys) - self.common_keys;
        let rows_a_key = |side: Shares| {
            (side.values - side.matched * side.rows).max(0.0)
                / (side.keys - self.common_keys).max(1.0)
        };
        self.common_pairs * a.rows * b.rows + other_keys.max(0.0) * rows_a_key(a) * rows_a_key(b)
    }

    /// A planner takes every value of the side with fewer to occur in the other. This is the most of
    /// its estimate that can be true: the overlap at its upper bound, all the rows of any common value
    /// that may be in it, and what the planner knows from the values that are common on both sides.
    pub fn containment(&self) -> f64 {
        let [a, b] = self.sides;
        let shared = self.shared_keys.upper.max(1) as f64 / a.keys.min(b.keys).max(1.0);
        let assumed = (1.0 - a.matched) * (1.0 - b.matched) / a.keys.max(b.keys).max(1.0);
        let known =
            (self.common_pairs / (self.common_pairs + assumed)).max(a.matched).max(b.matched);
        (shared + a.exposed.max(b.exposed) + known).min(1.0)
    }
}
