//! What must hold for any bytes at all. The mutation tests and the fuzz targets share this file.

use std::rc::Rc;

use hyperbit_core::classic::Method;
use hyperbit_core::join::{Filtered, Weights};
use hyperbit_core::pghll::{self, RegisterWidth};
use hyperbit_core::sample::{Sample, StoredColumn};
use hyperbit_core::{
    Algorithm, Bounds, Confidence, Intersection, Overlap, Precision, Sketch, Stored, datasketches,
};

/// Bytes that are accepted encode to themselves and are safe to use. Those that are not can't
/// harm the readers that check less.
pub fn stored_format(bytes: &[u8]) {
    let summary = Stored::new(bytes).and_then(|stored| stored.summary());
    if let Ok(summary) = &summary {
        assert_ordered(summary.bounds(Confidence::DEFAULT));
    }
    if let Ok(sketch) = Sketch::from_bytes(bytes) {
        assert_eq!(sketch.to_bytes(), bytes);
        assert_eq!(
            summary.expect("a valid sketch has a summary").cardinality(),
            sketch.cardinality()
        );
        exercise(&sketch);
    }
}

/// Workers pass their states on as stored sketches. The leader gets the same bytes whichever comes
/// first, and whether it decodes them or merges them as they are.
pub fn worker_states(states: &[&[u8]; 2]) {
    let Ok(first) = Sketch::from_bytes(states[0]) else { return };
    let mut direct = first.clone();
    let merged = Stored::new(states[1]).and_then(|stored| direct.union_stored(&stored));
    let Ok(second) = Sketch::from_bytes(states[1]) else { return };

    let (mut forward, mut backward) = (first.clone(), second.clone());
    assert_eq!(forward.union(&second), merged);
    assert_eq!(backward.union(&first).is_ok(), merged.is_ok());
    if merged.is_ok() {
        assert_eq!(forward.to_bytes(), backward.to_bytes());
        assert_eq!(forward.to_bytes(), direct.to_bytes());
        assert_stores(&forward);
        let overlap = Overlap::of(&first, &second).expect("sketches that unite can be compared");
        assert!((0.0..=1.0).contains(&overlap.jaccard()));
        assert_ordered(overlap.intersection_bounds(Confidence::DEFAULT));
        let three = Intersection::of(&[first, second, forward]).expect("they have one hash scheme");
        assert_ordered(three.bounds(Confidence::DEFAULT));
    }
}

/// Whatever is imported is a valid sketch.
pub fn pghll_import(bytes: &[u8]) {
    if let Ok(Some(imported)) = pghll::import(bytes) {
        assert_stores(&imported.value);
        exercise(&imported.value);
    }
}

/// Whatever is imported is a valid sketch, and comes back from an export as it was.
pub fn datasketches_import(bytes: &[u8]) {
    if let Ok(imported) = datasketches::import(bytes) {
        assert_stores(&imported);
        exercise(&imported);
        let exported = datasketches::export(&imported).expect("it has their hash scheme");
        let again = datasketches::import(&exported).expect("an export can be imported");
        assert_eq!(again.to_bytes(), imported.to_bytes());
    }
}

fn exercise(sketch: &Sketch) {
    let (algorithm, precision) = (sketch.shape().algorithm(), sketch.shape().precision());
    assert!(sketch.summary().standard_error().is_finite());
    for method in Method::served_by(algorithm) {
        let estimate = method.estimate(sketch).expect("the sketch serves the method");
        assert!(estimate.is_none_or(|n| n.is_finite() && n >= 0.0), "{method}: {estimate:?}");
    }
    if let Ok(exported) = pghll::export(sketch, RegisterWidth::DEFAULT) {
        pghll::import(&exported.value).expect("an export can be imported");
    }
    for (algorithm, precision) in [(algorithm, Precision::MIN), (Algorithm::Hll, precision)] {
        let mut coarse = sketch.clone();
        coarse.convert(algorithm, precision).expect("the shape is no finer");
        coarse.add_hash(u64::MAX);
        assert_stores(&coarse);
    }
}

fn assert_stores(sketch: &Sketch) {
    let bytes = sketch.to_bytes();
    assert_eq!(Sketch::from_bytes(&bytes).expect("what is written can be read").to_bytes(), bytes);
    assert_ordered(sketch.bounds(Confidence::DEFAULT));
}

fn assert_ordered(bounds: Bounds) {
    assert!(bounds.lower <= bounds.estimate && bounds.estimate <= bounds.upper);
}

/// A sample that is accepted encodes to itself, and is safe to filter and to compare.
pub fn stored_sample(bytes: &[u8]) {
    if let Ok(sample) = Sample::from_bytes(bytes) {
        assert_eq!(sample.to_bytes(), bytes);
        let (values, columns) = Sample::values_from_bytes(bytes).unwrap();
        assert_eq!([&values.to_bytes(), columns].concat(), bytes);
        for column in sample.columns() {
            let number = column.label.number;
            let first = sample.columns().iter().find(|it| it.label.number == number).unwrap();
            let found = StoredColumn::find(columns, sample.rows() as u16, number).unwrap();
            assert_eq!(found.codes, first.codes);
            assert!(found.dictionary.into_iter().eq(first.dictionary.iter().map(|it| &**it)));
        }
        let every_other = (0..sample.rows() as u16).step_by(2).collect();
        let filtered = Filtered::new(Rc::new(Weights::of(&sample)), Some(every_other), 1.0);
        assert!(filtered.rows().weigh(100.0, 0.0) >= 0.0);
        assert!(filtered.containment(&filtered.unfiltered()) <= 1.0);
    }
}
