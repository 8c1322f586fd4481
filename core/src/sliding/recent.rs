//! The tokens of a frame, for as long as they are few.

use allocator_api2::alloc::Allocator;
use allocator_api2::vec::Vec;

use crate::state::Token;

/// A hash table from each token to the position of the last row that had it. A row's *position* is its number
/// in the order of arrival. A token whose position has left the frame stays until the table is rebuilt.
///
/// The table need keep only the newest `limit` + 1 tokens. While an older token is in the frame, so are all of
/// those, and the frame is known to have more than `limit`.
pub(super) struct Recent<A: Allocator> {
    slots: Vec<Option<(Token, u32)>, A>,
    /// How many slots are occupied.
    used: usize,
    /// How many of the table's tokens are in the frame.
    len: usize,
    limit: usize,
}

/// The range of the positions of the rows in the frame. Positions wrap around at 2³².
#[derive(Clone, Copy, Default)]
pub(super) struct Frame {
    pub first: u32,
    pub len: u32,
}

impl Frame {
    fn has(self, position: u32) -> bool {
        position.wrapping_sub(self.first) < self.len
    }

    pub fn end(self) -> u32 {
        self.first.wrapping_add(self.len)
    }
}

impl<A: Allocator + Clone> Recent<A> {
    pub fn new_in(limit: usize, allocator: A) -> Self {
        Self { slots: Vec::new_in(allocator), used: 0, len: 0, limit }
    }

    pub fn allocator(&self) -> &A {
        self.slots.allocator()
    }

    /// Returns the number of distinct tokens in the frame, or `None` if that is over the limit.
    pub fn len(&self) -> Option<usize> {
        (self.len <= self.limit).then_some(self.len)
    }

    pub fn iter(&self, frame: Frame) -> impl Iterator<Item = (Token, u32)> {
        self.slots.iter().flatten().copied().filter(move |&(_, position)| frame.has(position))
    }

    /// Records the token of a row that is being added at the end of the frame.
    #[inline]
    pub fn add(&mut self, token: Token, frame: Frame) {
        // Rebuild every 2³⁰ rows too, or an old position could wrap around and seem to be in the frame again.
        if self.used * 2 >= self.slots.len() || frame.end().is_multiple_of(1 << 30) {
            self.rebuild(frame);
        }
        let old = self.slot(token).replace((token, frame.end()));
        self.used += usize::from(old.is_none());
        self.len += usize::from(!old.is_some_and(|(_, position)| frame.has(position)));
    }

    /// Notes that the frame's first row, which has this token, is leaving.
    #[inline]
    pub fn remove(&mut self, token: Token, frame: Frame) {
        self.len -= usize::from(*self.slot(token) == Some((token, frame.first)));
    }

    #[inline]
    fn slot(&mut self, token: Token) -> &mut Option<(Token, u32)> {
        let mask = self.slots.len() - 1;
        let mut place = token.low() as usize & mask;
        while self.slots[place].is_some_and(|(other, _)| other != token) {
            place = (place + 1) & mask;
        }
        &mut self.slots[place]
    }

    #[cold]
    fn rebuild(&mut self, frame: Frame) {
        let mut kept: std::vec::Vec<_> = self.iter(frame).collect();
        if kept.len() > self.limit {
            let age = |&(_, position): &(Token, u32)| frame.end().wrapping_sub(position);
            kept.select_nth_unstable_by_key(self.limit, age);
            kept.truncate(self.limit + 1);
        }
        self.slots.clear();
        self.slots.resize((kept.len() * 4).next_power_of_two().max(32), None);
        (self.used, self.len) = (kept.len(), kept.len());
        for (token, position) in kept {
            *self.slot(token) = Some((token, position));
        }
    }
}
