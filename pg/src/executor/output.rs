//! Building an output row.

use pgrx::pg_sys::{Datum, TupleTableSlot};

use crate::fmgr::ToValue;
use crate::{MemoryContext, Type, Value};

/// A row under construction. Its columns are filled from left to right, with copies that last for `'a`.
pub struct OutputRow<'a> {
    types: &'a [Type],
    datums: &'a mut [Datum],
    nulls: &'a mut [bool],
    len: usize,
    memory: MemoryContext<'a>,
}

impl<'a> OutputRow<'a> {
    /// Lets `fill` build a row whose columns have `types`, and returns the row's values.
    pub fn collect(
        types: &[Type],
        memory: MemoryContext<'a>,
        fill: impl FnOnce(&mut OutputRow<'_>),
    ) -> Vec<Option<Value<'a>>> {
        let (mut datums, mut nulls) = (vec![Datum::null(); types.len()], vec![true; types.len()]);
        fill(&mut OutputRow { types, datums: &mut datums, nulls: &mut nulls, len: 0, memory });
        // SAFETY: each value that `fill` pushed is a copy in `memory`, of its column's type.
        let value =
            |i: usize| (!nulls[i]).then(|| unsafe { Value::new(datums[i], types[i], memory) });
        (0..types.len()).map(value).collect()
    }

    /// Stores the row that `fill` builds with `ExecStoreVirtualTuple`, or leaves the slot empty if `fill` returns
    /// false.
    ///
    /// # Safety
    /// `slot` must be a virtual slot whose attributes have `types`. Nothing else may use the slot or `memory` until
    /// the slot is next cleared.
    pub(super) unsafe fn store<E>(
        slot: *mut TupleTableSlot,
        types: &[Type],
        memory: MemoryContext<'_>,
        fill: impl FnOnce(&mut OutputRow<'_>) -> Result<bool, E>,
    ) -> Result<(), E> {
        // SAFETY: the caller vouches for the slot and the memory context. The tuple is stored only once it is complete.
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

    /// Returns the number of columns that have been filled.
    pub fn filled(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, value: &impl ToValue) {
        self.set(self.memory.run(|| value.to_datum(self.types[self.len])));
    }

    /// Fills the next column with the value of the earlier column at `index`.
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
