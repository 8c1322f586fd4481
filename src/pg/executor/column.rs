//! Values that know their type, so that they can be read safely.

use std::ffi::CStr;

use allocator_api2::vec::Vec;
use pgrx::pg_sys::{Datum, Oid};

use crate::pg::bridge::protect;
use crate::pg::{Context, varlena};

/// A type, and how its values are stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Type {
    oid: Oid,
    /// Its bytes, or -1 for a varlena and -2 for a terminated string.
    pub(in crate::pg) len: i16,
    by_value: bool,
}

impl Type {
    pub fn of(oid: Oid) -> Self {
        let (mut len, mut by_value) = (0, false);
        // SAFETY: it raises an error if there is no such type.
        unsafe { pg!(get_typlenbyval(oid, &mut len, &mut by_value)) };
        Self { oid, len, by_value }
    }

    pub fn oid(self) -> Oid {
        self.oid
    }

    /// The type itself or, for a domain, the one under it.
    pub fn base(self) -> Oid {
        // SAFETY: the type exists.
        unsafe { pg!(getBaseType(self.oid)) }
    }

    pub fn is_enum(self) -> bool {
        // SAFETY: any OID may be asked about.
        unsafe { pg!(type_is_enum(self.base())) }
    }

    /// Whether a value lies in the datum itself.
    #[inline(always)]
    pub fn is_by_value(self) -> bool {
        self.by_value
    }

    /// The bits of a value that lies in its datum, as a signed number.
    #[inline(always)]
    pub fn integer(self, value: Datum) -> i64 {
        let unused = (64 - 8 * i32::from(self.len)) as u32;
        (value.value() as i64).wrapping_shl(unused).wrapping_shr(unused)
    }

    /// # Safety
    /// `value` must be of this type, which is not passed by value, and must live for `'a`.
    #[inline(always)]
    unsafe fn bytes<'a>(self, value: Datum) -> &'a [u8] {
        // SAFETY: each arm reads the datum as such types are stored.
        unsafe {
            match self.len {
                -1 => varlena::plain_content(value).unwrap_or_else(|| varlena::content(value)),
                -2 => CStr::from_ptr(value.cast_mut_ptr()).to_bytes_with_nul(),
                len => std::slice::from_raw_parts(value.cast_mut_ptr(), len as usize),
            }
        }
    }

    /// The bytes that a value takes outside its datum, once it has been fetched and decompressed.
    ///
    /// # Safety
    /// `value` must be a live value of this type.
    #[inline(always)]
    pub(super) unsafe fn size_of(self, value: Datum) -> usize {
        // SAFETY: each arm reads the datum as such types are stored.
        unsafe {
            match self.len {
                _ if self.by_value => 0,
                -1 => match varlena::plain_content(value) {
                    Some(content) => content.len(),
                    None => pg!(toast_raw_datum_size(value)),
                },
                _ => self.bytes(value).len(),
            }
        }
    }

    /// A copy in the current memory context.
    ///
    /// # Safety
    /// `value` must be a live value of this type, and the caller must guard against errors.
    #[inline(always)]
    pub(super) unsafe fn copy(self, value: Datum) -> Datum {
        if self.by_value {
            return value;
        }
        // SAFETY: the caller vouches for the value.
        unsafe { super::datumCopy(value, false, self.len.into()) }
    }
}

/// The values of an expression in some rows. Each is NULL, or a live value of its type.
#[derive(Clone, Copy)]
pub struct Column<'a> {
    pub(super) datums: &'a [Datum],
    pub(super) nulls: &'a [bool],
    pub(super) of_type: Type,
}

impl<'a> Column<'a> {
    /// A column of a type that is passed by value.
    pub fn by_value(of_type: Type, datums: &'a [Datum], nulls: &'a [bool]) -> Self {
        assert!(of_type.by_value && datums.len() == nulls.len());
        Self { datums, nulls, of_type }
    }

    pub fn of_type(self) -> Type {
        self.of_type
    }

    pub fn len(self) -> usize {
        self.datums.len()
    }

    /// The first `len` values.
    pub fn take(self, len: usize) -> Self {
        Self { datums: &self.datums[..len], nulls: &self.nulls[..len], ..self }
    }

    /// The first values, up to the one with which they take more than `budget` bytes.
    pub fn within(self, budget: usize) -> Self {
        if self.of_type.len > 0 {
            return self;
        }
        let mut total = 0;
        let last = self.values().position(|value| {
            // SAFETY: the values are live.
            total += value.map_or(0, |value| unsafe { self.of_type.size_of(value) });
            total > budget
        });
        last.map_or(self, |last| self.take(last + 1))
    }

    /// As [`Self::bytes`], but a value of over `longest` bytes may be given as `Err`, so that it
    /// need not be fetched.
    #[inline(always)]
    pub fn short_texts(self, longest: usize) -> impl Iterator<Item = Option<Result<&'a [u8], ()>>> {
        assert_eq!(self.of_type.len, -1);
        // SAFETY: the values are live varlenas. One that is fetched is put in the scratch memory.
        let text = move |value| unsafe {
            match varlena::plain_content(value) {
                Some(content) => Ok(content),
                None if self.of_type.size_of(value) > pgrx::pg_sys::VARHDRSZ + longest => Err(()),
                None => Ok(varlena::content(value)),
            }
        };
        self.values().map(move |value| value.map(text))
    }

    pub fn nulls(self) -> &'a [bool] {
        self.nulls
    }

    #[inline(always)]
    pub fn values(self) -> impl ExactSizeIterator<Item = Option<Datum>> {
        self.datums.iter().zip(self.nulls).map(|(&datum, &is_null)| (!is_null).then_some(datum))
    }

    /// Each value as a signed number, which means nothing for a NULL, and whether it is NULL.
    #[inline(always)]
    pub fn integers(self) -> impl Iterator<Item = (i64, bool)> {
        let numbers = self.datums.iter().map(move |&datum| self.of_type.integer(datum));
        numbers.zip(self.nulls.iter().copied())
    }

    /// The bytes of each value of a type that is passed by reference, without a varlena's header.
    #[inline(always)]
    pub fn bytes(self) -> impl Iterator<Item = Option<&'a [u8]>> {
        assert!(!self.of_type.by_value);
        // SAFETY: the values are live. One that has to be fetched is put in the scratch memory,
        // which lasts as long as the rows do.
        self.values().map(move |value| value.map(|value| unsafe { self.of_type.bytes(value) }))
    }
}

/// Copies of values of one type, in a memory context.
pub struct Kept {
    values: Vec<Option<Datum>, Context>,
    of_type: Type,
}

impl Kept {
    pub fn new(of_type: Type, context: Context) -> Self {
        Self { values: Vec::new_in(context), of_type }
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn get(&self, index: usize) -> Option<Datum> {
        self.values[index]
    }

    /// What [`Column::bytes`] gave for this value.
    #[inline]
    pub fn bytes(&self, index: usize) -> Option<&[u8]> {
        // SAFETY: `push` made the value, and left it plain.
        self.values[index]
            .filter(|_| !self.of_type.by_value)
            .map(|it| unsafe { self.of_type.bytes(it) })
    }

    /// Keeps the value that a column has in one row.
    pub fn push(&mut self, column: Column<'_>, row: usize) {
        assert!(column.of_type == self.of_type);
        let (of_type, context) = (self.of_type, *self.values.allocator());
        let value = (!column.nulls[row]).then_some(column.datums[row]);
        // SAFETY: the value is live and of this type, and the guard catches errors.
        self.values.push(value.map(|value| unsafe {
            match of_type.len {
                _ if of_type.by_value => value,
                -1 => {
                    let content = varlena::content(value);
                    context.run(|| varlena::new(content))
                }
                _ => context.run(|| protect(|| of_type.copy(value))),
            }
        }));
    }
}
