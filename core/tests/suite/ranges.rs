//! `RangeSet`, against a flag for each value.

use fastrand::Rng;
use hyperbit_core::RangeSet;

/// Some values around zero and at both ends of `i64`. Every range in these tests begins and ends at one of them.
fn values() -> Vec<i64> {
    (i64::MIN..i64::MIN + 3).chain(-20..20).chain(i64::MAX - 2..=i64::MAX).collect()
}

fn random_ranges(rng: &mut Rng) -> Vec<[i64; 2]> {
    let values = values();
    let range = |_| {
        let first = rng.usize(..values.len());
        [values[first], values[(first + rng.usize(..8)).saturating_sub(1).min(values.len() - 1)]]
    };
    (0..5).map(range).collect()
}

fn has(ranges: &[[i64; 2]], value: i64) -> bool {
    ranges.iter().any(|&[first, last]| (first..=last).contains(&value))
}

#[track_caller]
fn assert_is(set: &RangeSet, wanted: impl Fn(i64) -> bool) {
    assert!(values().into_iter().all(|value| has(set.ranges(), value) == wanted(value)), "{set:?}");
    assert!(set.ranges().windows(2).all(|pair| pair[0][1] + 1 < pair[1][0]), "{set:?}");
}

#[test]
fn the_operations_are_those_of_sets() {
    let rng = &mut Rng::with_seed(1);
    for _ in 0..2000 {
        let (a, b) = (random_ranges(rng), random_ranges(rng));
        let (x, y) = (RangeSet::from_iter(a.clone()), RangeSet::from_iter(b.clone()));
        assert_is(&x, |it| has(&a, it));
        assert_is(&x.complement(), |it| !has(&a, it));
        assert_is(&x.union(&y), |it| has(&a, it) || has(&b, it));
        assert_is(&x.intersection(&y), |it| has(&a, it) && has(&b, it));
        assert_is(&x.difference(&y), |it| has(&a, it) && !has(&b, it));
        for &range in &b {
            assert_eq!(
                x.overlaps(range),
                !x.intersection(&RangeSet::from_iter([range])).is_empty()
            );
        }
    }
    assert!(RangeSet::all().complement().is_empty());
}

#[test]
fn a_cover_loses_no_value_and_stays_small() {
    let rng = &mut Rng::with_seed(2);
    for _ in 0..2000 {
        let exact = RangeSet::from_iter(random_ranges(rng));
        let (mut cover, slack, most) = (RangeSet::default(), rng.u64(..4), rng.usize(1..5));
        exact.ranges().iter().rev().for_each(|&range| cover.cover(range, slack, most));
        assert!(exact.difference(&cover).is_empty() && cover.ranges().len() <= most);
        assert_eq!(cover.hull(), exact.hull());
    }
}

#[test]
fn a_cover_fills_the_narrowest_gaps() {
    let mut cover = RangeSet::default();
    [0, 100, 2, 1000, 90].into_iter().for_each(|value| cover.cover([value; 2], 2, 3));
    assert_eq!(cover.ranges(), [[0, 2], [90, 100], [1000, 1000]]);
}
