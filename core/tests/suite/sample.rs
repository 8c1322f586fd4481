//! Making samples, and their stored form.

use fastrand::Rng;
use hyperbit_core::hash;
use hyperbit_core::sample::groups::{self, Key};
use hyperbit_core::sample::{Cell, Census, Choice, Label, MAX_BYTES, Reservoir, Sample};

use crate::checks;

/// Samples one column of each table, as one group. Every column is kept, and 0 is NULL.
pub fn sample_group<const N: usize>(tables: &[&[[i64; N]]], key: usize) -> Vec<Sample> {
    let key_of = |row: &[i64; N]| (row[key] != 0).then(|| hash::integer(row[key]));
    let census = |table: &&[[i64; N]]| {
        let mut census = Census::default();
        table.iter().filter_map(key_of).for_each(|hash| census.add(hash));
        census
    };
    let choice = Choice::of(&tables.iter().map(census).collect::<Vec<_>>());
    let sample = |table: &&[[i64; N]]| {
        let labels = (0..N as i16).map(|number| Label { number, type_id: 20 }).collect();
        let mut reservoir = Reservoir::new(&choice, labels, 0);
        for row in *table {
            reservoir.add(key_of(row), |keep| {
                row.iter().for_each(|it| keep(Cell::Bytes(&it.to_le_bytes())))
            });
        }
        reservoir.finish()
    };
    tables.iter().map(sample).collect()
}

#[test]
fn a_sample_is_small_and_weighs_what_its_table_does() {
    let mut rng = Rng::with_seed(1);
    // A third of the rows have one value, and the rest more values than are counted exactly.
    let row =
        |i| std::array::from_fn(|c| if c == 0 && i % 3 == 0 { 7 } else { rng.i64(1..400_000) });
    let table: Vec<[i64; 12]> = (0..300_000).map(row).collect();
    let sample = &sample_group(&[&table], 0)[0];
    assert!((MAX_BYTES * 3 / 4..=MAX_BYTES).contains(&sample.to_bytes().len()));

    let heavy = sample.values().iter().find(|value| value.hash == hash::integer(7)).unwrap();
    assert!(heavy.probability == 1.0 && heavy.rows >= 100_000 && heavy.kept > 50);
    let rows: f64 =
        sample.values().iter().map(|it| it.rows as f64 / f64::from(it.probability)).sum();
    assert!((rows / 300_000.0 - 1.0).abs() < 0.03, "{rows}");
    assert_eq!(&Sample::from_bytes(&sample.to_bytes()).unwrap(), sample);
}

#[test]
fn stored_samples_of_format_1_open_and_damaged_ones_are_refused() {
    let stored = hex::decode(include_str!("../golden/sample.hex").trim()).unwrap();
    let sample = Sample::from_bytes(&stored).unwrap();
    let mut rows: Vec<_> = sample.values().iter().map(|value| (value.hash, value.rows)).collect();
    rows.sort_by_key(|row| row.1);
    assert_eq!(rows, [(0, 1), (hash::integer(5), 2), (hash::integer(6), 3)]);
    assert_eq!(sample.columns().len(), 2);

    let mut rng = Rng::with_seed(2);
    for _ in 0..5000 {
        let mut damaged = stored[..rng.usize(stored.len() - 20..=stored.len())].to_vec();
        let place = rng.usize(..damaged.len());
        damaged[place] = rng.u8(..);
        checks::stored_sample(&damaged);
    }
    assert!(Sample::from_bytes(&[2]).is_err());

    // The first value's probability and rows, each too extreme to compute with.
    for (place, field) in [(13, &1e-36f32.to_le_bytes()[..]), (17, &u64::MAX.to_le_bytes())] {
        let mut extreme = stored.clone();
        extreme[place..][..field.len()].copy_from_slice(field);
        assert!(Sample::from_bytes(&extreme).is_err());
    }
}

#[test]
fn groups_merge_with_their_columns_lined_up() {
    let key = |table, columns: &[i16]| Key { table, columns: columns.to_vec() };
    let mut all = Vec::new();
    groups::join(&mut all, [key('a', &[1, 2]), key('b', &[3, 4])]);
    groups::join(&mut all, [key('c', &[6, 5]), key('d', &[8, 7])]);
    groups::join(&mut all, [key('a', &[1]), key('e', &[9])]);
    assert_eq!(groups::join(&mut all, [key('b', &[3, 4]), key('c', &[5, 6])]), 0);
    let merged = vec![key('a', &[1, 2]), key('b', &[3, 4]), key('c', &[5, 6]), key('d', &[7, 8])];
    assert_eq!(all, [merged, vec![], vec![key('a', &[1]), key('e', &[9])]]);
}
