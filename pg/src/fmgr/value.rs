//! A datum that knows its type, so that it can be read safely.

use std::ffi::CStr;
use std::slice::from_raw_parts;

use pgrx::pg_sys::{self, Datum};
use pgrx::varlena::{varatt_is_1b, varatt_is_1b_e, varatt_is_4b_u, varsize_1b, varsize_4b};

use super::{FromValue, ToValue};
use crate::catalog::TypeKind;
use crate::{MemoryContext, Type};

const _: () = assert!(size_of::<Datum>() == 8, "bigint and float8 must be passed by value");

/// A datum that is not NULL, with its type. It lives for `'a`.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub(crate) datum: Datum,
    of_type: Type,
    /// The memory context for a detoasted copy, if one is needed.
    pub(crate) memory: MemoryContext<'a>,
}

impl<'a> Value<'a> {
    /// # Safety
    /// `datum` must be a value of `of_type` that lives for `'a`.
    #[inline(always)]
    pub(crate) unsafe fn new(datum: Datum, of_type: Type, memory: MemoryContext<'a>) -> Self {
        Self { datum, of_type, memory }
    }

    /// Converts a Rust value to `of_type`, in `memory`. Returns `None` for NULL.
    pub fn of(
        value: &(impl ToValue + ?Sized),
        of_type: Type,
        memory: MemoryContext<'a>,
    ) -> Option<Self> {
        Some(Self { datum: memory.run(|| value.to_datum(of_type))?, of_type, memory })
    }

    /// Makes a value of a pass-by-value type from its bits, as [`Self::integer`] returns them.
    pub fn of_integer(integer: i64, of_type: Type, memory: MemoryContext<'a>) -> Self {
        assert!(of_type.is_by_value() && of_type.kind() == TypeKind::Scalar);
        Self { datum: integer.into(), of_type, memory }
    }

    #[inline(always)]
    pub fn of_type(self) -> Type {
        self.of_type
    }

    #[inline(always)]
    pub fn get<T: FromValue<'a>>(self) -> T {
        T::from_value(self)
    }

    /// Returns the bits of a pass-by-value datum, sign-extended from its type's length.
    #[inline(always)]
    pub fn integer(self) -> i64 {
        assert!(self.of_type.is_by_value());
        let unused = (64 - 8 * i32::from(self.of_type.len)) as u32;
        (self.datum.value() as i64).wrapping_shl(unused).wrapping_shr(unused)
    }

    /// Returns the bytes of a pass-by-reference value, detoasted and without a varlena header or a terminator.
    #[inline(always)]
    pub fn bytes(self) -> &'a [u8] {
        match self.plain_bytes() {
            Some(bytes) => bytes,
            None => Self::detoast(self.datum, self.of_type, self.memory),
        }
    }

    /// Detoasts with `pg_detoast_datum_packed`. It takes a `Value`'s fields separately, so that its callers' loops
    /// can keep them in registers.
    #[cold]
    #[inline(never)]
    fn detoast(datum: Datum, of_type: Type, memory: MemoryContext<'a>) -> &'a [u8] {
        // SAFETY: only a varlena can be toasted, and the copy is made in a context that lasts for `'a`.
        let datum = memory.run(|| unsafe { pg!(pg_detoast_datum_packed(datum.cast_mut_ptr())) });
        Self { datum: datum.into(), of_type, memory }
            .plain_bytes()
            .expect("a fetched value is plain")
    }

    /// Returns [`Self::bytes`] without detoasting, or `None` if the value is compressed or out of line.
    #[inline(always)]
    pub fn plain_bytes(self) -> Option<&'a [u8]> {
        assert!(!self.of_type.is_by_value());
        let start = self.datum.cast_mut_ptr::<u8>();
        let header = start.cast::<pg_sys::varlena>();
        // SAFETY: each arm reads the datum as values with that `typlen` are stored.
        unsafe {
            let (skipped, size) = match self.of_type.len {
                -1 if varatt_is_1b(header) && !varatt_is_1b_e(header) => (1, varsize_1b(header)),
                -1 if varatt_is_4b_u(header) => (pg_sys::VARHDRSZ, varsize_4b(header)),
                -1 => return None,
                -2 => (0, CStr::from_ptr(start.cast()).count_bytes()),
                len => (0, len as usize),
            };
            Some(from_raw_parts(start.add(skipped), size - skipped))
        }
    }

    /// Returns the approximate size in bytes of the detoasted value, or 0 if it is passed by value.
    #[inline(always)]
    pub fn size(self) -> usize {
        #[cold]
        #[inline(never)]
        fn raw_size(datum: Datum) -> usize {
            // SAFETY: the datum is a varlena, since nothing else can be toasted.
            unsafe { pg!(toast_raw_datum_size(datum)) - pg_sys::VARHDRSZ }
        }
        if self.of_type.is_by_value() {
            return 0;
        }
        self.plain_bytes().map_or_else(|| raw_size(self.datum), <[u8]>::len)
    }

    /// Copies the value with `datumCopy`. It is not detoasted, so an out-of-line value stays out of line.
    #[inline(always)]
    pub fn copy<'m>(self, memory: MemoryContext<'m>) -> Value<'m> {
        bind!(
            fn datumCopy(value: Datum, by_value: bool, len: i32) -> Datum;
        );
        let datum = match self.of_type.is_by_value() {
            true => self.datum,
            false => {
                // SAFETY: the value is live, and stored as its type says.

                memory.run(|| unsafe { datumCopy(self.datum, false, self.of_type.len.into()) })
            }
        };
        Value { datum, of_type: self.of_type, memory }
    }

    /// Whether two values of one type have the same bytes.
    pub fn is_same_as(self, other: Value<'_>) -> bool {
        match self.of_type.is_by_value() {
            true => self.integer() == other.integer(),
            false => self.bytes() == other.bytes(),
        }
    }

    /// Returns a varlena as the C struct `T`, aligned and with a 4-byte header, using `pg_detoast_datum`.
    pub(crate) fn detoasted<T>(self) -> *mut T {
        assert!(self.of_type.is_varlena());
        // SAFETY: the value is a varlena, and any copy is made in a context that lasts for `'a`.
        self.memory.run(|| unsafe { pg!(pg_detoast_datum(self.datum.cast_mut_ptr())) }).cast()
    }
}

/// Makes a varlena that holds `content`, in the current memory context.
pub(crate) fn varlena(content: &[u8]) -> Datum {
    let size = pg_sys::VARHDRSZ + content.len();
    // SAFETY: `palloc` gives `size` bytes or raises an error, as it does for 1 GB or more.
    unsafe {
        let value = pg!(palloc(size)).cast::<u8>();
        pgrx::set_varsize_4b(value.cast(), size as i32);
        value.add(pg_sys::VARHDRSZ).copy_from_nonoverlapping(content.as_ptr(), content.len());
        Datum::from(value)
    }
}
