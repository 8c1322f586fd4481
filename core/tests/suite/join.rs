//! Join estimates against a plain model that joins the whole tables.

use std::collections::HashMap;
use std::rc::Rc;

use fastrand::Rng;
use hyperbit_core::hash;
use hyperbit_core::join::{
    Class, Estimate, Filtered, Gate, GateKind, Link, Member, Model, Source, UNSAMPLED, Weights,
};
use hyperbit_core::sample::{Column, Sample, Slot};

use crate::sample::sample_group;

/// A row is a first key, a second key and something to filter on. 0 is NULL.
type Row = [i64; 3];
type Filter = fn(&Row) -> bool;

/// Table 0 is joined to table 1 on the first key, and table 1 to table 2 on the second.
struct Chain {
    /// By table and link.
    samples: HashMap<(usize, usize), Sample>,
    filters: [Filter; 3],
}

fn rows_of(sample: &Sample) -> Vec<Row> {
    let cell = |column: &Column, row: usize| {
        let bytes = &column.dictionary[usize::from(column.codes[row] - Column::FIRST)];
        i64::from_le_bytes(bytes[..].try_into().unwrap())
    };
    (0..sample.rows()).map(|row| std::array::from_fn(|i| cell(&sample.columns()[i], row))).collect()
}

impl Source for Chain {
    fn filtered(&self, table: usize, link: usize) -> Rc<Filtered> {
        let sample = &self.samples[&(table, link)];
        let passing = (0..).zip(rows_of(sample)).filter(|(_, row)| self.filters[table](row));
        Rc::new(Filtered::new(
            Rc::new(Weights::of(sample)),
            Some(passing.map(|it| it.0).collect()),
            1.0,
        ))
    }

    fn slots(&self, table: usize, from: usize, to: usize) -> Option<Rc<[Slot]>> {
        let certain = self.samples[&(table, to)].values().iter().filter(|it| it.probability == 1.0);
        let certain: HashMap<_, _> = certain.map(|value| (value.hash, value.slot)).collect();
        let slot = |row: &Row| {
            certain.get(&if row[to] == 0 { 0 } else { hash::integer(row[to]) }).copied()
        };
        Some(
            rows_of(&self.samples[&(table, from)])
                .iter()
                .map(|row| slot(row).unwrap_or(UNSAMPLED))
                .collect(),
        )
    }
}

fn model(tables: &[Vec<Row>; 3], filters: [Filter; 3]) -> Model<Chain> {
    let mut samples = HashMap::new();
    for link in 0..2 {
        let group = sample_group(&[&tables[link], &tables[link + 1]], link);
        samples.extend([(link, link), (link + 1, link)].into_iter().zip(group));
    }
    let links = [0b011, 0b110].map(|tables| Link { tables, classes: Vec::new() }).into();
    Model::new(Chain { samples, filters }, links, Vec::new())
}

/// The plain model: for each row of the middle table, its matches on either side.
fn truth(tables: &[Vec<Row>; 3], filters: [Filter; 3], kinds: [Option<GateKind>; 2]) -> f64 {
    let counts = [0, 1].map(|key| {
        let mut counts = HashMap::<i64, f64>::new();
        for row in tables[2 * key].iter().filter(|row| filters[2 * key](row) && row[key] != 0) {
            *counts.entry(row[key]).or_default() += 1.0;
        }
        counts
    });
    let through = |row: &Row, key: usize| {
        let matches = counts[key].get(&row[key]).copied().unwrap_or(0.0);
        match kinds[key] {
            None => matches,
            Some(GateKind::Left) => matches.max(1.0),
            Some(GateKind::Semi) => matches.min(1.0),
            Some(GateKind::Anti) => 1.0 - matches.min(1.0),
        }
    };
    tables[1]
        .iter()
        .filter(|row| filters[1](row))
        .map(|row| through(row, 0) * through(row, 1))
        .sum()
}

/// Keys are skewed, the two keys of the middle table go together, and filters go with keys.
fn tables(seed: u64, values: f64, rows: usize) -> [Vec<Row>; 3] {
    let mut rng = Rng::with_seed(seed);
    let mut row = |_| {
        let share = rng.f64().powi(3);
        [values * share, 300.0 * (share + rng.f64()), 50.0 * (share + rng.f64())]
            .map(|it| it as i64)
    };
    [rows / 3, rows, 400].map(|rows| (0..rows).map(&mut row).collect())
}

const FILTERS: [Filter; 3] = [|row| row[2] > 30, |row| row[2] % 3 != 0, |row| row[1] > 250];

fn error(model: &Model<Chain>, tables: &[Vec<Row>; 3], kinds: [Option<GateKind>; 2]) -> f64 {
    let gates = [0b001, 0b100]
        .into_iter()
        .zip(kinds)
        .filter_map(|(tables, kind)| Some(Gate { tables, kind: kind? }));
    let estimate = model.rows(0b111, &gates.collect::<Vec<_>>()).unwrap();
    (estimate.rows / truth(tables, FILTERS, kinds)).ln().abs()
}

#[test]
fn every_kind_of_join_is_near_the_truth() {
    let kinds = [None, Some(GateKind::Left), Some(GateKind::Semi), Some(GateKind::Anti)];
    // The small tables are sampled whole, and the large have many times more values than a sample.
    for (values, rows, tolerance) in [(2000.0, 9000, 0.01), (100_000.0, 240_000, 0.2)] {
        let tables = tables(1, values, rows);
        let model = model(&tables, FILTERS);
        for kinds in kinds.iter().flat_map(|&a| kinds.map(|b| [a, b])) {
            let error = error(&model, &tables, kinds);
            assert!(error < tolerance, "{error} for {kinds:?} of {rows} rows");
        }
    }
}

#[test]
fn an_empty_result_means_fewer_than_the_sample_can_see() {
    let table = |first: i64| (first..first + 100_000).map(|i| [i, 1, 1]).collect::<Vec<_>>();
    let tables = [table(1), table(99_999), table(1)];
    let estimate = model(&tables, [|_| true; 3]).rows(0b011, &[]).unwrap();
    assert!(estimate.is_ceiling && (2.0..100.0).contains(&estimate.rows), "{estimate:?}");
    assert_eq!(estimate.weigh(1.5, 0.0), 1.5);
    assert_eq!(estimate.weigh(100_000.0, 0.01), estimate.rows + 1000.0);
}

#[test]
fn thin_evidence_moves_the_prior_less_or_not_at_all() {
    let weigh = |variance| Estimate { rows: 200.0, variance, is_ceiling: false }.weigh(100.0, 0.0);
    assert!((weigh(0.0) - 200.0).abs() < 1e-9);
    assert!((180.0..195.0).contains(&weigh(0.2)));
    assert_eq!(weigh(1.0), 100.0);
}

#[test]
fn a_third_table_may_have_just_the_shared_values() {
    let member = |table, distinct| Member { table, distinct, rows: 1e6 };
    let mut class = Class::new(vec![
        member(0, 10_000.0),
        member(1, 20_000.0),
        member(2, 100.0),
        member(3, 1e5),
    ]);
    class.bound([0, 1], 0.01);
    assert_eq!(
        [0b0011, 0b0111, 0b1011, 0b1101].map(|tables| class.containment(tables)),
        [0.01, 1.0, 0.01, 1.0]
    );
    assert_eq!(class.correction(0b0011, 0b0100), 100.0);
}
