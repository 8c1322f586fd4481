//! Values that are computed once and used many times.

use pgrx::pg_sys::Datum;

use super::{ColumnBuffer, ColumnVector, Dictionary};
use crate::{MemoryContext, Type, Value};

/// A list of values of one type, numbered from 0, which owns their storage.
pub struct ValueList {
    values: ColumnBuffer,
    of_type: Type,
    /// One allocation for each pass-by-reference value.
    storage: Vec<Vec<u64>>,
    gathered: ColumnBuffer,
}

impl ValueList {
    pub fn new(of_type: Type) -> Self {
        Self {
            values: ColumnBuffer::default(),
            of_type,
            storage: Vec::new(),
            gathered: ColumnBuffer::default(),
        }
    }

    /// Keeps a copy of a value, and returns its number.
    pub fn push(&mut self, value: Option<Value<'_>>) -> u32 {
        assert!(value.is_none_or(|it| it.of_type() == self.of_type));
        let datum =
            value.map(|it| if self.of_type.is_by_value() { it.datum } else { self.copy(it) });
        self.values.push(datum);
        self.values.datums.len() as u32 - 1
    }

    fn copy(&mut self, value: Value<'_>) -> Datum {
        // SAFETY: the bytes come from a value of the list's type.
        let copy =
            unsafe { Dictionary::unchecked(self.of_type, [Some(value.bytes())].into_iter()) };
        let copy = copy.expect("a value has the length of its type");
        self.storage.push(copy.storage);
        copy.values.datums[0]
    }

    /// Returns all the values as a column, in the order of their numbers.
    pub fn column<'a>(&'a self, memory: MemoryContext<'a>) -> ColumnVector<'a> {
        // SAFETY: the values point into the storage, whose bytes never move.
        unsafe { ColumnVector::new(&self.values.datums, &self.values.nulls, self.of_type, memory) }
    }

    /// Returns a column of the values that have these numbers.
    pub fn gather<'a>(
        &'a mut self,
        numbers: &[u32],
        memory: MemoryContext<'a>,
    ) -> ColumnVector<'a> {
        let (datums, nulls) = self.gathered.first_mut(numbers.len());
        for ((datum, is_null), &number) in datums.iter_mut().zip(&mut *nulls).zip(numbers) {
            let number = number as usize;
            (*datum, *is_null) = (self.values.datums[number], self.values.nulls[number]);
        }
        // SAFETY: the values point into the storage, whose bytes never move.
        unsafe { ColumnVector::new(datums, nulls, self.of_type, memory) }
    }
}
