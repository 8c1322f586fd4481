//! The core alone, beside the `datasketches` crate's CPC and HLL, all at precision 12.
//!
//! Each operation runs over many different sketches, so that the processor can't learn one.

use datasketches::cpc::{CpcSketch, CpcUnion};
use datasketches::hll::{HllSketch, HllType, HllUnion};
use divan::counter::ItemsCount;
use divan::{Bencher, black_box};
use hyperbit_core::{Algorithm, Precision, Sketch};

const SKETCHES: i64 = 64;

trait Counter: Sized + Sync {
    fn of(values: impl Iterator<Item = i64>) -> Self;
    fn union(parts: &[Self]) -> Self;
    fn encode(&self) -> Vec<u8>;
    fn decode(bytes: &[u8]) -> Self;
    fn estimate(&self) -> f64;
}

struct Ours<const HLL: bool>(Sketch);
type Hyperbit = Ours<false>;
type Hll = Ours<true>;

impl<const HLL: bool> Counter for Ours<HLL> {
    fn of(values: impl Iterator<Item = i64>) -> Self {
        let algorithm = if HLL { Algorithm::Hll } else { Algorithm::Hyperbit };
        let mut sketch = Sketch::new(algorithm, Precision::DEFAULT);
        for value in values {
            sketch.add(value);
        }
        Self(sketch)
    }
    fn union(parts: &[Self]) -> Self {
        let mut union = Self::of(0..0);
        parts.iter().for_each(|part| union.0.union(&part.0).expect("one scheme"));
        union
    }
    fn encode(&self) -> Vec<u8> {
        self.0.to_bytes()
    }
    fn decode(bytes: &[u8]) -> Self {
        Self(Sketch::from_bytes(bytes).expect("valid bytes"))
    }
    fn estimate(&self) -> f64 {
        self.0.summary().estimate()
    }
}

impl Counter for CpcSketch {
    fn of(values: impl Iterator<Item = i64>) -> Self {
        let mut sketch = Self::new(12).expect("a valid size");
        values.for_each(|value| sketch.update(value));
        sketch
    }
    fn union(parts: &[Self]) -> Self {
        let mut union = CpcUnion::new(12).expect("a valid size");
        parts.iter().for_each(|part| union.update(part).expect("one seed"));
        union.to_sketch()
    }
    fn encode(&self) -> Vec<u8> {
        self.serialize()
    }
    fn decode(bytes: &[u8]) -> Self {
        Self::deserialize(bytes).expect("valid bytes")
    }
    fn estimate(&self) -> f64 {
        self.estimate()
    }
}

impl Counter for HllSketch {
    fn of(values: impl Iterator<Item = i64>) -> Self {
        let mut sketch = Self::new(12, HllType::Hll4).expect("a valid size");
        values.for_each(|value| sketch.update(value));
        sketch
    }
    fn union(parts: &[Self]) -> Self {
        let mut union = HllUnion::new(12).expect("a valid size");
        parts.iter().for_each(|part| union.update(part));
        union.to_sketch(HllType::Hll4)
    }
    fn encode(&self) -> Vec<u8> {
        self.serialize()
    }
    fn decode(bytes: &[u8]) -> Self {
        Self::deserialize(bytes).expect("valid bytes")
    }
    fn estimate(&self) -> f64 {
        self.estimate()
    }
}

/// Unions of two sketches, of sets whose sizes span a doubling from 200,000 values.
fn samples<C: Counter>() -> Vec<C> {
    let half = |i: i64, side: i64| {
        let start = (2 * i + side) << 32;
        C::of(start..start + 100_000 + 100_000 * i / SKETCHES)
    };
    (0..SKETCHES).map(|i| C::union(&[half(i, 0), half(i, 1)])).collect()
}

fn each<T: Sync, R>(bencher: Bencher, inputs: &[T], operation: impl Fn(&T) -> R) {
    let mut inputs = inputs.iter().cycle();
    bencher.with_inputs(|| inputs.next()).bench_local_values(|input| input.map(&operation));
}

#[divan::bench(types = [Hyperbit, Hll, CpcSketch, HllSketch])]
fn add_a_million<C: Counter>(bencher: Bencher) {
    bencher.counter(ItemsCount::new(1_000_000u32)).bench(|| C::of(0..black_box(1_000_000)));
}

#[divan::bench(types = [Hyperbit, Hll, CpcSketch, HllSketch])]
fn union_of_64<C: Counter>(bencher: Bencher) {
    let samples = samples::<C>();
    bencher.bench(|| C::union(black_box(&samples)));
}

#[divan::bench(types = [Hyperbit, Hll, CpcSketch, HllSketch], sample_size = 64)]
fn encode<C: Counter>(bencher: Bencher) {
    each(bencher, &samples::<C>(), C::encode);
}

#[divan::bench(types = [Hyperbit, Hll, CpcSketch, HllSketch], sample_size = 64)]
fn decode<C: Counter>(bencher: Bencher) {
    let stored: Vec<_> = samples::<C>().iter().map(C::encode).collect();
    each(bencher, &stored, |bytes| C::decode(bytes));
}

#[divan::bench(types = [Hyperbit, Hll, CpcSketch, HllSketch], sample_size = 64)]
fn estimate<C: Counter>(bencher: Bencher) {
    each(bencher, &samples::<C>(), C::estimate);
}

fn mean_bytes<C: Counter>() -> usize {
    samples::<C>().iter().map(|sketch| sketch.encode().len()).sum::<usize>() / SKETCHES as usize
}

fn main() {
    println!(
        "Bytes after a union: hyperbit {}, hll {}, DataSketches CPC {}, DataSketches HLL4 {}",
        mean_bytes::<Hyperbit>(),
        mean_bytes::<Hll>(),
        mean_bytes::<CpcSketch>(),
        mean_bytes::<HllSketch>(),
    );
    println!("Ours<false> is hyperbit, and Ours<true> is hll.");
    divan::main();
}
