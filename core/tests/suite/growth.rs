//! Whether a distinct count grows with its table.

use hyperbit_core::growth::{Filled, Outlook, Tally};
use hyperbit_core::{Precision, hash};

fn tally(values: impl Iterator<Item = i64>) -> Tally {
    let mut tally = Tally::new(Precision::constant(16));
    values.for_each(|value| tally.add(Some(hash::integer(value))));
    tally
}

fn in_parts(filled: Filled, part: impl Fn(i64) -> Tally) -> Outlook {
    let mut whole = Tally::new(Precision::constant(16));
    (0..8).for_each(|i| whole.append(&part(i), filled).unwrap());
    whole.outlook()
}

#[test]
fn a_count_that_kept_growing_is_a_share() {
    assert_eq!(tally((0..50_000).map(|i| i / 50)).outlook(), Outlook::Growing(0.02));
    assert_eq!(tally(0..3).outlook(), Outlook::Growing(1.0));
    let daily = |day| tally((0..5000).map(|i| 500 * day + i % 500));
    assert_eq!(in_parts(Filled::InTurn, daily), Outlook::Growing(0.1));
}

#[test]
fn a_fixed_set_is_a_count_however_large_its_share() {
    let mut rng = fastrand::Rng::with_seed(1);
    assert_eq!(tally((0..50_000).map(|_| rng.i64(0..1000))).outlook(), Outlook::Fixed(1000));
    assert_eq!(tally((0..3000).map(|i| i % 2000)).outlook(), Outlook::Fixed(2000));
    let hashed = |part| tally((0..5000).map(|i| 500 * part + i % 500));
    assert_eq!(in_parts(Filled::SideBySide, hashed), Outlook::Fixed(4000));
    assert_eq!(in_parts(Filled::InTurn, |_| tally(0..500)), Outlook::Fixed(500));
}

#[test]
fn a_few_values_in_order_and_no_values_say_nothing() {
    assert_eq!(tally((0..50_000).map(|i| i / 5000)).outlook(), Outlook::Unknown);
    let mut nulls = tally(0..0);
    (0..10).for_each(|_| nulls.add(None));
    assert_eq!((nulls.outlook(), nulls.rows(), nulls.values()), (Outlook::Unknown, 10, 0));
}
