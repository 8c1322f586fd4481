//! The sketch of the values in a frame.

use allocator_api2::alloc::{Allocator, Global};
use allocator_api2::vec::Vec;

use super::recent::{Frame, Recent};
use crate::state::{Arrays, Counts, State, Token};
use crate::{Algorithm, Shape, Sketch, Summary, bits};

/// The sketch of the values in a moving window frame.
///
/// It records which row last set each token or bit, and clears the token or bit when that row leaves. Its
/// memory grows only with the logarithm of the number of values, as a sketch's does, but it takes 33 bits for
/// each bit of a `hyperbit` sketch.
pub struct SlidingSketch<A: Allocator = Global> {
    shape: Shape,
    frame: Frame,
    recent: Recent<A>,
    /// The dense form, which is `None` until the frame first has too many tokens.
    bits: Option<Bits<A>>,
}

/// An array for each level, from 0 up.
struct Bits<A: Allocator> {
    words: Vec<u64, A>,
    /// For each bit that is set, the position of the last row to set it.
    positions: Vec<u32, A>,
    counts: Counts,
}

impl<A: Allocator + Clone> SlidingSketch<A> {
    /// Creates the sketch of an empty frame.
    pub fn new_in(shape: Shape, allocator: A) -> Self {
        let recent = Recent::new_in(shape.token_limit(), allocator);
        Self { shape, frame: Frame::default(), recent, bits: None }
    }

    /// Returns the shape of the frame's sketch.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// Adds a value, by its hash, at the end of the frame.
    #[inline]
    pub fn add_hash(&mut self, hash: u64) {
        let (Some(token), position) = (self.shape.token(hash), self.frame.end()) else { return };
        self.recent.add(token, self.frame);
        self.frame.len = self.frame.len.saturating_add(1);
        match &mut self.bits {
            Some(bits) => bits.set(self.shape, token, position),
            None if self.recent.len().is_none() => self.make_bits(),
            None => {}
        }
    }

    /// Removes the frame's first value, which must have this hash. Returns false if the frame is empty or has
    /// 2³⁰ rows or more, and the sketch must then be built anew.
    #[inline]
    #[must_use]
    pub fn remove_hash(&mut self, hash: u64) -> bool {
        let Some(token) = self.shape.token(hash) else { return true };
        if !(1..1 << 30).contains(&self.frame.len) {
            return false;
        }
        let Frame { first, len } = self.frame;
        self.recent.remove(token, self.frame);
        if let Some(bits) = &mut self.bits {
            bits.clear(self.shape, token, first);
        }
        self.frame = Frame { first: first.wrapping_add(1), len: len - 1 };
        true
    }

    /// Returns the sketch of the frame's values.
    pub fn sketch(&self) -> Sketch {
        let mut sketch = Sketch::with_shape(self.shape);
        let Some(bits) = self.bits.as_ref().filter(|_| self.recent.len().is_none()) else {
            if let State::Tokens(tokens) = &mut sketch.state {
                tokens.reserve(self.recent.len().unwrap_or(0));
                self.recent.iter(self.frame).for_each(|(token, _)| _ = tokens.insert(token));
            }
            return sketch;
        };
        let mut arrays = Arrays::new_in(self.shape.precision(), Global);
        let levels = bits.words.len() / bits::words(self.shape.precision());
        arrays.merge(0, levels, |_, words| words.copy_from_slice(&bits.words));
        sketch.make_dense();
        match &mut sketch.state {
            State::Registers(registers) => registers.raise_to(arrays.to_registers(Global).values()),
            state => *state = State::Arrays(arrays),
        }
        sketch
    }

    /// Returns the estimated number of distinct values in the frame.
    pub fn cardinality(&self) -> u64 {
        match (self.recent.len(), &self.bits, self.shape.algorithm()) {
            (Some(len), ..) => Summary::of_tokens(len).cardinality(),
            (_, Some(bits), Algorithm::Hyperbit) => {
                Summary::of_arrays(self.shape, bits.counts).cardinality()
            }
            _ => self.sketch().cardinality(),
        }
    }

    #[cold]
    fn make_bits(&mut self) {
        let allocator = self.recent.allocator();
        let (words, positions) = (Vec::new_in(allocator.clone()), Vec::new_in(allocator.clone()));
        let bits = self.bits.insert(Bits { words, positions, counts: [0; 64] });
        let mut tokens: std::vec::Vec<_> = self.recent.iter(self.frame).collect();
        tokens.sort_unstable_by_key(|&(_, position)| position.wrapping_sub(self.frame.first));
        for (token, position) in tokens {
            bits.set(self.shape, token, position);
        }
    }
}

impl<A: Allocator + Clone> Bits<A> {
    /// Returns a token's level and the index of its bit in `words`, or `None` if sketches of this shape ignore
    /// the token.
    #[inline]
    fn place(shape: Shape, token: Token) -> Option<(usize, usize)> {
        let (substream, value) = shape.place(shape.hash_of(token));
        let level = usize::from(value).checked_sub(1)?;
        Some((level, level * bits::words(shape.precision()) * 64 + substream))
    }

    #[inline]
    fn set(&mut self, shape: Shape, token: Token, position: u32) {
        let Some((level, bit)) = Self::place(shape, token) else { return };
        if bit >= self.positions.len() {
            let words = (level + 1) * bits::words(shape.precision());
            self.words.resize(words, 0);
            self.positions.reserve_exact(words * 64 - self.positions.len());
            self.positions.resize(words * 64, 0);
        }
        self.counts[level] += (!self.words[bit / 64] >> (bit % 64)) as u32 & 1;
        self.words[bit / 64] |= 1 << (bit % 64);
        self.positions[bit] = position;
    }

    #[inline]
    fn clear(&mut self, shape: Shape, token: Token, position: u32) {
        let Some((level, bit)) = Self::place(shape, token) else { return };
        if self.positions.get(bit) == Some(&position) {
            self.counts[level] -= (self.words[bit / 64] >> (bit % 64)) as u32 & 1;
            self.words[bit / 64] &= !(1 << (bit % 64));
        }
    }
}
