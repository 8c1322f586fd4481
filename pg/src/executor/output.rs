//! A row that is being made.

use pgrx::pg_sys::{Datum, TupleTableSlot};

use crate::fmgr::ToValue;
use crate::{MemoryContext, Type, Value};

/// It is filled from left to right, with copies that last for `'a`.
pub struct OutputRow<'a> {
    types: &'a [Type],
    datums: &'a mut [Datum],
    nulls: &'a mut [bool],
    len: usize,
    memory: MemoryContext<'a>,
}

impl<'a> OutputRow<'a> {
    /// The values, of these types, that `fill` gives.
    pub fn collect(
        types: &[Type],
        memory: MemoryContext<'a>,
        fill: impl FnOnce(&mut OutputRow<'_>),
    ) -> Vec<Option<Value<'a>>> {
        let (mut datums, mut nulls) = (vec![Datum::null(); types.len()], vec![true; types.len()]);
        fill(&mut OutputRow { types, datums: &mut datums, nulls: &mut nulls, len: 0, memory });
        // SAFETY: each value that has been given is a copy in that memory, of its column's type.
        let value =
            |i: usize| (!nulls[i]).then(|| unsafe { Value::new(datums[i], types[i], memory) });
        (0..types.len()).map(value).collect()
    }

    /// Leaves a slot with the row that `fill` gives, or empty if that returns false.
    ///
    /// # Safety
    /// `slot` must be virtual and have these types, and nothing else may use it or `memory` until it is
    /// next cleared.
    pub(super) unsafe fn store<E>(
        slot: *mut TupleTableSlot,
        types: &[Type],
        memory: MemoryContext<'_>,
        fill: impl FnOnce(&mut OutputRow<'_>) -> Result<bool, E>,
    ) -> Result<(), E> {
        // SAFETY: the caller vouches for both, and the slot is stored only once it is full.
        unsafe {
            (*(*slot).tts_ops).clear.inspect(|clear| clear(slot));
            memory.reset();
            let datums = std::slice::from_raw_parts_mut((*slot).tts_values, types.len());
            let nulls = std::slice::from_raw_parts_mut((*slot).tts_isnull, types.len());
            let mut row = OutputRow { types, datums, nulls, len: 0, memory };
            if fill(&mut row)? {
                assert_eq!(row.len, types.len());
                pg!(ExecStoreVirtualTuple(slot));
            }
        }
        Ok(())
    }

    pub(super) fn memory(&self) -> MemoryContext<'a> {
        self.memory
    }

    /// How many columns have been filled.
    pub fn filled(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, value: &impl ToValue) {
        self.set(self.memory.run(|| value.to_datum(self.types[self.len])));
    }

    /// Gives the next column the value of an earlier one.
    pub fn repeat(&mut self, index: usize) {
        assert!(self.types[..self.len][index] == self.types[self.len]);
        self.set((!self.nulls[index]).then_some(self.datums[index]));
    }

    fn set(&mut self, datum: Option<Datum>) {
        (self.datums[self.len], self.nulls[self.len]) =
            (datum.unwrap_or(Datum::null()), datum.is_none());
        self.len += 1;
    }
}
