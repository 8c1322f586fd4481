//! Small sets, kept as shortened hashes: the sparse form of HyperLogLog++ (Heule, Nunkesser and
//! Hall, 2013).

use allocator_api2::alloc::Allocator;
use allocator_api2::vec::Vec;

/// The low 26 bits of a hash and the level of the rest, which give the hash's substream and level
/// at every precision. Tokens sort by those bits, then by level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Token(u32);

impl Token {
    pub(crate) const LOW_BITS: u32 = 26;
    pub(crate) const MAX_LEVEL: u32 = 64 - Self::LOW_BITS;
    /// Marks an empty slot of the hash table. No token is zero, because a token holds its level plus one.
    const VACANT: Self = Self(0);

    #[inline]
    pub(crate) fn new(low: u32, level: u32) -> Self {
        Self(low << 6 | (level + 1))
    }

    #[inline]
    pub(crate) fn of(hash: u64) -> Self {
        let level = (hash >> Self::LOW_BITS | 1 << Self::MAX_LEVEL).trailing_zeros();
        Self::new(hash as u32 & ((1 << Self::LOW_BITS) - 1), level)
    }

    /// Converts a DataSketches coupon, which has the same two fields in the other order. Returns `None` for the
    /// coupon of a skipped value, which is 0.
    #[inline]
    pub(crate) fn of_coupon(coupon: u32) -> Option<Self> {
        (coupon >> Self::LOW_BITS > 0).then_some(Self(coupon.rotate_left(6)))
    }

    #[inline]
    pub(crate) fn coupon(self) -> u32 {
        self.0.rotate_right(6)
    }

    #[inline]
    pub(crate) fn low(self) -> u32 {
        self.0 >> 6
    }

    #[inline]
    pub(crate) fn level(self) -> u32 {
        (self.0 & 63) - 1
    }

    /// Returns the smallest hash with this token. No sketch can tell it from other hashes with the same token.
    #[inline]
    pub(crate) fn hash(self) -> u64 {
        u64::from(self.low()) | 1u64.unbounded_shl(Self::LOW_BITS + self.level())
    }
}

/// A set of tokens: a hash table with linear probing, never more than 7/8 full.
#[derive(Clone, Debug)]
pub(crate) struct Tokens<A: Allocator> {
    slots: Vec<Token, A>,
    len: u32,
}

impl<A: Allocator + Clone> Tokens<A> {
    pub(crate) fn new_in(allocator: A) -> Self {
        Self { slots: Vec::new_in(allocator), len: 0 }
    }

    pub(crate) fn allocator(&self) -> &A {
        self.slots.allocator()
    }

    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Token> {
        self.slots.iter().copied().filter(|&token| token != Token::VACANT)
    }

    pub(crate) fn sorted(&self) -> std::vec::Vec<Token> {
        let mut tokens = self.listed();
        tokens.sort_unstable();
        tokens
    }

    pub(crate) fn listed(&self) -> std::vec::Vec<Token> {
        // A branch on whether a slot is vacant would be mispredicted, so copy every slot, and advance only past
        // tokens.
        let mut tokens = vec![Token::VACANT; self.len() + 1];
        let mut len = 0;
        for &token in &self.slots {
            tokens[len] = token;
            len += usize::from(token != Token::VACANT);
        }
        tokens.truncate(len);
        tokens
    }

    pub(crate) fn contains(&self, token: Token) -> bool {
        self.len > 0 && self.slots[self.slot(token)] == token
    }

    /// Inserts a token, and returns whether it is new.
    #[inline(never)]
    pub(crate) fn insert(&mut self, token: Token) -> bool {
        self.reserve(self.len() + 1);
        let slot = self.slot(token);
        let is_new = self.slots[slot] != token;
        self.slots[slot] = token;
        self.len += u32::from(is_new);
        is_new
    }

    /// Makes room for `total` tokens.
    #[inline]
    pub(crate) fn reserve(&mut self, total: usize) {
        if total * 8 > self.slots.len() * 7 {
            self.grow(total);
        }
    }

    /// Returns the slot that holds the token, or the vacant one where it belongs.
    #[inline]
    fn slot(&self, token: Token) -> usize {
        let mask = self.slots.len() - 1;
        let mut slot = token.low() as usize & mask;
        while self.slots[slot] != token && self.slots[slot] != Token::VACANT {
            slot = (slot + 1) & mask;
        }
        slot
    }

    #[cold]
    fn grow(&mut self, total: usize) {
        // A memory context keeps the small chunks that are freed, so the table passes through few small sizes.
        // Together they leave 0.6 kB behind, where doubling would leave 8 kB.
        let needed = (total * 8).div_ceil(7);
        let size = [16, 128, 2048]
            .into_iter()
            .find(|&size| size >= needed)
            .unwrap_or(needed.next_power_of_two());
        let mut slots = Vec::with_capacity_in(size, self.allocator().clone());
        slots.resize(size, Token::VACANT);
        for token in std::mem::replace(&mut self.slots, slots) {
            if token != Token::VACANT {
                let slot = self.slot(token);
                self.slots[slot] = token;
            }
        }
    }
}
