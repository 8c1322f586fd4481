//! The dense `hll` sketch: HyperLogLog's registers (Flajolet, Fusy, Gandouet and Meunier, 2007).

use allocator_api2::alloc::Allocator;
use allocator_api2::vec::Vec;

use super::Counts;
use crate::Shape;

/// Register k is one more than the highest level seen in substream k, or 0.
#[derive(Clone, Debug)]
pub(crate) struct Registers<A: Allocator> {
    values: Vec<u8, A>,
    shape: Shape,
}

impl<A: Allocator + Clone> Registers<A> {
    pub(crate) fn new_in(shape: Shape, allocator: A) -> Self {
        let precision = shape.precision();
        let mut values = Vec::with_capacity_in(precision.substreams(), allocator);
        values.resize(precision.substreams(), 0);
        Self { values, shape }
    }

    /// Builds registers of DataSketches' hash scheme from `values`, which are at `shape`'s precision or a
    /// higher one. Each register takes the highest of the values whose index has the same low bits.
    pub(crate) fn folded(shape: Shape, mut values: Vec<u8, A>) -> Self {
        let len = shape.precision().substreams();
        let (kept, rest) = values.split_at_mut(len);
        rest.chunks(len).for_each(|values| maximum(kept, values));
        values.truncate(len);
        values.shrink_to_fit();
        Self { values, shape }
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

    /// Whether inserting the hash would change nothing.
    pub(crate) fn covers(&self, hash: u64) -> bool {
        let (substream, value) = self.shape.place(hash);
        self.values[substream] >= value
    }

    /// Inserts a hash, and returns whether that raised a register.
    #[inline]
    pub(crate) fn insert(&mut self, hash: u64) -> bool {
        let (substream, value) = self.shape.place(hash);
        let old = self.values[substream];
        self.values[substream] = old.max(value);
        value > old
    }

    /// Merges in registers of this precision or a higher one.
    pub(crate) fn union<B: Allocator + Clone>(&mut self, other: &Registers<B>) {
        let precision = other.shape.precision();
        if precision == self.shape.precision() || self.shape.has_coupons() {
            // No level changes: the precisions are equal, or the scheme is DataSketches', whose levels don't
            // depend on the precision.
            return other.values.chunks(self.values.len()).for_each(|it| self.raise_to(it));
        }
        for (substream, &value) in other.values.iter().enumerate().filter(|(_, value)| **value > 0)
        {
            self.insert(precision.join(substream, usize::from(value) - 1));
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

cpu_dispatch! {
    pub(crate) fn highest(values: &[u8]) -> u8 {
        values.iter().copied().fold(0, u8::max)
    }
}

/// Counts the registers that have each value.
pub(crate) fn histogram(values: &[u8]) -> Counts {
    // Only some twenty different values occur, and a SIMD pass for each is faster than one scalar pass.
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
