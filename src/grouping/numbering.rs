//! A hash table from 64-bit words, which stand for keys, to the keys' numbers.

use allocator_api2::vec::Vec;
use hyperbit_core::hash;
use pg::MemoryContext;

const VACANT: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Slot {
    word: u64,
    number: u32,
}

/// A hash table from words to numbers. It uses linear probing, and is kept sparse, since each collision is a
/// mispredicted branch.
pub struct KeyNumbers<'m> {
    slots: Vec<Slot, MemoryContext<'m>>,
    len: usize,
}

impl<'m> KeyNumbers<'m> {
    /// The most bytes that the table allocates for each word when it next grows.
    pub const GROWTH: usize = 4 * size_of::<Slot>();

    pub fn new(memory: MemoryContext<'m>) -> Self {
        Self { slots: Vec::new_in(memory), len: 0 }
    }

    /// Returns the number stored for a word. Several values may have the same word, so `is_match` must confirm
    /// each candidate number.
    #[inline(always)]
    pub fn find(&self, word: u64, is_match: impl Fn(u32) -> bool) -> Option<u32> {
        let mask = self.slots.len().wrapping_sub(1);
        let mut index = scatter(word);
        loop {
            let slot = self.slots.get(index & mask).filter(|slot| slot.number != VACANT)?;
            if slot.word == word && is_match(slot.number) {
                return Some(slot.number);
            }
            index += 1;
        }
    }

    /// Adds a word and its number, after [`Self::find`] has found no match.
    pub fn insert(&mut self, word: u64, number: u32) {
        self.len += 1;
        let slots_a_word = if self.len <= 512 { 8 } else { 2 };
        if self.len * slots_a_word > self.slots.len() {
            let size = (self.len * slots_a_word).next_power_of_two();
            let mut slots = Vec::with_capacity_in(size, *self.slots.allocator());
            slots.resize(size, Slot { word: 0, number: VACANT });
            let old = std::mem::replace(&mut self.slots, slots);
            old.into_iter().filter(|slot| slot.number != VACANT).for_each(|slot| self.put(slot));
        }
        self.put(Slot { word, number });
    }

    fn put(&mut self, slot: Slot) {
        let mask = self.slots.len() - 1;
        let mut index = scatter(slot.word) & mask;
        while self.slots[index].number != VACANT {
            index = (index + 1) & mask;
        }
        self.slots[index] = slot;
    }
}

/// Hashes a word. There are two rounds, so that words in a pattern, such as midnights, don't collide.
#[inline(always)]
fn scatter(word: u64) -> usize {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    let product = u128::from(word) * u128::from(GOLDEN_RATIO);
    (((product >> 64) as u64 ^ product as u64).wrapping_mul(GOLDEN_RATIO) >> 32) as usize
}

/// Words from here up are hashes. Each word below stands for just one string, of up to seven bytes.
pub const HASHED: u64 = 1 << 63;

/// Returns the word that stands for a string: its length and bytes if it is short, and otherwise its hash.
#[inline(always)]
pub fn word_of(bytes: &[u8]) -> u64 {
    match bytes.len() {
        0 => 0,
        // Lengths are unpredictable, so seven bytes are always read, with the last one repeated.
        len @ ..=7 => {
            (0..7).fold(len as u64, |word, i| word << 8 | u64::from(bytes[i.min(len - 1)]))
        }
        _ => hash::bytes(bytes) | HASHED,
    }
}
