//! Damaged bytes are refused, and whatever is accepted is canonical and safe to use.

use fastrand::Rng;
use hyperbit_core::{Algorithm, Error, MAX_STORED_BYTES, Precision, Shape, Sketch};

use crate::checks;
use crate::law::{build, random_hashes};

pub fn random_sketch(rng: &mut Rng) -> Sketch {
    let p = Precision::constant(rng.u8(4..=8));
    let shapes =
        [Shape::new(Algorithm::Hyperbit, p), Shape::new(Algorithm::Hll, p), Shape::pghll(p)];
    build(shapes[rng.usize(..3)], &random_hashes(rng, p.get()))
}

pub fn mutate(rng: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    let at = rng.usize(..bytes.len());
    match rng.u8(..5) {
        0 => bytes[at] = rng.u8(..),
        1 => bytes.insert(at, rng.u8(..)),
        2 => drop(bytes.remove(at)),
        _ => bytes[at] ^= 1 << rng.u8(..8),
    }
    bytes
}

#[test]
fn mutations_are_refused_or_canonical() {
    let rng = &mut Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..400 {
        let bytes = random_sketch(rng).to_bytes();
        for _ in 0..50 {
            let mutant = mutate(rng, &bytes);
            accepted += usize::from(Sketch::from_bytes(&mutant).is_ok());
            checks::stored_format(&mutant);
            checks::worker_states(&[&bytes, &mutant]);
        }
    }
    assert!((1_000..15_000).contains(&accepted), "both outcomes must be tried: {accepted}");
}

#[test]
fn every_truncation_and_extension_is_refused() {
    let rng = &mut Rng::with_seed(2);
    for _ in 0..200 {
        let mut bytes = random_sketch(rng).to_bytes();
        for len in 0..bytes.len() {
            assert_eq!(Sketch::from_bytes(&bytes[..len]).unwrap_err(), Error::Truncated);
        }
        bytes.push(0);
        assert_eq!(Sketch::from_bytes(&bytes).unwrap_err(), Error::TrailingBytes);
    }
}

#[test]
fn errors_name_the_cause() {
    for (hex, cause) in [
        ("02110c00", "format version 2"),
        ("01310c00", "unknown algorithm"),
        ("01120c00", "unknown hash scheme"),
        ("01111300", "precision is not between"),
        ("01114c00", "unknown representation"),
        ("01110c8000", "shortest form"),
        ("01110405", "too large"),
        ("0111240000", "dense sketch is empty"),
        ("011124000100", "first stored array is full"),
        ("01112400021d01", "last stored array is empty"),
        ("011124003e", "levels are out of range"),
        ("01112400010f0100", "does not match its count"),
        ("01112400011d20", "outside its array"),
        ("01112400011d88", "padding"),
        ("0121240000", "dense sketch is empty"),
        ("01212401101111111111111111", "lowest register"),
        ("0121243d100100000000000000", "register is out of range"),
    ] {
        let error = Sketch::from_bytes(&hex::decode(hex).unwrap()).unwrap_err().to_string();
        assert!(error.contains(cause), "{hex}: {error}");
    }
}

#[test]
fn saturated_sketches_are_safe() {
    for p in [4, 12, 18] {
        let full = [1, 0x11, 32 + p, 65 - p, 65 - p];
        checks::stored_format(&full);
        let mut sketch = Sketch::from_bytes(&full).unwrap();
        assert_eq!(sketch.cardinality(), u64::MAX);
        sketch.convert(Algorithm::Hll, Precision::constant(p)).unwrap();
        assert_eq!(sketch.cardinality(), u64::MAX);
        checks::stored_format(&sketch.to_bytes());
    }
}

#[test]
fn the_least_compressible_sketch_fits_the_stated_limit() {
    let mut sketch = Sketch::new(Algorithm::Hyperbit, Precision::MAX);
    for bit in 18..=64 {
        for substream in (1 << 18) * 5 / 8..1 << 18 {
            sketch.add_hash(1u64.unbounded_shl(bit) | substream);
        }
    }
    let len = sketch.to_bytes().len();
    assert!((MAX_STORED_BYTES * 9 / 10..=MAX_STORED_BYTES).contains(&len), "{len}");
}
