//! Deciding which of a roll-up's periods are taken from its parts.
//!
//! A period is all the parts that share a value of the time key. A group is never split, since only its parts together
//! are known to equal the table. And periods that overlap, as a repeated hour of local time does, stand or fall
//! together, since the table is read by ranges of time.

use foldhash::HashMap;
use hyperbit_core::RangeSet;

use crate::buckets::{NULL_POSITION, position_of};
use crate::rollups::{OpenRollup, Part, hash_of};

/// The periods that a query's parts belong to, by the hash of their key.
pub struct Periods<'a, 'm> {
    rollup: &'a OpenRollup<'m>,
    /// The indexes of the sums that the query reads.
    sums: &'a [usize],
    all: HashMap<i64, Period>,
}

struct Period {
    /// Has the positions of all its rows in the time column.
    range: [i64; 2],
    /// Whether the range has been widened to all that the key allows.
    is_widened: bool,
    is_usable: bool,
}

impl<'a, 'm> Periods<'a, 'm> {
    pub fn new(rollup: &'a OpenRollup<'m>, sums: &'a [usize]) -> Self {
        Self { rollup, sums, all: HashMap::default() }
    }

    fn key_of(&self, part: &Part<'_>) -> i64 {
        self.rollup.time.as_ref().map_or(0, |&(_, key)| hash_of(&part.keys[key..=key]))
    }

    pub fn add(&mut self, part: &Part<'_>) {
        // What an update has taken out is right only in the sum of a group's parts, where it may leave no row or no
        // value.
        let has_values =
            |&sum: &usize| part.states[sum].is_none() || position_of(part.states[sum + 1]) > 0;
        let is_plain = part.rows > 0 && self.sums.iter().all(has_values);
        let empty = Period { range: [i64::MAX, i64::MIN], is_widened: false, is_usable: true };
        let period = self.all.entry(self.key_of(part)).or_insert(empty);
        period.is_usable &= is_plain;
        let [first, last] = match (part.times(), &self.rollup.time) {
            // The bounds leave out any rows whose time is NULL, which have a NULL key too.
            (Some([_, last]), Some((_, key))) if part.keys[*key].is_none() => [NULL_POSITION, last],
            (Some(range), _) => range,
            (None, _) if std::mem::replace(&mut period.is_widened, true) => return,
            (None, _) => self.rollup.times_by_key(part),
        };
        period.range = [period.range[0].min(first), period.range[1].max(last)];
    }

    /// Leaves only the periods that are to be taken from their parts, and returns the times that must be read from the
    /// table instead. `wanted` has every time that the query's conditions allow.
    pub fn decide(
        &mut self,
        wanted: &RangeSet,
        untrusted: &RangeSet,
        mut is_constant: impl FnMut([i64; 2]) -> bool,
    ) -> RangeSet {
        let mut periods: Vec<_> = self.all.values_mut().collect();
        periods.sort_unstable_by_key(|it| it.range);
        let (mut rest, mut from_table, mut follows_one) =
            (&mut periods[..], Vec::<[i64; 2]>::new(), false);
        while let Some(first) = rest.first() {
            let mut range = first.range;
            let overlaps = |it: &&&mut Period| {
                (it.range[0] <= range[1]).then(|| range[1] = range[1].max(it.range[1])).is_some()
            };
            let count = rest.iter().take_while(overlaps).count();
            let together = rest.split_off_mut(..count).expect("they have been counted");
            let is_wanted = wanted.overlaps(range);
            let is_usable = is_wanted
                && together.iter().all(|it| it.is_usable)
                && !untrusted.overlaps(range)
                && is_constant(range);
            together.iter_mut().for_each(|it| it.is_usable = is_usable);
            match from_table.last_mut() {
                _ if is_usable || !is_wanted => {}
                // The query has no rows in the gap between them, so one range will do.
                Some(last) if follows_one => last[1] = range[1],
                _ => from_table.push(range),
            }
            follows_one = is_wanted && !is_usable;
        }
        self.all.retain(|_, it| it.is_usable);
        RangeSet::from_iter(from_table).union(untrusted).intersection(wanted)
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Returns a position in the part's period, if that is to be taken from its parts.
    pub fn position_if_taken(&self, part: &Part<'_>) -> Option<i64> {
        Some(self.all.get(&self.key_of(part))?.range[0])
    }
}
