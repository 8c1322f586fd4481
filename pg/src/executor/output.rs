//! The row that a node gives to its parent.

use pgrx::pg_sys::{self, Datum, TupleTableSlot};

use crate::fmgr::{Descriptor, ToValue};
use crate::{Memory, Type};

/// A row that is filled from left to right, with copies that last until the next is asked for.
pub struct Output<'a> {
    slot: &'a mut TupleTableSlot,
    len: usize,
    memory: Memory<'a>,
}

impl<'a> Output<'a> {
    /// # Safety
    /// `slot` must be virtual, and nothing else may use it or `memory` until it is next cleared.
    pub(super) unsafe fn new(slot: *mut TupleTableSlot, memory: Memory<'a>) -> Self {
        // SAFETY: the caller vouches for both.
        unsafe {
            (*(*slot).tts_ops).clear.inspect(|clear| clear(slot));
            memory.reset();
            Self { slot: &mut *slot, len: 0, memory }
        }
    }

    pub(super) fn memory(&self) -> Memory<'a> {
        self.memory
    }

    fn types(&self) -> &'a [pg_sys::FormData_pg_attribute] {
        // SAFETY: a slot's descriptor lives as long as it does.
        unsafe { Descriptor::new(self.slot.tts_tupleDescriptor) }.attributes()
    }

    /// How many columns have been filled.
    pub fn filled(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, value: &impl ToValue) {
        let wanted = Type::of(self.types()[self.len].atttypid);
        self.set(self.memory.run(|| value.to_value(wanted)).0);
    }

    /// Gives the next column the value of an earlier one.
    pub fn repeat(&mut self, index: usize) {
        assert!(self.types()[..self.len][index].atttypid == self.types()[self.len].atttypid);
        // SAFETY: that column has been filled.
        self.set(unsafe {
            (!*self.slot.tts_isnull.add(index)).then(|| *self.slot.tts_values.add(index))
        });
    }

    fn set(&mut self, datum: Option<Datum>) {
        // SAFETY: the callers have looked up this column's type, so the slot has it.
        unsafe {
            *self.slot.tts_values.add(self.len) = datum.unwrap_or(Datum::null());
            *self.slot.tts_isnull.add(self.len) = datum.is_none();
        }
        self.len += 1;
    }

    pub(super) fn store(self) {
        assert_eq!(self.len, self.types().len());
        // SAFETY: every column has been filled.
        unsafe { pg!(ExecStoreVirtualTuple(self.slot)) };
    }
}
