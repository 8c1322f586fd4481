//! The dense `hyperbit` sketch: one M-bit array for each level.
//!
//! This is the matrix of Flajolet and Martin's PCSA (1985), read by level.

use allocator_api2::alloc::Allocator;
use allocator_api2::vec::Vec;

use super::{Counts, Registers};
use crate::{Algorithm, Precision, Shape, bits};

/// The arrays of a dense `hyperbit` sketch. Only those from the *floor*, the first level whose array isn't
/// full, to below the *ceiling*, the level from which all are empty, take memory.
#[derive(Clone, Debug)]
pub(crate) struct Arrays<A: Allocator> {
    /// The arrays from level `floor` up, one after another.
    words: Vec<u64, A>,
    /// How many bits are still unset in the array of level `floor`.
    missing: u32,
    /// Every array below this level is full.
    floor: u8,
    precision: Precision,
}

impl<A: Allocator + Clone> Arrays<A> {
    pub(crate) fn new_in(precision: Precision, allocator: A) -> Self {
        let missing = precision.substreams() as u32;
        Self { words: Vec::new_in(allocator), missing, floor: 0, precision }
    }

    pub(crate) fn allocator(&self) -> &A {
        self.words.allocator()
    }

    pub(crate) fn precision(&self) -> Precision {
        self.precision
    }

    /// Returns the first level whose array isn't full.
    pub(crate) fn floor(&self) -> usize {
        usize::from(self.floor)
    }

    /// Returns the first level from which all arrays are empty.
    pub(crate) fn ceiling(&self) -> usize {
        self.floor() + self.words.len() / self.stride()
    }

    /// Returns the array of a level, which must be at least the floor and below the ceiling.
    pub(crate) fn array(&self, level: usize) -> &[u64] {
        &self.words[(level - self.floor()) * self.stride()..][..self.stride()]
    }

    #[inline]
    fn stride(&self) -> usize {
        bits::words(self.precision)
    }

    #[inline]
    pub(crate) fn get(&self, substream: usize, level: usize) -> bool {
        level.checked_sub(self.floor()).is_none_or(|row| {
            let word = self.words.get(row * self.stride() + substream / 64);
            word.is_some_and(|word| word >> (substream % 64) & 1 == 1)
        })
    }

    /// Sets a hash's bit, and returns whether the bit was unset before.
    #[inline(always)]
    pub(crate) fn insert(&mut self, hash: u64) -> bool {
        let (substream, level) = self.precision.split(hash);
        let Some(row) = level.checked_sub(self.floor()) else {
            return false;
        };
        let index = row * self.stride() + substream / 64;
        if index >= self.words.len() {
            self.raise_ceiling(level + 1);
        }
        // No branch on the bit itself: it is unpredictable, and often not yet in the cache.
        let bit = 1 << (substream % 64);
        let is_new = self.words[index] & bit == 0;
        self.words[index] |= bit;
        self.missing -= u32::from(is_new & (row == 0));
        if self.missing == 0 {
            self.settle();
        }
        is_new
    }

    /// Inserts many hashes, in a loop so short that several of their cache misses overlap.
    #[inline(always)]
    pub(crate) fn insert_all(&mut self, mut hashes: impl Iterator<Item = u64>) {
        loop {
            let (precision, floor, stride) = (self.precision, self.floor(), self.stride());
            let (words, mut missing) = (&mut self.words[..], self.missing);
            let outside = hashes.find(|&hash| {
                let (substream, level) = precision.split(hash);
                let row = (level as u8).wrapping_sub(floor as u8);
                let Some(word) = words.get_mut(usize::from(row) * stride + substream / 64) else {
                    return true;
                };
                missing -= (!*word >> (substream % 64)) as u32 & u32::from(row == 0);
                *word |= 1 << (substream % 64);
                false
            });
            self.missing = missing;
            if missing == 0 {
                self.settle();
            }
            // The loop stops at a hash whose level is below the floor, or needs a higher ceiling.
            let Some(hash) = outside else { return };
            self.insert(hash);
        }
    }

    /// Reads a word of each cache line of the lowest arrays, where most hashes fall, so that those
    /// lines are all fetched together.
    #[inline(always)]
    pub(crate) fn warm(&self) {
        let lowest = &self.words[..self.words.len().min(384)];
        std::hint::black_box(lowest.iter().step_by(8).fold(0, |any, word| any | word));
    }

    /// Counts the set bits in each level's array.
    pub(crate) fn counts(&self) -> Counts {
        let mut counts = [0; 64];
        counts[..self.floor()].fill(self.precision.substreams() as u32);
        for (count, array) in
            counts[self.floor()..].iter_mut().zip(self.words.chunks(self.stride()))
        {
            *count = bits::count(array);
        }
        counts
    }

    pub(crate) fn union<B: Allocator + Clone>(&mut self, other: &Arrays<B>) {
        self.merge(other.floor(), other.ceiling(), |floor, words| {
            let skipped = (floor - other.floor()) * other.stride();
            bits::or(words, other.words.get(skipped..).unwrap_or_default());
        });
    }

    /// Merges in another sketch, which is full below `floor` and empty from `ceiling`. `set_bits` is given the
    /// new floor and the arrays from there up, and must add that sketch's bits to them.
    pub(crate) fn merge<R>(
        &mut self,
        floor: usize,
        ceiling: usize,
        set_bits: impl FnOnce(usize, &mut [u64]) -> R,
    ) -> R {
        self.raise_floor(floor);
        self.raise_ceiling(ceiling);
        let result = set_bits(self.floor(), &mut self.words);
        self.settle();
        result
    }

    /// Returns the arrays of the same set at the next lower precision. The top bit of the substream's number
    /// becomes the first of the bits that give the level: if it is set the level is 0, and otherwise one more
    /// than it was.
    pub(crate) fn halved<B: Allocator + Clone>(&self, allocator: B) -> Arrays<B> {
        let mut result = Arrays::new_in(self.precision.halved(), allocator);
        let (half, stride) = (result.precision.substreams(), result.stride());
        let lower_mask = bits::full_word(result.precision);
        let floor = if self.floor == 0 { 0 } else { self.floor() + 1 };
        result.merge(floor, self.ceiling() + 1, |floor, words| {
            for level in self.floor()..self.ceiling() {
                let array = self.array(level);
                for i in 0..stride {
                    words[(level + 1 - floor) * stride + i] = array[i] & lower_mask;
                    if floor == 0 {
                        words[i] |= array[half / 64 + i] >> (half % 64);
                    }
                }
            }
        });
        result
    }

    /// Returns the `hll` registers of the same set.
    pub(crate) fn to_registers<B: Allocator + Clone>(&self, allocator: B) -> Registers<B> {
        let mut registers =
            Registers::new_in(Shape::new(Algorithm::Hll, self.precision), allocator);
        let values = registers.values_mut();
        values.fill(self.floor);
        for (i, values) in values.chunks_mut(64).enumerate() {
            let mut seen = 0;
            for level in (self.floor()..self.ceiling()).rev() {
                let word = self.array(level)[i];
                bits::ones(word & !seen).for_each(|bit| values[bit] = level as u8 + 1);
                seen |= word;
            }
        }
        registers
    }

    /// Drops the full arrays at the bottom and the empty ones at the top, and recounts `missing`, after bits
    /// were set.
    #[cold]
    fn settle(&mut self) {
        let (stride, full) = (self.stride(), bits::full_word(self.precision));
        let full_words = self.words.iter().take_while(|&&word| word == full).count();
        self.raise_floor(self.floor() + full_words / stride);
        let used = self.words.iter().rposition(|&word| word != 0).map_or(0, |last| last + 1);
        self.words.truncate(used.next_multiple_of(stride));
        let set = self.words.get(..stride).map_or(0, bits::count);
        self.missing = self.precision.substreams() as u32 - set;
    }

    fn raise_floor(&mut self, floor: usize) {
        if floor > self.floor() {
            let dropped = ((floor - self.floor()) * self.stride()).min(self.words.len());
            self.words.drain(..dropped);
            self.words.shrink_to_fit();
            self.floor = floor as u8;
        }
    }

    #[cold]
    fn raise_ceiling(&mut self, ceiling: usize) {
        if ceiling > self.ceiling() {
            let len = (ceiling - self.floor()) * self.stride();
            self.words.reserve_exact(len - self.words.len());
            self.words.resize(len, 0);
        }
    }
}
