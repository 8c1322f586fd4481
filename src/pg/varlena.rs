//! Variable-length values, which arrive with short headers, compressed or out of line.

use pgrx::pg_sys::{self, Datum};
use pgrx::varlena::{set_varsize_4b, varatt_is_1b_e, varatt_is_4b_c, varlena_to_byte_slice};

/// The bytes after the header. If they have to be fetched or decompressed, the copy is made in the
/// current memory context.
///
/// # Safety
/// `datum` must be a varlena that, like that context, lives for `'a`.
#[inline]
pub unsafe fn content<'a>(datum: Datum) -> &'a [u8] {
    let mut value = datum.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: the caller passes a varlena, and it is plain by the time that it is sliced.
    unsafe {
        if varatt_is_1b_e(value) || varatt_is_4b_c(value) {
            value = pg_sys::pg_detoast_datum_packed(value);
        }
        varlena_to_byte_slice(value)
    }
}

/// The value as the C struct `T`, aligned and with a full header.
///
/// # Safety
/// `datum` must be a live varlena of that struct's type.
pub unsafe fn aligned<T>(datum: Datum) -> *mut T {
    // SAFETY: the caller passes a varlena.
    unsafe { pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast() }
}

/// A new value in the current memory context.
pub fn new(content: &[u8]) -> Datum {
    let size = pg_sys::VARHDRSZ + content.len();
    // SAFETY: `palloc` gives `size` bytes or raises an error, as it does for 1 GB or more.
    unsafe {
        let value = pg_sys::palloc(size).cast::<u8>();
        set_varsize_4b(value.cast(), size as i32);
        value.add(pg_sys::VARHDRSZ).copy_from_nonoverlapping(content.as_ptr(), content.len());
        Datum::from(value)
    }
}
