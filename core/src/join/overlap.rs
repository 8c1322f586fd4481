//! Estimating an equi-join of two columns from their sketches and their most common values (MCVs).

use std::collections::BTreeMap;

use crate::{Bounds, Confidence, Error, Sketch};

/// The statistics of one of the two joined columns.
#[derive(Clone, Debug)]
pub struct Side {
    /// The number of rows in the table.
    pub rows: f64,
    /// The number of rows in which the column is not NULL.
    pub values: f64,
    /// The column's sketch.
    pub sketch: Sketch,
    /// The hash of each of the column's MCVs, with its frequency as a share of the table's rows.
    pub common: BTreeMap<u64, f64>,
}

/// How two columns' values overlap.
#[derive(Clone, Copy, Debug)]
pub struct Overlap {
    sides: [Shares; 2],
    /// The number of distinct values that are in both columns.
    shared_keys: Bounds,
    /// The number of values that are MCVs of both columns.
    common_keys: f64,
    /// The join selectivity that those shared MCVs contribute.
    common_pairs: f64,
}

/// One column's statistics, as compared with the other column's.
#[derive(Clone, Copy, Debug)]
struct Shares {
    rows: f64,
    values: f64,
    /// The number of distinct values.
    keys: f64,
    /// The share of the rows whose value is an MCV of both columns.
    matched: f64,
    /// The total frequency, in excess of an average value's, of the values that are MCVs only of this column
    /// but may occur in the other.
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

    /// Estimates the rows of the join. Values that are MCVs of both columns count at their known frequencies,
    /// and the other shared values at each side's mean number of rows for a value.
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

    /// Returns an upper bound, from 0 to 1, on the join's rows as a fraction of the planner's estimate, which
    /// assumes that every value of the side with fewer occurs in the other.
    ///
    /// The bound is the sum of three shares: the sketches' overlap at its upper bound, the rows of any MCV that
    /// may be in that overlap, and what the planner already knows from the MCVs that both sides have.
    pub fn containment(&self) -> f64 {
        let [a, b] = self.sides;
        let shared = self.shared_keys.upper.max(1) as f64 / a.keys.min(b.keys).max(1.0);
        let assumed = (1.0 - a.matched) * (1.0 - b.matched) / a.keys.max(b.keys).max(1.0);
        let known =
            (self.common_pairs / (self.common_pairs + assumed)).max(a.matched).max(b.matched);
        (shared + a.exposed.max(b.exposed) + known).min(1.0)
    }
}
