//! Rows in columns: a few hundred at a time, so that loops over them are tight.

use super::ColumnVector;
use super::column::ColumnBuffer;
use crate::fmgr::TupleDescriptor;
use crate::{MemoryContext, Type};

/// Some columns of some rows of one table. It is lent out only while their page is pinned.
pub struct Batch<'m> {
    pub(crate) len: usize,
    /// The columns' numbers in the table, in rising order.
    numbers: Vec<i16>,
    types: Vec<Type>,
    /// One for each number. Each has at least `len` values.
    pub(crate) buffers: Vec<ColumnBuffer>,
    /// Holds what is fetched or computed from the rows, until the batch is next changed.
    scratch: MemoryContext<'m>,
}

/// More places than the largest page has.
static ALL_PLACES: [u16; 2048] = {
    let mut places = [0; _];
    let mut place = 0;
    while place < places.len() {
        places[place] = place as u16;
        place += 1;
    }
    places
};

impl<'m> Batch<'m> {
    /// An empty batch of the columns with these numbers.
    pub(crate) fn new(
        table: TupleDescriptor<'_>,
        mut numbers: Vec<i16>,
        memory: MemoryContext<'m>,
    ) -> Self {
        numbers.sort_unstable();
        numbers.dedup();
        let type_of = |&number: &i16| Type::of(table.attributes()[number as usize - 1].atttypid);
        Self {
            len: 0,
            types: numbers.iter().map(type_of).collect(),
            buffers: vec![ColumnBuffer::default(); numbers.len()],
            numbers,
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
        Rows { batch: self, places: &ALL_PLACES[..self.len] }
    }

    pub(crate) fn numbers(&self) -> &[i16] {
        &self.numbers
    }

    /// The column with this number in the table, which must be one of the batch's.
    pub fn column(&self, number: i16) -> ColumnVector<'_> {
        self.column_at(self.numbers.binary_search(&number).expect("the column was asked for"))
    }

    #[inline(always)]
    pub(crate) fn column_at(&self, index: usize) -> ColumnVector<'_> {
        let ColumnBuffer { datums, nulls } = &self.buffers[index];
        // SAFETY: whoever lends the batch has filled it from rows of the table that stay put.
        unsafe { ColumnVector::new(&datums[..self.len], nulls, self.types[index], self.scratch) }
    }

    /// The memory for what is needed only as long as these rows.
    #[inline(always)]
    pub fn memory(&self) -> MemoryContext<'_> {
        self.scratch
    }

    /// Frees that memory.
    #[inline]
    pub(crate) fn free_scratch(&mut self) {
        // SAFETY: it is only ever lent for as long as the batch is.
        unsafe { self.scratch.reset() }
    }
}

/// Some of the rows of a batch.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub(crate) batch: &'a Batch<'a>,
    /// Their places in the batch, in rising order.
    pub(crate) places: &'a [u16],
}

impl<'a> Rows<'a> {
    #[inline]
    pub fn len(self) -> usize {
        self.places.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.places.is_empty()
    }

    /// The first `len` of them.
    #[inline]
    pub fn take(self, len: usize) -> Self {
        Self { places: &self.places[..len], ..self }
    }

    /// All but the first `len` of them.
    pub fn skip(self, len: usize) -> Self {
        Self { places: &self.places[len..], ..self }
    }

    /// Those that come before the row at `index` of `others`, or all if there is no such row.
    #[inline]
    pub fn before(self, others: Self, index: usize) -> Self {
        match others.places.get(index) {
            Some(end) => self.take(self.places.partition_point(|place| place < end)),
            None => self,
        }
    }

    /// Those that do not come after the last of `others`.
    #[inline]
    pub fn as_far_as(self, others: Self) -> Self {
        match (self.places.last(), others.places.last()) {
            (Some(own), Some(last)) if own <= last => self,
            (_, last) => self.take(self.places.partition_point(|place| Some(place) <= last)),
        }
    }

    pub fn memory(self) -> MemoryContext<'a> {
        self.batch.memory()
    }

    /// Those rows whose flag is set. `buffer` holds them.
    #[inline]
    pub fn only(self, flags: &[bool], buffer: &'a mut Vec<u16>) -> Self {
        // Whether a row stays is unpredictable, so copy first and decide after.
        buffer.resize(self.places.len().max(buffer.len()), 0);
        let mut len = 0;
        for (&place, &stays) in self.places.iter().zip(flags) {
            buffer[len] = place;
            len += usize::from(stays);
        }
        Self { batch: self.batch, places: &buffer[..len] }
    }

    /// Of `items`, which has one for each of these rows, those that belong to `some` of them.
    #[inline]
    pub fn pick<'b>(self, some: Self, items: &[u32], buffer: &'b mut Vec<u32>) -> &'b [u32] {
        buffer.resize(self.batch.len.max(buffer.len()), 0);
        for (&place, &item) in self.places.iter().zip(items) {
            buffer[usize::from(place)] = item;
        }
        // Places rise, so no item is overwritten before it has been moved.
        for (index, &place) in some.places.iter().enumerate() {
            buffer[index] = buffer[usize::from(place)];
        }
        &buffer[..some.len()]
    }
}
