//! Sets of integers, stored as ranges.

/// A set of `i64`s, as sorted ranges that include both their ends and neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeSet(Vec<[i64; 2]>);

impl RangeSet {
    /// Returns the set of every `i64`.
    pub fn all() -> Self {
        Self::between(i64::MIN, i64::MAX)
    }

    /// Returns the values from `first` to `last`, of which there are none if `first` is the greater.
    pub fn between(first: i64, last: i64) -> Self {
        Self::from_iter([[first, last]])
    }

    /// Returns the first and last value of each range, in ascending order.
    pub fn ranges(&self) -> &[[i64; 2]] {
        &self.0
    }

    /// Whether the set has no value.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the least and the greatest value, or `None` if the set is empty.
    pub fn hull(&self) -> Option<[i64; 2]> {
        Some([self.0.first()?[0], self.0.last()?[1]])
    }

    /// Whether the set has any of the values from `first` to `last`.
    pub fn overlaps(&self, [first, last]: [i64; 2]) -> bool {
        first <= last
            && self
                .0
                .get(self.0.partition_point(|it| it[1] < first))
                .is_some_and(|it| it[0] <= last)
    }

    /// Returns the values that are in either set.
    pub fn union(&self, other: &Self) -> Self {
        self.0.iter().chain(&other.0).copied().collect()
    }

    /// Returns the values that are not in this set.
    pub fn complement(&self) -> Self {
        let firsts =
            std::iter::once(Some(i64::MIN)).chain(self.0.iter().map(|it| it[1].checked_add(1)));
        let lasts = self.0.iter().map(|it| it[0].checked_sub(1)).chain([Some(i64::MAX)]);
        firsts.zip(lasts).filter_map(|(first, last)| Some([first?, last?])).collect()
    }

    /// Returns the values that are in this set and not in `other`.
    pub fn difference(&self, other: &Self) -> Self {
        self.complement().union(other).complement()
    }

    /// Returns the values that are in both sets.
    pub fn intersection(&self, other: &Self) -> Self {
        self.difference(&other.complement())
    }

    /// Adds a range, and may add more so that the set stays small. A neighbouring range is joined to the new one if
    /// it is no further than `slack` away. If that leaves over `most` ranges, the closest two are joined.
    #[inline]
    pub fn cover(&mut self, [mut first, mut last]: [i64; 2], slack: u64, most: usize) {
        let is_apart = |end: i64, start: i64| end < start && end.abs_diff(start) > slack.max(1);
        let from = self.0.partition_point(|it| is_apart(it[1], first));
        let near = self.0[from..].iter().take_while(|it| !is_apart(last, it[0])).count();
        for range in &self.0[from..from + near] {
            (first, last) = (first.min(range[0]), last.max(range[1]));
        }
        if near == 1 {
            self.0[from] = [first, last];
            return;
        }
        self.0.splice(from..from + near, [[first, last]]);
        while self.0.len() > most.max(1) {
            let gap = |&index: &usize| self.0[index - 1][1].abs_diff(self.0[index][0]);
            let closest = (1..self.0.len()).min_by_key(gap).expect("there are two ranges");
            self.0[closest - 1][1] = self.0.remove(closest)[1];
        }
    }
}

/// Collects ranges in any order, which may overlap. A range whose first value is the greater is empty.
impl FromIterator<[i64; 2]> for RangeSet {
    fn from_iter<I: IntoIterator<Item = [i64; 2]>>(ranges: I) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|[first, last]| first <= last).collect();
        ranges.sort_unstable();
        let mut set = Self::default();
        ranges.into_iter().for_each(|range| set.cover(range, 0, usize::MAX));
        set
    }
}
