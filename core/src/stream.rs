//! Sedgewick's one-pass counters, as he presented them.
//!
//! Both forget the levels that they have passed. So they can't merge, they count a value again
//! if it comes back later, and their answers move with the order of the stream.

use std::f64::consts::LN_2;

use allocator_api2::alloc::{Allocator, Global};
use allocator_api2::vec::Vec;

use crate::{Precision, bits};

/// HyperBit: one M-bit array and a level.
#[derive(Clone, Debug)]
pub struct HyperBit<A: Allocator = Global> {
    array: Vec<u64, A>,
    /// How many bits of the array are set, kept so as not to count them for every value.
    ones: usize,
    level: usize,
    precision: Precision,
}

impl HyperBit {
    /// Creates a counter of 2^`precision` bits.
    pub fn new(precision: Precision) -> Self {
        Self::new_in(precision, Global)
    }
}

impl<A: Allocator> HyperBit<A> {
    /// Creates a counter whose array comes from `allocator`.
    pub fn new_in(precision: Precision, allocator: A) -> Self {
        let mut array = Vec::with_capacity_in(bits::words(precision), allocator);
        array.resize(bits::words(precision), 0);
        Self { array, ones: 0, level: 0, precision }
    }

    /// Returns the precision.
    pub fn precision(&self) -> Precision {
        self.precision
    }

    /// Takes the next value of the stream, by its hash.
    #[inline]
    pub fn add_hash(&mut self, hash: u64) {
        let (substream, level) = self.precision.split(hash);
        if level > self.level {
            let (word, bit) = (&mut self.array[substream / 64], 1 << (substream % 64));
            self.ones += usize::from(*word & bit == 0);
            *word |= bit;
            if self.ones == self.precision.substreams() / 2 {
                self.level += 1;
                self.ones = 0;
                self.array.fill(0);
            }
        }
    }

    /// Estimates the distinct values as M · 2^T · ln(3(1 + β) / 2β²), amended for small counts. T is the
    /// current level, and β the share of zero bits.
    pub fn estimate(&self) -> f64 {
        let m = self.precision.substreams() as f64;
        let beta = 1.0 - self.ones as f64 / m;
        if self.level == 0 {
            // Nothing has been forgotten yet: this is linear counting of half the values.
            return 2.0 * m * (1.0 / beta).ln();
        }
        // The formula sums over an endless series of earlier phases, one for each level. The phases before
        // T = 0, which never took place, come to M ln 3.
        let sum = (self.level as f64).exp2() * (3.0 * (1.0 + beta) / (2.0 * beta * beta)).ln();
        // The formula starts a fifth below where linear counting ended, and a count must not fall.
        m * (sum - 3f64.ln()).max(2.0 * LN_2)
    }
}

/// HyperBitBit (2016): two 64-bit arrays and a level. It means nothing below a few thousand values.
#[derive(Clone, Copy, Debug)]
pub struct HyperBitBit {
    first: u64,
    second: u64,
    level: u32,
}

impl Default for HyperBitBit {
    fn default() -> Self {
        Self { first: 0, second: 0, level: 5 }
    }
}

impl HyperBitBit {
    /// Takes the next value of the stream, by its hash.
    #[inline]
    pub fn add_hash(&mut self, hash: u64) {
        let (bit, level) = (1 << (hash % 64), (hash >> 6 | 1 << 58).trailing_zeros());
        if level > self.level {
            self.first |= bit;
            if level > self.level + 1 {
                self.second |= bit;
            }
            if self.first.count_ones() >= 32 {
                *self = Self { first: self.second, second: 0, level: self.level + 1 };
            }
        }
    }

    /// Estimates the distinct values as 2^(T + 5.4 + ones in the first array / 32), where T is the current
    /// level.
    pub fn estimate(&self) -> f64 {
        (f64::from(self.level) + 5.4 + f64::from(self.first.count_ones()) / 32.0).exp2()
    }
}
