//! Variable-length values, which arrive with short headers, compressed or out of line.

use pgrx::pg_sys::{self, Datum};
use pgrx::varlena::{
    set_varsize_4b, varatt_is_1b, varatt_is_1b_e, varatt_is_4b_u, varlena_to_byte_slice,
    varsize_1b, varsize_4b,
};

/// The bytes after the header. If they have to be fetched or decompressed, the copy is made in the
/// current memory context.
///
/// # Safety
/// `datum` must be a varlena that, like that context, lives for `'a`.
#[inline]
pub unsafe fn content<'a>(datum: Datum) -> &'a [u8] {
    // SAFETY: the caller passes a varlena, and detoasting gives a plain one.
    unsafe {
        plain_content(datum).unwrap_or_else(|| {
            varlena_to_byte_slice(pg!(pg_detoast_datum_packed(datum.cast_mut_ptr())))
        })
    }
}

/// The bytes after the header, if they are there as they are.
///
/// # Safety
/// `datum` must be a varlena that lives for `'a`.
#[inline(always)]
pub unsafe fn plain_content<'a>(datum: Datum) -> Option<&'a [u8]> {
    let value = datum.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: the caller passes a varlena, whose header gives its form and its length.
    unsafe {
        let (header, size) = if varatt_is_1b(value) && !varatt_is_1b_e(value) {
            (1, varsize_1b(value))
        } else if varatt_is_4b_u(value) {
            (pg_sys::VARHDRSZ, varsize_4b(value))
        } else {
            return None;
        };
        Some(std::slice::from_raw_parts(value.cast::<u8>().add(header), size - header))
    }
}

/// The value as the C struct `T`, aligned and with a full header.
///
/// # Safety
/// `datum` must be a live varlena of that struct's type.
pub unsafe fn aligned<T>(datum: Datum) -> *mut T {
    // SAFETY: the caller passes a varlena.
    unsafe { pg!(pg_detoast_datum(datum.cast_mut_ptr())).cast() }
}

/// A new value in the current memory context.
pub fn new(content: &[u8]) -> Datum {
    let size = pg_sys::VARHDRSZ + content.len();
    // SAFETY: `palloc` gives `size` bytes or raises an error, as it does for 1 GB or more.
    unsafe {
        let value = pg!(palloc(size)).cast::<u8>();
        set_varsize_4b(value.cast(), size as i32);
        value.add(pg_sys::VARHDRSZ).copy_from_nonoverlapping(content.as_ptr(), content.len());
        Datum::from(value)
    }
}
