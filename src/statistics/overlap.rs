//! What sketches and common values say about an equi-join of two columns.

use std::collections::BTreeMap;

use hyperbit_core::{Bounds, Confidence, Overlap, Sketch};

use super::catalog::Entry;
use crate::error::Result;
use crate::hashing::ColumnHasher;
use crate::pg::batch::Values;
use crate::pg::relation::Table;
use crate::pg::statistic::ColumnId;

#[derive(Clone, Copy, Debug)]
pub struct Join {
    sides: [Side; 2],
    shared_keys: Bounds,
    /// How many values are common on both sides, and the share of all pairs of rows that they join.
    common_keys: f64,
    common_pairs: f64,
}

#[derive(Clone, Copy, Debug)]
struct Side {
    rows: f64,
    values: f64,
    keys: f64,
    /// The share of the rows whose value is common on both sides.
    matched: f64,
    /// The share of the rows, beyond an average key's, whose value is common only here but may
    /// occur on the other side.
    exposed: f64,
}

/// The hashes of a column's common values, each with the share of the rows that have it.
type Common = BTreeMap<u64, f64>;

impl Side {
    fn new((entry, sketch): &(Entry, Sketch), own: &Common, other: (&Common, &Sketch)) -> Self {
        let (rows, values) = (entry.rows as f64, entry.values as f64);
        let keys = (sketch.cardinality() as f64).min(values);
        let mean_share = values / rows.max(1.0) / keys.max(1.0);
        let (mut matched, mut exposed) = (0.0, 0.0);
        for (hash, share) in own {
            if other.0.contains_key(hash) {
                matched += share;
            } else if other.1.may_contain(*hash) {
                exposed += (share - mean_share).max(0.0);
            }
        }
        Self { rows, values, keys, matched, exposed }
    }
}

impl Join {
    pub fn measure(a: &(Entry, Sketch), b: &(Entry, Sketch)) -> Result<Self> {
        let common = |entry: &Entry| common_values(entry.column);
        let (in_a, in_b) = (common(&a.0)?, common(&b.0)?);
        let pairs = || in_a.iter().filter_map(|(hash, share)| Some(share * in_b.get(hash)?));
        Ok(Self {
            sides: [Side::new(a, &in_a, (&in_b, &b.1)), Side::new(b, &in_b, (&in_a, &a.1))],
            shared_keys: Overlap::of(&a.1, &b.1)?.intersection_bounds(Confidence::DEFAULT),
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
        let rows_a_key = |side: Side| {
            (side.values - side.matched * side.rows).max(0.0)
                / (side.keys - self.common_keys).max(1.0)
        };
        self.common_pairs * a.rows * b.rows + other_keys.max(0.0) * rows_a_key(a) * rows_a_key(b)
    }

    /// PostgreSQL takes every key of the side with fewer to occur in the other. This is the most
    /// of that which can be true: the overlap at its upper bound, and all the rows of any common
    /// value that may be in it.
    pub fn containment(&self) -> f64 {
        let [a, b] = self.sides;
        self.shared_keys.upper.max(1) as f64 / a.keys.min(b.keys).max(1.0)
            + a.exposed.max(b.exposed)
    }

    /// The selectivity that PostgreSQL knows from matching common values: as a share of all pairs
    /// of rows or, for a semi-join, of the rows of one side.
    pub fn known_selectivity(&self, outer_side: Option<usize>) -> f64 {
        outer_side.map_or(self.common_pairs, |side| self.sides[side].matched)
    }
}

fn common_values(id: ColumnId) -> Result<Common> {
    let column = Table::get(id.table).and_then(|table| table.column(id.number));
    let Some((column, common)) = column.zip(id.common_values()) else {
        return Ok(Common::new());
    };
    let (mut values, mut hashes) = (Values::default(), Vec::new());
    common.values.iter().for_each(|&(value, _)| values.push(Some(value)));
    let mut hasher = ColumnHasher::new(common.type_oid, column.collation)?;
    hasher.hash(&values, common.values.len(), &mut hashes)?;
    Ok(hashes.into_iter().flatten().zip(common.values.iter().map(|&(_, share)| share)).collect())
}
