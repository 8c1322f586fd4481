//! The visible tuples of a few pages, which stay pinned while they make up a batch.
//!
//! Each batch has a fixed cost, and a page may have only a few tuples that are wanted. Taking several pages before we
//! touch any of their tuples also lets the processor fetch them all at once.

use pgrx::pg_sys::{self, Buffer, HeapTupleHeaderData};

use super::page::{CACHE_LINE, prefetch};

/// The most pages in a batch. A sequential scan's ring has 32 buffers.
const MOST_PINS: i32 = 16;
/// A batch that has this many tuples takes no further page.
const ENOUGH_TUPLES: usize = 160;

/// Some pins, and tuples on those pages. After an error, the resource owner releases the pins.
pub(super) struct PinnedTuples {
    pins: Vec<Buffer>,
    pub tuples: Vec<*const HeapTupleHeaderData>,
    pub most_pins: usize,
}

impl PinnedTuples {
    /// # Safety
    /// The relation must be open.
    pub unsafe fn new(relation: pg_sys::Relation) -> Self {
        // SAFETY: a backend has one thread. This is about a scan's share of the buffers, as in `LimitAdditionalPins`.
        let share = unsafe {
            match (*relation).rd_islocaltemp {
                true => pg_sys::num_temp_buffers / 100,
                false => pg_sys::NBuffers / pg_sys::MaxBackends,
            }
        };
        Self { pins: Vec::new(), tuples: Vec::new(), most_pins: share.clamp(1, MOST_PINS) as usize }
    }

    pub fn is_full(&self) -> bool {
        self.tuples.len() >= ENOUGH_TUPLES || self.pins.len() >= self.most_pins
    }

    /// # Safety
    /// The caller must have a pin on the buffer, and gives it up.
    pub unsafe fn keep_pin(&mut self, buffer: Buffer) {
        self.pins.push(buffer);
    }

    /// Asks the processor for the first bytes of each tuple from the one at index `first`.
    pub fn prefetch_from(&self, first: usize) {
        for tuple in &self.tuples[first..] {
            prefetch(tuple.cast());
            prefetch(tuple.cast::<u8>().wrapping_add(CACHE_LINE));
        }
    }

    /// Forgets the tuples, and releases the pins.
    ///
    /// # Safety
    /// No batch may point into the pages any longer.
    pub unsafe fn release(&mut self) {
        self.tuples.clear();
        // SAFETY: each pin is ours.
        self.pins.drain(..).for_each(|buffer| unsafe { pg!(ReleaseBuffer(buffer)) });
    }
}
