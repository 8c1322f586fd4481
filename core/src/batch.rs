//! Adding values a few at a time.

use std::hint::black_box;

use allocator_api2::alloc::{Allocator, Global};
use allocator_api2::vec::Vec;

use crate::state::{State, Token};
use crate::{Shape, Sketch};

/// The queue's length in tokens while a sketch is sparse (`SHORT`), and its greatest length once the sketch is
/// dense (`LONG`). The long queue fits a block that the table of tokens has outgrown and freed, so in a memory
/// context it takes no more memory.
const SHORT: usize = 16;
const LONG: usize = 128;

/// A sketch with a queue of hashes in front of it.
///
/// Queueing a hash takes a few instructions and no unpredictable branch. Adding the queued hashes together lets
/// their cache misses overlap, which matters when the rows of many sketches are interleaved and no sketch stays
/// in the processor's cache.
#[derive(Clone, Debug)]
pub struct Batched<A: Allocator = Global> {
    sketch: Sketch<A>,
    /// The queued hashes, as tokens. Only the first `len` are waiting to be added.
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

    /// Returns the sketch's shape.
    #[inline(always)]
    pub fn shape(&self) -> Shape {
        self.sketch.shape
    }

    /// Queues a hash, or returns false if the queue is full. It neither allocates nor panics.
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
            // The queue holds native tokens, not DataSketches' coupons, so a sketch of that scheme never has a
            // queue.
            if self.shape().has_coupons() {
                self.sketch.add_hash(hash);
                return;
            }
            self.make_room();
        }
    }

    /// Adds many hashes at once, bypassing the queue.
    pub fn add_hashes(&mut self, hashes: &[u64]) {
        let shape = self.shape();
        if hashes.len() > shape.token_limit() && self.sketch.is_empty() {
            // Try going straight to the dense form. Each bit or register that is set stands for a different
            // token, so enough of them prove that the sketch is past its limit of tokens.
            self.sketch.make_dense();
            add_directly(&mut self.sketch, hashes);
            if self.sketch.summary().marks() > shape.token_limit() {
                return;
            }
            self.sketch = Sketch::new_in(shape, self.sketch.allocator().clone());
        }
        add_directly(&mut self.sketch, hashes);
    }

    /// Whether no hash has been added or queued.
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

    /// Adds the queued hashes to the sketch, and returns the sketch.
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
            // Prefetch the registers: in a pass that only reads, all the cache misses overlap.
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
            // A branch on whether a hash's array is full would be mispredicted, so copy every hash, and advance
            // only past those that are needed.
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

/// Returns a mask of bits. A hash with any of them set has a level whose array is full.
fn full_levels<A: Allocator + Clone>(sketch: &Sketch<A>) -> u32 {
    match &sketch.state {
        State::Arrays(arrays) => {
            (((1u64 << arrays.floor()) - 1) << sketch.shape.precision().get()) as u32
        }
        _ => 0,
    }
}
