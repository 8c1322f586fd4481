//! The union of the sketches in a frame.

use allocator_api2::alloc::{Allocator, Global};
use allocator_api2::vec::Vec;

use crate::{Error, Sketch, Stored};

/// The union of the sketches in a moving window frame.
///
/// The frame is split in two. For each sketch in the *front*, the union of that sketch and the rest of the
/// front is kept, so the first sketch can leave at once. The *back* is a single union of all the sketches that
/// came later.
///
/// When the front has run out, the caller builds a new `SlidingUnion` from the frame's rows. That happens once
/// in as many rows as the front had, so a row costs three unions, whatever the frame's width. In a frame too
/// wide for the memory allowed, it happens more often.
pub struct SlidingUnion<A: Allocator = Global> {
    /// The front's sketches in their stored form. Their unions are built only when the first leaves, since many
    /// frames never move.
    stored: Vec<Vec<u8, A>, A>,
    /// The front's unions, from the last sketch's to the first's. Until a sketch leaves, this holds only the
    /// first's, which is the union of the whole front.
    front: Vec<Sketch<A>, A>,
    back: Option<Sketch<A>>,
    /// The bytes that the front may still take, or 0 once it accepts no more sketches.
    room: usize,
    /// The most bytes that one of the front's unions may take.
    largest: usize,
}

impl<A: Allocator + Clone> SlidingUnion<A> {
    /// Creates the union of an empty frame. It takes about `room` bytes at most, in addition to two sketches.
    pub fn new_in(room: usize, allocator: A) -> Self {
        let (stored, front) = (Vec::new_in(allocator.clone()), Vec::new_in(allocator));
        Self { stored, front, back: None, room, largest: 0 }
    }

    /// Adds a stored sketch at the end of the frame.
    pub fn add(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let (sketch, allocator) = (Stored::new(bytes)?, self.front.allocator().clone());
        self.largest = self.largest.max(200 + 2 * sketch.shape().precision().substreams());
        let empty = || Sketch::new_in(sketch.shape(), allocator.clone());
        if (self.stored.len() + 1) * self.largest + bytes.len() > self.room {
            self.room = 0;
            return self.back.get_or_insert_with(empty).union_stored(&sketch);
        }
        self.room -= bytes.len();
        let mut copy = Vec::new_in(allocator.clone());
        copy.resize(bytes.len(), 0);
        copy.copy_from_slice(bytes);
        self.stored.push(copy);
        self.front.resize_with(1, empty);
        self.front[0].union_stored(&sketch)
    }

    /// Removes the frame's first sketch. Returns false if the front has run out, and the union must then be
    /// built anew.
    pub fn remove(&mut self) -> Result<bool, Error> {
        self.room = 0;
        if self.front.pop().is_none() {
            return Ok(false);
        }
        for bytes in self.stored.drain(..).skip(1).rev() {
            let sketch = Stored::new(&bytes)?;
            let empty = || Sketch::new_in(sketch.shape(), self.front.allocator().clone());
            let mut union = self.front.last().cloned().unwrap_or_else(empty);
            union.union_stored(&sketch)?;
            self.front.push(union);
        }
        Ok(true)
    }

    /// Returns the stored form of the frame's union, or `None` if the frame has no sketch.
    pub fn to_bytes(&self) -> Result<Option<std::vec::Vec<u8>>, Error> {
        let (Some(front), Some(back)) = (self.front.last(), &self.back) else {
            return Ok(self.front.last().or(self.back.as_ref()).map(Sketch::to_bytes));
        };
        let mut union = front.clone();
        union.union(back)?;
        Ok(Some(union.to_bytes()))
    }
}
