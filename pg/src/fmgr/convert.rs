//! Conversions between SQL values and Rust values. A conversion to or from an unsuitable type panics.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, Datum, Oid};

use super::value::varlena;
use super::{Array, Value};
use crate::backend::{allocator, text};
use crate::catalog::{TypeKind, is_built_in};
use crate::{MemoryContext, Type};

/// A Rust type that can be read from a [`Value`].
pub trait FromValue<'a> {
    fn from_value(value: Value<'a>) -> Self;
}

/// A Rust value that can be handed to PostgreSQL. Only this crate can implement it, since PostgreSQL
/// takes the type and the lifetime of a datum on trust.
pub trait ToValue: ToDatum {}

impl<T: ToDatum + ?Sized> ToValue for T {}

/// The part of [`ToValue`] that other crates can't name.
pub trait ToDatum {
    /// Makes a datum of the `wanted` type in the current memory context, or returns `None` for NULL.
    fn to_datum(&self, wanted: Type) -> Option<Datum>;

    /// Likewise, but the datum may point into `self`, and so must not be used after the borrow has ended.
    fn to_borrowed_datum(&self, wanted: Type) -> Option<Datum> {
        self.to_datum(wanted)
    }
}

macro_rules! numbers {
    ($($type:ty: $from:expr, $into:expr;)*) => {$(
        impl FromValue<'_> for $type {
            #[inline(always)]
            fn from_value(value: Value<'_>) -> Self {
                $from(value.integer())
            }
        }

        impl ToDatum for $type {
            #[inline(always)]
            fn to_datum(&self, wanted: Type) -> Option<Datum> {
                assert!(wanted.fixed_size() == Some(size_of::<Self>()) && wanted.kind() == TypeKind::Scalar);
                assert!(wanted.is_by_value());
                Some(Datum::from($into(*self)))
            }
        }
    )*};
}

numbers! {
    bool: |word| word != 0, usize::from;
    i8: |word| word as i8, i64::from;
    i16: |word| word as i16, i64::from;
    i32: |word| word as i32, i64::from;
    i64: |word| word, i64::from;
    // A `u64` is a count. It is clamped to the range of `bigint`, beyond which it is of no use anyway.
    u64: |word| word as u64, |count| i64::try_from(count).unwrap_or(i64::MAX);
    f32: |word| f32::from_bits(word as u32), |float: f32| i64::from(float.to_bits() as i32);
    f64: |word| f64::from_bits(word as u64), f64::to_bits;
    Oid: |word| Oid::from(word as u32), Oid::to_u32;
}

impl<'a> FromValue<'a> for Value<'a> {
    #[inline(always)]
    fn from_value(value: Value<'a>) -> Self {
        value
    }
}

impl ToDatum for Value<'_> {
    #[inline]
    fn to_datum(&self, wanted: Type) -> Option<Datum> {
        assert_eq!(self.of_type(), wanted);
        // SAFETY: the caller keeps the current memory context for as long as it needs the datum.
        Some(self.copy(unsafe { MemoryContext::current() }).datum)
    }

    fn to_borrowed_datum(&self, wanted: Type) -> Option<Datum> {
        assert_eq!(self.of_type(), wanted);
        Some(self.datum)
    }
}

/// Reads the bytes of any pass-by-reference value. A `name` ends at its terminator.
impl<'a> FromValue<'a> for &'a [u8] {
    #[inline]
    fn from_value(value: Value<'a>) -> Self {
        match value.of_type().oid() {
            pg_sys::NAMEOID => {
                CStr::from_bytes_until_nul(value.bytes()).expect("a name ends").to_bytes()
            }
            _ => value.bytes(),
        }
    }
}

/// Makes a `bytea`, a `text`, a `name`, a `cstring`, or an extension's varlena type that checks its own bytes.
impl ToDatum for [u8] {
    fn to_datum(&self, wanted: Type) -> Option<Datum> {
        Some(match wanted.oid() {
            pg_sys::BYTEAOID | pg_sys::TEXTOID => varlena(self),
            pg_sys::CSTRINGOID => text::cstring(self).into(),
            // SAFETY: `namestrcpy` copies no more than a name holds.
            pg_sys::NAMEOID => unsafe {
                let name = MemoryContext::current().keep(pg_sys::NameData::default());
                pg!(namestrcpy(name, text::cstring(self)));
                std::ptr::from_mut(name).into()
            },
            other => {
                assert!(
                    !is_built_in(other) && wanted.is_varlena() && wanted.kind() == TypeKind::Scalar
                );
                varlena(self)
            }
        })
    }
}

impl FromValue<'_> for pg_sys::Interval {
    fn from_value(value: Value<'_>) -> Self {
        assert_eq!(value.of_type().oid(), pg_sys::INTERVALOID);
        // SAFETY: an interval is passed as a pointer to this struct.
        unsafe { *value.datum.cast_mut_ptr() }
    }
}

impl FromValue<'_> for Vec<u8> {
    fn from_value(value: Value<'_>) -> Self {
        let mut copy = Vec::new();
        allocator::append(&mut copy, value.get());
        copy
    }
}

impl FromValue<'_> for CString {
    fn from_value(value: Value<'_>) -> Self {
        text::to_owned(value.get())
    }
}

/// Reads only the start of a long text, as UTF-8, for comparing with keywords and for messages.
impl FromValue<'_> for String {
    fn from_value(value: Value<'_>) -> Self {
        text::display(value.get())
    }
}

/// Passes the text, which must be ASCII, to the wanted type's input function.
impl ToDatum for str {
    fn to_datum(&self, wanted: Type) -> Option<Datum> {
        assert!(self.is_ascii());
        let (mut input, mut ioparam) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: an input function checks its text, and gives a value of its type.
        Some(unsafe {
            pg!(getTypeInputInfo(wanted.oid(), &mut input, &mut ioparam));
            pg!(OidInputFunctionCall(input, text::cstring(self.as_bytes()), ioparam, -1))
        })
    }
}

macro_rules! as_another {
    ($($type:ty => $method:ident,)*) => {$(
        impl ToDatum for $type {
            fn to_datum(&self, wanted: Type) -> Option<Datum> {
                self.$method().to_datum(wanted)
            }
        }
    )*};
}

as_another! {
    Vec<u8> => as_slice,
    CStr => to_bytes,
    CString => to_bytes,
    String => as_str,
}

/// The elements of an SQL array. Reading flattens any dimensions, and both reading and writing leave out NULLs.
pub struct List<T>(pub Vec<T>);

impl<'a, T: FromValue<'a>> FromValue<'a> for List<T> {
    fn from_value(value: Value<'a>) -> Self {
        Self(allocator::collect(value.get::<Array>().elements().filter_map(|it| Some(it?.get()))))
    }
}

impl<T: ToDatum> ToDatum for List<T> {
    fn to_datum(&self, wanted: Type) -> Option<Datum> {
        let element = wanted.element().expect("the type is an array");
        let mut datums: Vec<_> = self.0.iter().filter_map(|it| it.to_datum(element)).collect();
        let (mut len, mut by_value, mut alignment) = (0, false, 0);
        // SAFETY: the datums are of the element type, whose length and alignment are passed with them.
        let array = unsafe {
            pg!(get_typlenbyvalalign(element.oid(), &mut len, &mut by_value, &mut alignment));
            let (start, count) = (datums.as_mut_ptr(), datums.len() as i32);
            pg!(construct_array(start, count, element.oid(), len.into(), by_value, alignment))
        };
        Some(array.into())
    }
}

/// Makes a `void`, the null pointer with which a trigger skips its row, or the dummy result of a function that has
/// returned a tuplestore.
impl ToDatum for () {
    fn to_datum(&self, wanted: Type) -> Option<Datum> {
        wanted.is_by_value().then_some(Datum::null())
    }
}

impl<T: ToDatum> ToDatum for Option<T> {
    fn to_borrowed_datum(&self, wanted: Type) -> Option<Datum> {
        self.as_ref()?.to_borrowed_datum(wanted)
    }

    #[inline(always)]
    fn to_datum(&self, wanted: Type) -> Option<Datum> {
        self.as_ref()?.to_datum(wanted)
    }
}

impl<T: ToDatum + ?Sized> ToDatum for &T {
    #[inline(always)]
    fn to_datum(&self, wanted: Type) -> Option<Datum> {
        (**self).to_datum(wanted)
    }
}
