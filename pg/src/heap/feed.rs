//! Rows that come one at a time, gathered into batches.

use super::{Batch, Rows};
use crate::catalog::Table;
use crate::{MemoryContext, Type, Value};

/// Collects copies of chosen columns of a table's rows, until there are enough for a batch.
pub struct BatchBuilder<'m> {
    pub(crate) batch: Batch<'m>,
    /// Holds the copies.
    values: MemoryContext<'m>,
    bytes: usize,
}

impl<'m> BatchBuilder<'m> {
    const MAX_ROWS: usize = 512;
    const MAX_BYTES: usize = 32 << 10;

    pub fn new(table: &Table, columns: Vec<i16>, memory: MemoryContext<'m>) -> Self {
        let mut batch = Batch::new(table.open().descriptor(), columns, memory);
        batch.buffers.iter_mut().for_each(|buffer| _ = buffer.first_mut(Self::MAX_ROWS));
        Self { batch, values: memory.child(c"hyperbit rows", 1 << 10, Self::MAX_BYTES), bytes: 0 }
    }

    /// Returns the columns' attribute numbers, in ascending order, and their types.
    pub fn columns(&self) -> impl Iterator<Item = (i16, Type)> {
        self.batch
            .attnums()
            .iter()
            .enumerate()
            .map(|(i, &it)| (it, self.batch.column_at(i).of_type()))
    }

    pub fn is_full(&self) -> bool {
        self.batch.len == Self::MAX_ROWS || self.bytes >= Self::MAX_BYTES
    }

    /// Adds a copy of a row. `value` is called with the index of each column in [`Self::columns`].
    #[inline]
    pub fn push<'a>(&mut self, value: impl Fn(usize) -> Option<Value<'a>>) {
        let row = self.batch.len;
        for index in 0..self.batch.buffers.len() {
            let (value, of_type) = (value(index), self.batch.column_at(index).of_type());
            let buffer = &mut self.batch.buffers[index];
            buffer.nulls[row] = value.is_none();
            if let Some(value) = value {
                assert!(value.of_type() == of_type);
                buffer.datums[row] = value.copy(self.values).datum;
                self.bytes += if of_type.is_by_value() { 0 } else { value.size() };
            }
        }
        self.batch.len += 1;
    }

    /// Calls `work` with the collected rows, and then discards them.
    pub fn drain<R>(&mut self, work: impl FnOnce(Rows<'_>) -> R) -> R {
        let result = self.batch.memory().run(|| work(self.batch.rows()));
        (self.batch.len, self.bytes) = (0, 0);
        self.batch.free_scratch();
        // SAFETY: only the batch pointed to the copies, and it is now empty.
        unsafe { self.values.reset() };
        result
    }
}
