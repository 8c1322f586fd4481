//! Conversions between datums and Rust values.

use std::ffi::CStr;

use pgrx::pg_sys::{Datum, Oid};

use super::{text, varlena};

pub trait FromDatum<'a> {
    /// # Safety
    /// `datum` must be a value of the matching SQL type, not NULL, that lives for `'a`.
    unsafe fn from_datum(datum: Datum) -> Self;
}

pub trait IntoDatum {
    /// The datum, in the current memory context, or `None` for NULL.
    fn into_datum(self) -> Option<Datum>;
}

macro_rules! by_value {
    ($($type:ty: $from:expr, $into:expr;)*) => {$(
        impl FromDatum<'_> for $type {
            #[inline]
            unsafe fn from_datum(datum: Datum) -> Self {
                $from(datum.value())
            }
        }

        impl IntoDatum for $type {
            #[inline]
            fn into_datum(self) -> Option<Datum> {
                Some(Datum::from($into(self)))
            }
        }
    )*};
}

const _: () = assert!(size_of::<Datum>() == 8, "bigint and float8 must be passed by value");

by_value! {
    bool: |word| word != 0, usize::from;
    i16: |word| word as i16, |value| value as usize;
    i32: |word| word as i32, |value| value as usize;
    i64: |word| word as i64, |value| value as usize;
    f64: |word| f64::from_bits(word as u64), f64::to_bits;
    Oid: |word| Oid::from(word as u32), Oid::to_u32;
}

/// A value of any type, left as it is.
impl FromDatum<'_> for Datum {
    #[inline]
    unsafe fn from_datum(datum: Datum) -> Self {
        datum
    }
}

impl IntoDatum for Datum {
    #[inline]
    fn into_datum(self) -> Option<Datum> {
        Some(self)
    }
}

/// The content of a `bytea`, a `sketch` or a `text`.
impl<'a> FromDatum<'a> for &'a [u8] {
    #[inline]
    unsafe fn from_datum(datum: Datum) -> Self {
        // SAFETY: the caller passes a live varlena.
        unsafe { varlena::content(datum) }
    }
}

impl IntoDatum for &[u8] {
    fn into_datum(self) -> Option<Datum> {
        Some(varlena::new(self))
    }
}

impl IntoDatum for Vec<u8> {
    fn into_datum(self) -> Option<Datum> {
        self.as_slice().into_datum()
    }
}

/// A `cstring` or a `name`.
impl<'a> FromDatum<'a> for &'a CStr {
    unsafe fn from_datum(datum: Datum) -> Self {
        // SAFETY: the caller passes a live, terminated string.
        unsafe { CStr::from_ptr(datum.cast_mut_ptr()) }
    }
}

/// A `text`, for comparing with keywords and for messages.
impl FromDatum<'_> for String {
    unsafe fn from_datum(datum: Datum) -> Self {
        // SAFETY: the caller passes a live varlena.
        text::display(unsafe { varlena::content(datum) })
    }
}

/// A count as a `bigint`, which it exceeds only if a sketch is saturated.
impl IntoDatum for u64 {
    fn into_datum(self) -> Option<Datum> {
        i64::try_from(self).unwrap_or(i64::MAX).into_datum()
    }
}

/// `void`, or the result of a function that returned a set.
impl IntoDatum for () {
    fn into_datum(self) -> Option<Datum> {
        Some(Datum::null())
    }
}

impl<T: IntoDatum> IntoDatum for Option<T> {
    #[inline]
    fn into_datum(self) -> Option<Datum> {
        self?.into_datum()
    }
}
