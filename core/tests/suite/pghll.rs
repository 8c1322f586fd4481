//! The postgresql-hll format against its specification. The server tests add the real extension.

use fastrand::Rng;
use hyperbit_core::pghll::{RegisterWidth, export, import};
use hyperbit_core::{Algorithm, Confidence, Precision, Shape};

use crate::checks;
use crate::format::mutate;
use crate::law::build;

fn random_export(rng: &mut Rng) -> Vec<u8> {
    let hashes: Vec<u64> = (0..1 << rng.u8(..12)).map(|_| rng.u64(..)).collect();
    let sketch = build(Shape::pghll(Precision::constant(rng.u8(4..=9))), &hashes);
    export(&sketch, RegisterWidth::new(rng.i64(1..=8)).unwrap()).unwrap().value
}

#[test]
fn the_sparse_example_of_the_specification() {
    // log2m 11, width 6: register 11 is 6, and register 1099 is 19.
    let bytes = hex::decode("13ab7f016344b4c0").unwrap();
    let sketch = build(Shape::pghll(Precision::constant(11)), &[11 | 1 << 16, 1099 | 1 << 29]);
    assert_eq!(export(&sketch, RegisterWidth::new(6).unwrap()).unwrap().value, bytes);
    let imported = import(&bytes).unwrap().unwrap();
    assert_eq!(export(&imported.value, imported.width).unwrap().value, bytes);
}

#[test]
fn exports_survive_a_round_trip() {
    let rng = &mut Rng::with_seed(1);
    for _ in 0..1000 {
        let bytes = random_export(rng);
        let imported = import(&bytes).unwrap().unwrap();
        assert_eq!(export(&imported.value, imported.width).unwrap().value, bytes);
    }
}

#[test]
fn mutations_are_refused_or_safe() {
    let rng = &mut Rng::with_seed(2);
    for _ in 0..300 {
        let bytes = random_export(rng);
        for _ in 0..20 {
            checks::pghll_import(&mutate(rng, &bytes));
        }
    }
}

#[test]
fn hashes_that_raise_no_register_leave_a_valid_sketch() {
    // EXPLICIT at log2m 4 with the hashes 1, 2 and 3, which are all substream and no level.
    let bytes = hex::decode(format!("12847f{:016x}{:016x}{:016x}", 1, 2, 3)).unwrap();
    assert_eq!(import(&bytes).unwrap().unwrap().value.cardinality(), 0);
    checks::pghll_import(&bytes);
}

#[test]
fn a_small_set_that_is_imported_dense_is_not_taken_for_a_large_one() {
    // The specification's SPARSE example, which has two registers.
    let imported = import(&hex::decode("13ab7f016344b4c0").unwrap()).unwrap().unwrap().value;
    let bounds = imported.bounds(Confidence::DEFAULT);
    assert_eq!((bounds.lower, bounds.estimate), (2, 2));
}

#[test]
fn an_empty_sketch_of_any_scheme_is_exported() {
    let hll = Shape::new(Algorithm::Hll, Precision::constant(14));
    for (shape, bytes) in [(Shape::default(), [0x11, 0x8b, 0x7f]), (hll, [0x11, 0x8e, 0x7f])] {
        assert_eq!(export(&build(shape, &[]), RegisterWidth::DEFAULT).unwrap().value, bytes);
        assert!(export(&build(shape, &[1]), RegisterWidth::DEFAULT).is_err());
    }
}
