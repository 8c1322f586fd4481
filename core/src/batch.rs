//! Adding values a few at a time.

use std::hint::black_box;

use allocator_api2::alloc::{Allocator, Global};
use allocator_api2::vec::Vec;

use crate::state::{State, Token};
use crate::{Shape, Sketch};

/// The queue's length while a sketch is sparse, and once it is dense. The long one fits a block
/// that the tokens have outgrown, so in an arena it costs nothing.
const SHORT: usize = 16;
const LONG: usize = 128;

/// A sketch with a queue of hashes in front of it.
///
/// Queueing one takes a few instructions and no unpredictable branch. Adding them together lets
/// the processor wait for several parts of the sketch at once, which matters when the rows of many
/// sketches are interleaved and none stays in the cache.
#[derive(Clone, Debug)]
pub struct Batched<A: Allocator = Global> {
    sketch: Sketch<A>,
    /// Only the first `len` are waiting.
    queue: Vec<Token, A>,
    len: u32,
    /// A hash with any of these bits set has a level whose array is full.
    full_levels: u32,
}

impl<A: Allocator + Clone> Batched<A> {
    /// Puts an empty queue in front of a sketch.
    pub fn new(sketch: Sketch<A>) -> Self {
        let queue = Vec::new_in(sketch.allocator().clone());
        Self { sketch, queue, len: 0, full_levels: 0 }
    }

    /// The sketch's shape.
    #[inline(always)]
    pub fn shape(&self) -> Shape {
        self.sketch.shape
    }

    /// Adds a hash, unless the queue is full. It neither allocates nor panics.
    #[inline(always)]
    #[must_use]
    pub fn try_add_hash(&mut self, hash: u64) -> bool {
        let Some(slot) = self.queue.get_mut(self.len as usize) else {
            return false;
        };
        *slot = Token::of(hash);
        self.len += u32::from(hash as u32 & self.full_levels == 0);
        true
    }

    /// Adds a hash.
    #[inline]
    pub fn add_hash(&mut self, hash: u64) {
        while !self.try_add_hash(hash) {
            // The queue's tokens are not coupons, so such a sketch never has one.
            if self.shape().has_coupons() {
                self.sketch.add_hash(hash);
                return;
            }
            self.make_room();
        }
    }

    /// Adds many hashes, which need no queue.
    pub fn add_hashes(&mut self, hashes: &[u64]) {
        let shape = self.shape();
        if hashes.len() > shape.token_limit() && self.sketch.is_empty() {
            // Each bit or register that is set stands for a token of its own.
            self.sketch.make_dense();
            add_directly(&mut self.sketch, hashes);
            if self.sketch.summary().marks() > shape.token_limit() {
                return;
            }
            self.sketch = Sketch::new_in(shape, self.sketch.allocator().clone());
        }
        add_directly(&mut self.sketch, hashes);
    }

    /// Whether it has had no hash.
    pub fn is_empty(&self) -> bool {
        self.len == 0 && self.sketch.is_empty()
    }

    fn make_room(&mut self) {
        let precision = self.shape().precision();
        let state = &self.sketch().state;
        // A longer queue changes each cache line several times for one fetch of it.
        let len = match state {
            State::Tokens(_) => SHORT,
            _ => (precision.substreams() / 16).clamp(SHORT, LONG),
        };
        self.full_levels = full_levels(&self.sketch);
        self.queue.resize(len, Token::of(0));
    }

    /// The sketch of all hashes so far.
    pub fn sketch(&mut self) -> &mut Sketch<A> {
        add_all(&mut self.sketch, &self.queue[..std::mem::take(&mut self.len) as usize]);
        // The caller may change the sketch's shape.
        self.full_levels = 0;
        &mut self.sketch
    }
}

cpu_dispatch! {
    fn add_all<A: Allocator + Clone>(sketch: &mut Sketch<A>, tokens: &[Token]) {
        if let State::Arrays(arrays) = &mut sketch.state {
            if tokens.len() >= LONG {
                arrays.warm();
            }
            return arrays.insert_all(tokens.iter().map(|token| token.hash()));
        }
        if let State::Registers(_) = sketch.state {
            // A pass that only reads has all its cache misses under way together.
            black_box(tokens.iter().fold(false, |any, token| any ^ sketch.may_contain(token.hash())));
        }
        for token in tokens {
            sketch.add_hash(token.hash());
        }
    }
}

cpu_dispatch! {
    fn add_directly<A: Allocator + Clone>(sketch: &mut Sketch<A>, hashes: &[u64]) {
        for hashes in hashes.chunks(LONG) {
            // Whether a hash's array is full is unpredictable, so copy first and decide after.
            let (mut kept, mut len, full_levels) = ([0; LONG], 0, full_levels(sketch));
            for &hash in hashes {
                kept[len % LONG] = hash;
                len += usize::from(hash as u32 & full_levels == 0);
            }
            match &mut sketch.state {
                State::Arrays(arrays) => arrays.insert_all(kept[..len].iter().copied()),
                _ => kept[..len].iter().for_each(|&hash| _ = sketch.add_hash(hash)),
            }
        }
    }
}

/// A hash with any of these bits set has a level whose array is full.
fn full_levels<A: Allocator + Clone>(sketch: &Sketch<A>) -> u32 {
    match &sketch.state {
        State::Arrays(arrays) => {
            (((1u64 << arrays.floor()) - 1) << sketch.shape.precision().get()) as u32
        }
        _ => 0,
    }
}
