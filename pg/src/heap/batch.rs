//! Rows stored column by column, a few hundred at a time, so that loops over them are tight.

use super::ColumnVector;
use super::column::ColumnBuffer;
use crate::fmgr::TupleDescriptor;
use crate::{MemoryContext, Type};

/// Chosen columns of a number of one table's rows. The values may point into a page, so a batch is lent out only
/// while that page is pinned.
pub struct Batch<'m> {
    pub(crate) len: usize,
    /// The columns' attribute numbers, in ascending order.
    attnums: Vec<i16>,
    types: Vec<Type>,
    /// One buffer for each column. Each has at least `len` values.
    pub(crate) buffers: Vec<ColumnBuffer>,
    /// Holds values that are detoasted or computed from the rows, until the batch is next changed.
    scratch: MemoryContext<'m>,
}

/// The row indexes 0, 1, 2 and so on. There are more than the largest page has tuples.
static ALL_INDEXES: [u16; 2048] = {
    let mut indexes = [0; _];
    let mut row = 0;
    while row < indexes.len() {
        indexes[row] = row as u16;
        row += 1;
    }
    indexes
};

impl<'m> Batch<'m> {
    /// Makes an empty batch of the columns with these attribute numbers.
    pub(crate) fn new(
        table: TupleDescriptor<'_>,
        mut attnums: Vec<i16>,
        memory: MemoryContext<'m>,
    ) -> Self {
        attnums.sort_unstable();
        attnums.dedup();
        let type_of = |&number: &i16| Type::of(table.attributes()[number as usize - 1].atttypid);
        Self {
            len: 0,
            types: attnums.iter().map(type_of).collect(),
            buffers: vec![ColumnBuffer::default(); attnums.len()],
            attnums,
            scratch: memory.child(c"hyperbit batch", 1 << 10, 8 << 20),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(crate) fn rows(&self) -> Rows<'_> {
        Rows { batch: self, indexes: &ALL_INDEXES[..self.len] }
    }

    pub(crate) fn attnums(&self) -> &[i16] {
        &self.attnums
    }

    /// Returns the highest of the columns' attribute numbers, or 0 if there is no column.
    pub(crate) fn last_attnum(&self) -> usize {
        self.attnums.last().map_or(0, |&number| number as usize)
    }

    /// Returns the column with this attribute number, which must be one of the batch's.
    pub fn column(&self, number: i16) -> ColumnVector<'_> {
        self.column_at(self.attnums.binary_search(&number).expect("the column was asked for"))
    }

    #[inline(always)]
    pub(crate) fn column_at(&self, index: usize) -> ColumnVector<'_> {
        let ColumnBuffer { datums, nulls } = &self.buffers[index];
        // SAFETY: whoever lends the batch has filled it from the table's rows, which do not move while it is lent.
        unsafe { ColumnVector::new(&datums[..self.len], nulls, self.types[index], self.scratch) }
    }

    /// Returns the memory context for anything that is needed only as long as these rows.
    #[inline(always)]
    pub fn memory(&self) -> MemoryContext<'_> {
        self.scratch
    }

    /// Resets the context that [`Self::memory`] returns.
    #[inline]
    pub(crate) fn free_scratch(&mut self) {
        // SAFETY: the context is lent only while the batch is borrowed, and `&mut self` rules out such a borrow.
        unsafe { self.scratch.reset() }
    }
}

/// A selection of a batch's rows.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub(crate) batch: &'a Batch<'a>,
    /// The rows' indexes in the batch, in ascending order.
    pub(crate) indexes: &'a [u16],
}

impl<'a> Rows<'a> {
    #[inline]
    pub fn len(self) -> usize {
        self.indexes.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.indexes.is_empty()
    }

    /// Returns the first `len` rows.
    #[inline]
    pub fn take(self, len: usize) -> Self {
        Self { indexes: &self.indexes[..len], ..self }
    }

    /// Returns all but the first `len` rows.
    pub fn skip(self, len: usize) -> Self {
        Self { indexes: &self.indexes[len..], ..self }
    }

    /// Returns the rows that come before the row at `index` of `others`, or all the rows if there is no such row.
    #[inline]
    pub fn before(self, others: Self, index: usize) -> Self {
        match others.indexes.get(index) {
            Some(end) => self.take(self.indexes.partition_point(|row| row < end)),
            None => self,
        }
    }

    /// Returns the rows that do not come after the last row of `others`.
    #[inline]
    pub fn as_far_as(self, others: Self) -> Self {
        match (self.indexes.last(), others.indexes.last()) {
            (Some(own), Some(last)) if own <= last => self,
            (_, last) => self.take(self.indexes.partition_point(|row| Some(row) <= last)),
        }
    }

    pub fn memory(self) -> MemoryContext<'a> {
        self.batch.memory()
    }

    /// Returns the rows whose flag is set. Their indexes are stored in `buffer`.
    #[inline]
    pub fn only(self, flags: &[bool], buffer: &'a mut Vec<u16>) -> Self {
        // Whether a row stays is unpredictable, so copy first and decide after.
        buffer.resize(self.indexes.len().max(buffer.len()), 0);
        let mut len = 0;
        for (&row, &stays) in self.indexes.iter().zip(flags) {
            buffer[len] = row;
            len += usize::from(stays);
        }
        Self { batch: self.batch, indexes: &buffer[..len] }
    }

    /// Given one item for each of these rows, returns the items of the rows in the subset `some`.
    #[inline]
    pub fn pick<'b>(self, some: Self, items: &[u32], buffer: &'b mut Vec<u32>) -> &'b [u32] {
        buffer.resize(self.batch.len.max(buffer.len()), 0);
        for (&row, &item) in self.indexes.iter().zip(items) {
            buffer[usize::from(row)] = item;
        }
        // Row indexes ascend, so no item is overwritten before it has been moved.
        for (index, &row) in some.indexes.iter().enumerate() {
            buffer[index] = buffer[usize::from(row)];
        }
        &buffer[..some.len()]
    }
}
