//! The first read of a table, and the choice of a key group's values that is made from it.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasherDefault, Hasher};

use super::format::LEAST_PROBABILITY;
use super::{MAX_VALUES, NULL_SLOT, Slot};
use crate::{Algorithm, Precision, Sketch};

/// The most values whose rows are counted at once. A key with no more distinct values than this is counted
/// exactly.
const COUNTERS: usize = 1 << 16;

/// A `Hasher` for map keys that are already hashes.
#[derive(Default)]
struct Unhashed(u64);

impl Hasher for Unhashed {
    fn write(&mut self, _: &[u8]) {
        unreachable!("the keys are u64");
    }

    fn write_u64(&mut self, hash: u64) {
        // The chosen hashes tend to be low, so their top bits are alike, and `HashMap` uses both the top and
        // the bottom bits.
        self.0 = hash.rotate_left(32);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

type ByHash<T> = HashMap<u64, T, BuildHasherDefault<Unhashed>>;

/// What the first read learns of a key: its number of rows, its number of distinct values, and which values are
/// frequent.
///
/// Rough figures will do. They only set the values' weights, and any weights that are fixed before
/// the second read leave the estimates unbiased.
#[derive(Clone, Debug)]
pub struct Census {
    rows: u64,
    distinct: Sketch,
    /// The rows of each frequent value, by the algorithm of Misra and Gries (1982).
    counts: ByHash<u64>,
    /// The most rows by which any count in `counts` may be too low.
    lost: u64,
    /// The lowest hashes, which have the highest priority among values of equal weight.
    lowest: BTreeSet<u64>,
    /// A hash above this can't be among the `lowest`.
    highest_wanted: u64,
}

impl Default for Census {
    fn default() -> Self {
        Self {
            rows: 0,
            distinct: Sketch::new(Algorithm::Hyperbit, Precision::DEFAULT),
            counts: ByHash::default(),
            lost: 0,
            lowest: BTreeSet::new(),
            highest_wanted: u64::MAX,
        }
    }
}

impl Census {
    /// Counts one row, given the hash of its key, which must not be NULL.
    #[inline]
    pub fn add(&mut self, hash: u64) {
        self.rows += 1;
        self.distinct.add_hash(hash);
        *self.counts.entry(hash).or_default() += 1;
        if self.counts.len() > COUNTERS {
            self.drop_the_rarer_half();
        }
        if hash <= self.highest_wanted
            && self.lowest.insert(hash)
            && self.lowest.len() > MAX_VALUES + 1
        {
            self.highest_wanted = self.lowest.pop_last().expect("the set is not empty");
        }
    }

    /// Subtracts the median from every count, and forgets the values that are left with none.
    #[cold]
    fn drop_the_rarer_half(&mut self) {
        let mut counts: Vec<_> = self.counts.values().copied().collect();
        let median = *counts.select_nth_unstable(COUNTERS / 2).1;
        let survivors = self.counts.drain().filter(|&(_, count)| count > median);
        let survivors: Vec<_> = survivors.map(|(hash, count)| (hash, count - median)).collect();
        self.counts.extend(survivors);
        self.lost += median;
    }
}

/// The values that were chosen for a key group's samples, each with its slot.
#[derive(Clone, Debug)]
pub struct Choice {
    slots: ByHash<Slot>,
    /// For each slot, its value's hash, and the probability π with which the value was chosen.
    pub(super) values: Vec<(u64, f32)>,
}

impl Choice {
    /// Chooses a key group's values, from the census of each of its keys.
    ///
    /// The [`MAX_VALUES`] values of highest priority are chosen. A value's priority is its weight divided by a
    /// number between 0 and 1 that comes from its hash. Its weight is the sum of its shares of the keys' rows,
    /// as far as they are known.
    pub fn of<'a>(group: impl IntoIterator<Item = &'a Census>) -> Self {
        let (mut weights, mut least_weight) = (ByHash::<f64>::default(), 0.0);
        for census in group {
            let (mut other_rows, mut other_values) = (1.0, census.distinct.cardinality() as f64);
            for (&hash, &count) in census.counts.iter().filter(|&(_, &count)| count > census.lost) {
                let share = count as f64 / census.rows as f64;
                *weights.entry(hash).or_default() += share;
                (other_rows, other_values) = (other_rows - share, other_values - 1.0);
            }
            if census.lost > 0 {
                least_weight += other_rows.max(0.0) / other_values.max(COUNTERS as f64 / 2.0);
            }
            census.lowest.iter().for_each(|&hash| _ = weights.entry(hash).or_default());
        }

        let uniform = |hash: u64| ((hash >> 11) + 1) as f64 / (1u64 << 53) as f64;
        let mut ranked: Vec<_> =
            weights.into_iter().map(|(hash, it)| (hash, it + least_weight)).collect();
        let priority = |&(hash, weight): &(u64, f64)| weight / uniform(hash);
        ranked.sort_unstable_by(|a, b| priority(b).total_cmp(&priority(a)).then(a.0.cmp(&b.0)));
        let threshold = ranked.get(MAX_VALUES).map_or(0.0, priority);
        ranked.truncate(MAX_VALUES);

        let probability =
            |weight: f64| ((weight / threshold).min(1.0) as f32).max(LEAST_PROBABILITY);
        let chosen = ranked.iter().map(|&(hash, weight)| (hash, probability(weight)));
        Self {
            slots: ranked.iter().map(|&(hash, _)| hash).zip(NULL_SLOT + 1..).collect(),
            values: [(0, 1.0)].into_iter().chain(chosen).collect(),
        }
    }

    /// Returns the slot of the value with this hash, or `None` if the value was not chosen. A `hash` of `None`
    /// stands for NULL, which always has a slot.
    #[inline]
    pub fn slot(&self, hash: Option<u64>) -> Option<Slot> {
        hash.map_or(Some(NULL_SLOT), |hash| self.slots.get(&hash).copied())
    }
}
