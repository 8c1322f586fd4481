//! The values that one column or expression has in some rows.

use allocator_api2::vec::Vec as VecIn;
use pgrx::pg_sys::Datum;

use crate::catalog::TypeKind;
use crate::fmgr::varlena;
use crate::{MemoryContext, Type, Value};

/// A column's values in a number of rows. Each is NULL, or a value of the column's type that lives for `'a`.
#[derive(Clone, Copy)]
pub struct ColumnVector<'a> {
    /// The datum of a NULL is arbitrary, and must not be dereferenced.
    pub(crate) datums: &'a [Datum],
    pub(crate) nulls: &'a [bool],
    of_type: Type,
    memory: MemoryContext<'a>,
}

impl<'a> ColumnVector<'a> {
    /// # Safety
    /// Each datum that isn't NULL must be a value of `of_type` that lives for `'a`.
    #[inline(always)]
    pub(crate) unsafe fn new(
        datums: &'a [Datum],
        nulls: &'a [bool],
        of_type: Type,
        memory: MemoryContext<'a>,
    ) -> Self {
        Self { datums, nulls: &nulls[..datums.len()], of_type, memory }
    }

    /// Makes a column of a pass-by-value type, such as `date`, from the integers that represent its values.
    pub fn of_integers(
        numbers: &'a [i64],
        nulls: &'a [bool],
        of_type: Type,
        memory: MemoryContext<'a>,
    ) -> Self {
        assert!(of_type.is_by_value() && of_type.kind() != TypeKind::Pseudo);
        // SAFETY: a datum is 64 bits wide, and a pass-by-value datum is never dereferenced.
        unsafe {
            let datums = std::slice::from_raw_parts(numbers.as_ptr().cast(), numbers.len());
            Self::new(datums, nulls, of_type, memory)
        }
    }

    #[inline(always)]
    pub fn of_type(self) -> Type {
        self.of_type
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        self.datums.len()
    }

    pub fn is_empty(self) -> bool {
        self.datums.is_empty()
    }

    #[inline(always)]
    pub fn nulls(self) -> &'a [bool] {
        self.nulls
    }

    #[inline(always)]
    pub fn has_null(self) -> bool {
        self.nulls.iter().fold(false, |any, is_null| any | is_null)
    }

    #[inline(always)]
    fn value(self, datum: Datum, is_null: bool) -> Option<Value<'a>> {
        // SAFETY: `new` requires each datum that isn't NULL to be a live value of the column's type.
        (!is_null).then(|| unsafe { Value::new(datum, self.of_type, self.memory) })
    }

    #[inline(always)]
    pub fn get(self, row: usize) -> Option<Value<'a>> {
        self.value(self.datums[row], self.nulls[row])
    }

    #[inline(always)]
    pub fn values(self) -> impl ExactSizeIterator<Item = Option<Value<'a>>> {
        self.datums.iter().zip(self.nulls).map(move |(&datum, &is_null)| self.value(datum, is_null))
    }

    /// Returns the [`Value::bytes`] of each value.
    #[inline(always)]
    pub fn bytes(self) -> impl ExactSizeIterator<Item = Option<&'a [u8]>> {
        assert!(!self.of_type.is_by_value());
        self.values().map(
            #[inline(always)]
            |value| Some(value?.bytes()),
        )
    }

    /// Returns each value as a signed integer, and whether it is NULL. The integer of a NULL is arbitrary.
    #[inline(always)]
    pub fn integers(self) -> impl ExactSizeIterator<Item = (i64, bool)> {
        assert!(self.of_type.is_by_value());
        let unused = (64 - 8 * i32::from(self.of_type.len)) as u32;
        let number =
            move |datum: &Datum| (datum.value() as i64).wrapping_shl(unused).wrapping_shr(unused);
        self.datums.iter().map(number).zip(self.nulls.iter().copied())
    }

    #[inline(always)]
    pub fn slice(self, rows: std::ops::Range<usize>) -> Self {
        Self { datums: &self.datums[rows.clone()], nulls: &self.nulls[rows], ..self }
    }

    /// Cuts the column after the value that takes the total size over `budget` bytes. A column of a fixed-length
    /// type is never cut.
    #[inline]
    pub fn within_budget(self, budget: usize) -> Self {
        if self.of_type.fixed_size().is_some() {
            return self;
        }
        let mut total = 0;
        let last = self.values().position(|value| {
            total += value.map_or(0, Value::size);
            total > budget
        });
        last.map_or(self, |last| self.slice(0..last + 1))
    }
}

/// Reusable storage for a column's datums and null flags.
#[derive(Clone, Default)]
pub(crate) struct ColumnBuffer {
    pub datums: Vec<Datum>,
    pub nulls: Vec<bool>,
}

impl ColumnBuffer {
    /// Returns the first `len` datums and null flags, growing the buffer if need be. Old contents are not cleared.
    #[inline]
    pub fn first_mut(&mut self, len: usize) -> (&mut [Datum], &mut [bool]) {
        if len > self.datums.len() {
            self.datums.resize(len, Datum::null());
            self.nulls.resize(len, true);
        }
        (&mut self.datums[..len], &mut self.nulls[..len])
    }

    pub fn push(&mut self, datum: Option<Datum>) {
        self.datums.push(datum.unwrap_or(Datum::null()));
        self.nulls.push(datum.is_none());
    }
}

/// Chosen rows of a column, in any order. Only the datums are copied, not what they point to.
pub struct GatheredColumn<'a> {
    buffer: ColumnBuffer,
    of: ColumnVector<'a>,
}

impl<'a> GatheredColumn<'a> {
    pub fn new(of: ColumnVector<'a>, rows: impl Iterator<Item = usize>) -> Self {
        let (datums, nulls) = rows.map(|row| (of.datums[row], of.nulls[row])).unzip();
        Self { buffer: ColumnBuffer { datums, nulls }, of }
    }

    pub fn column(&self) -> ColumnVector<'_> {
        ColumnVector { datums: &self.buffer.datums, nulls: &self.buffer.nulls, ..self.of }
    }
}

/// Copies of values of one type, in a memory context. None is compressed or out of line.
pub struct ValueCopies<'m> {
    values: VecIn<Option<Datum>, MemoryContext<'m>>,
    of_type: Type,
}

impl<'m> ValueCopies<'m> {
    pub fn new(of_type: Type, memory: MemoryContext<'m>) -> Self {
        Self { values: VecIn::new_in(memory), of_type }
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<Value<'m>> {
        // SAFETY: `push` copied the value into the vector's own memory context.
        self.values[index]
            .map(|datum| unsafe { Value::new(datum, self.of_type, *self.values.allocator()) })
    }

    pub fn push(&mut self, value: Option<Value<'_>>) {
        let memory = *self.values.allocator();
        self.values.push(value.map(|value| {
            assert!(value.of_type() == self.of_type);
            if !self.of_type.is_varlena() {
                return value.copy(memory).datum;
            }
            let content = value.bytes();
            memory.run(|| varlena(content))
        }));
    }
}
