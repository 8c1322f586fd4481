//! The dense `hll` sketch: HyperLogLog's registers (Flajolet, Fusy, Gandouet and Meunier, 2007).

use allocator_api2::alloc::Allocator;
use allocator_api2::vec::Vec;

use super::Counts;
use crate::{Precision, Shape};

/// Register k is one more than the highest level seen in substream k, or 0.
#[derive(Clone, Debug)]
pub(crate) struct Registers<A: Allocator> {
    values: Vec<u8, A>,
    precision: Precision,
    limit: u8,
}

impl<A: Allocator + Clone> Registers<A> {
    pub(crate) fn new_in(shape: Shape, allocator: A) -> Self {
        let precision = shape.precision();
        let mut values = Vec::with_capacity_in(precision.substreams(), allocator);
        values.resize(precision.substreams(), 0);
        Self { values, precision, limit: shape.register_limit() }
    }

    pub(crate) fn allocator(&self) -> &A {
        self.values.allocator()
    }

    pub(crate) fn values(&self) -> &[u8] {
        &self.values
    }

    pub(crate) fn values_mut(&mut self) -> &mut [u8] {
        &mut self.values
    }

    /// The register that a hash belongs to, and the value that it asks for there.
    #[inline]
    fn place(&self, hash: u64) -> (usize, u8) {
        let (substream, level) = self.precision.split(hash);
        let value = level as u8 + 1;
        (substream, if value <= self.limit { value } else { 0 })
    }

    pub(crate) fn covers(&self, hash: u64) -> bool {
        let (substream, value) = self.place(hash);
        self.values[substream] >= value
    }

    /// Returns whether the hash raised a register.
    #[inline]
    pub(crate) fn insert(&mut self, hash: u64) -> bool {
        let (substream, value) = self.place(hash);
        let old = self.values[substream];
        self.values[substream] = old.max(value);
        value > old
    }

    /// Takes in registers of this precision or a higher one.
    pub(crate) fn union<B: Allocator + Clone>(&mut self, other: &Registers<B>) {
        if other.precision == self.precision {
            return self.raise_to(other.values());
        }
        for (substream, &value) in other.values.iter().enumerate().filter(|(_, value)| **value > 0)
        {
            self.insert(other.precision.join(substream, usize::from(value) - 1));
        }
    }

    /// Raises each register to at least the matching one of `values`.
    pub(crate) fn raise_to(&mut self, values: &[u8]) {
        maximum(&mut self.values, values);
    }
}

cpu_dispatch! {
    fn maximum(target: &mut [u8], source: &[u8]) {
        for (target, &source) in target.iter_mut().zip(source) {
            *target = source.max(*target);
        }
    }
}

/// How many registers have each value.
pub(crate) fn histogram(values: &[u8]) -> Counts {
    // The values span some twenty numbers, and a vector pass for each beats one scalar pass.
    let mut counts = [0; 64];
    let mut left = values.len();
    for value in values.iter().copied().min().unwrap_or(0)..64 {
        if left == 0 {
            break;
        }
        let count = bytecount::count(values, value);
        counts[usize::from(value)] = count as u32;
        left -= count;
    }
    counts
}
