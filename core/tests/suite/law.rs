//! A sketch's bytes depend only on its shape and its set of values.

use fastrand::Rng;
use hyperbit_core::{Algorithm, Batched, Error, Precision, Shape, Sketch, Stored};

use crate::model;

pub const ALGORITHMS: [Algorithm; 2] = [Algorithm::Hyperbit, Algorithm::Hll];

/// Sets of every size around the change of representation, some with levels that only vast sets
/// would reach, and some with tokens that differ in level alone.
pub fn random_hashes(rng: &mut Rng, p: u8) -> Vec<u64> {
    let m = 1usize << p;
    let len = match rng.u8(..4) {
        0 => rng.usize(..12),
        1 => m / 4 + rng.usize(..5) - 2,
        2 => rng.usize(..2 * m),
        _ => rng.usize(..(200 * m).min(100_000)),
    };
    let style = rng.u8(..6);
    let hash = |_| match style {
        0 => rng.u64(..) << rng.u32(..64) << p | rng.u64(..m as u64),
        1 => rng.u64(..) << rng.u32(26..64) | rng.u64(..8),
        _ => rng.u64(..),
    };
    (0..len).map(hash).collect()
}

pub fn build(shape: Shape, hashes: &[u64]) -> Sketch {
    let mut sketch = Sketch::with_shape(shape);
    for &hash in hashes {
        sketch.add_hash(hash);
    }
    sketch
}

fn shape(algorithm: Algorithm, p: u8) -> Shape {
    Shape::new(algorithm, Precision::constant(p))
}

fn cases(mut check: impl FnMut(&mut Rng, Algorithm, u8, Vec<u64>)) {
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let p = if seed % 20 == 0 { rng.u8(13..=18) } else { rng.u8(4..=12) };
        let (algorithm, hashes) = (ALGORITHMS[rng.usize(..2)], random_hashes(rng, p));
        check(rng, algorithm, p, hashes);
    }
}

#[test]
fn order_and_repeats_change_nothing() {
    cases(|rng, algorithm, p, mut hashes| {
        let expected = model::stored(algorithm, p, &hashes);
        assert_eq!(build(shape(algorithm, p), &hashes).to_bytes(), expected);
        hashes.extend_from_within(..hashes.len() / 2);
        rng.shuffle(&mut hashes);
        assert_eq!(build(shape(algorithm, p), &hashes).to_bytes(), expected);
    });
}

#[test]
fn batches_change_nothing() {
    cases(|_, algorithm, p, hashes| {
        let mut batched = Batched::new(Sketch::with_shape(shape(algorithm, p)));
        hashes.iter().for_each(|&hash| batched.add_hash(hash));
        assert_eq!(batched.sketch().to_bytes(), model::stored(algorithm, p, &hashes));
    });
}

#[test]
fn slices_of_hashes_mix_with_single_ones() {
    cases(|rng, algorithm, p, hashes| {
        let mut batched = Batched::new(Sketch::with_shape(shape(algorithm, p)));
        for slice in hashes.chunks(rng.usize(1..400)) {
            match rng.bool() {
                true => batched.add_hashes(slice),
                false => slice.iter().for_each(|&hash| batched.add_hash(hash)),
            }
        }
        assert_eq!(batched.sketch().to_bytes(), model::stored(algorithm, p, &hashes));
    });
}

#[test]
fn decoding_gives_back_the_same_sketch() {
    cases(|rng, algorithm, p, mut hashes| {
        let built = build(shape(algorithm, p), &hashes);
        let bytes = model::stored(algorithm, p, &hashes);
        let summary = Stored::new(&bytes).unwrap().summary().unwrap();
        assert_eq!(summary.estimate(), built.summary().estimate());

        let mut decoded = Sketch::from_bytes(&bytes).unwrap();
        assert_eq!(decoded.to_bytes(), bytes);
        for hash in random_hashes(rng, p) {
            decoded.add_hash(hash);
            hashes.push(hash);
        }
        assert_eq!(decoded.to_bytes(), model::stored(algorithm, p, &hashes));
    });
}

#[test]
fn a_union_of_any_parts_equals_a_direct_build() {
    cases(|rng, algorithm, p, hashes| {
        let mut in_memory = build(shape(algorithm, p), &hashes);
        let mut from_stored = in_memory.clone();
        let mut parts = vec![(algorithm, p, hashes)];
        for _ in 0..rng.usize(1..5) {
            let (algorithm, p) = if rng.bool() {
                (algorithm, p)
            } else {
                (ALGORITHMS[rng.usize(..2)], rng.u8(4..=13))
            };
            let mut hashes = random_hashes(rng, p);
            hashes.extend(parts[0].2.iter().take(rng.usize(..5)));
            let part = build(shape(algorithm, p), &hashes);
            in_memory.union(&part).unwrap();
            from_stored.union_stored(&Stored::new(&part.to_bytes()).unwrap()).unwrap();
            parts.push((algorithm, p, hashes));
        }
        if parts.iter().any(|part| !part.2.is_empty()) {
            parts.retain(|part| !part.2.is_empty());
        }
        let algorithm = parts.iter().map(|part| part.0).max().unwrap();
        let p = parts.iter().map(|part| part.1).min().unwrap();
        let all: Vec<u64> = parts.into_iter().flat_map(|part| part.2).collect();
        let expected = model::stored(algorithm, p, &all);
        assert_eq!(in_memory.to_bytes(), expected);
        assert_eq!(from_stored.to_bytes(), expected);
    });
}

#[test]
fn a_conversion_equals_a_direct_build() {
    cases(|rng, algorithm, p, hashes| {
        let mut sketch = build(shape(algorithm, p), &hashes);
        let (algorithm, p) = (algorithm.max(ALGORITHMS[rng.usize(..2)]), rng.u8(4..=p));
        sketch.convert(algorithm, Precision::constant(p)).unwrap();
        assert_eq!(sketch.to_bytes(), model::stored(algorithm, p, &hashes));
    });
}

#[test]
fn adding_says_whether_the_bytes_changed() {
    cases(|rng, algorithm, p, hashes| {
        let mut sketch = build(shape(algorithm, p), &hashes);
        assert!(hashes.iter().all(|&hash| sketch.may_contain(hash)));
        for _ in 0..5 {
            let (before, hash) = (sketch.to_bytes(), rng.u64(..));
            let (covered, changed) = (sketch.may_contain(hash), sketch.add_hash(hash));
            assert_eq!(changed, sketch.to_bytes() != before);
            assert_eq!(covered, !changed);
            assert!(!(changed && Stored::new(&before).unwrap().plainly_covers(hash)));
        }
    });
}

#[test]
fn what_a_sketch_has_lost_cannot_be_asked_for() {
    let mut sketch = build(shape(Algorithm::Hll, 10), &[1, 2, 3]);
    for (algorithm, p) in [(Algorithm::Hll, 11), (Algorithm::Hyperbit, 10)] {
        let result = sketch.convert(algorithm, Precision::constant(p));
        assert!(matches!(result, Err(Error::Unreachable { .. })));
    }
}

#[test]
fn hash_schemes_mix_only_with_an_empty_sketch() {
    let foreign = Shape::pghll(Precision::MIN);
    let mut native = build(Shape::default(), &[1, 2, 3]);
    let bytes = native.to_bytes();
    assert!(matches!(native.union(&build(foreign, &[1])), Err(Error::MixedSchemes(..))));
    native.union(&build(foreign, &[])).unwrap();
    assert_eq!(native.to_bytes(), bytes);

    let mut empty = build(foreign, &[]);
    empty.union(&native).unwrap();
    assert_eq!(empty.to_bytes(), bytes);
}
