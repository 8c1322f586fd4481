//! Text in the server's encoding, which need not be UTF-8.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::{self, pg_enc};

use super::allocator;

/// Whether the server's text needs no conversion to UTF-8. That includes SQL_ASCII, which declares no encoding
/// to convert from.
pub fn server_is_utf8() -> bool {
    // SAFETY: `GetDatabaseEncoding` only reads a global.
    let encoding = unsafe { pg!(GetDatabaseEncoding()) } as pg_enc::Type;
    matches!(encoding, pg_enc::PG_UTF8 | pg_enc::PG_SQL_ASCII)
}

/// Whether some bytes are text in the server's encoding, by `pg_verifymbstr`.
pub(crate) fn is_valid(text: &[u8]) -> bool {
    let Ok(len) = i32::try_from(text.len()) else { return false };
    // SAFETY: the function reads only `len` bytes, and is told not to raise an error.
    text.is_ascii() || unsafe { pg!(pg_verifymbstr(text.as_ptr().cast(), len, true)) }
}

/// Calls `visit` with `text` in UTF-8, converted by `pg_server_to_any` if need be.
pub fn with_utf8<R>(text: &[u8], visit: impl FnOnce(&[u8]) -> R) -> R {
    if text.is_ascii() || server_is_utf8() {
        return visit(text);
    }
    // SAFETY: the encodings differ, so the result is a new, terminated string.
    unsafe {
        let utf8 = pg_enc::PG_UTF8 as i32;
        let converted = pg!(pg_server_to_any(text.as_ptr().cast(), text.len() as i32, utf8));
        let result = visit(CStr::from_ptr(converted).to_bytes());
        pg!(pfree(converted.cast()));
        result
    }
}

/// Converts a name or a value to a string for use in a message, but not in SQL. It is cut off after 200 bytes.
pub fn display(text: &[u8]) -> String {
    display_at_most(text, 200)
}

/// Converts text as [`display`] does, but cuts it off after `limit` bytes.
pub(crate) fn display_at_most(text: &[u8], limit: usize) -> String {
    let (len, limit) = (text.len().min(2 * limit) as i32, limit as i32);
    // SAFETY: the function reads no more than `len` bytes, and returns how many make whole characters.
    let kept = unsafe { pg!(pg_mbcliplen(text.as_ptr().cast(), len, limit)) } as usize;
    let start = with_utf8(&text[..kept], |utf8| String::from_utf8_lossy(utf8).into_owned());
    if kept < text.len() { start + "..." } else { start }
}

/// Converts a message to a C string in the server's encoding, allocated in the current memory context.
pub(crate) fn to_server_encoding(message: &str) -> *mut c_char {
    let utf8 = cstring(message.as_bytes());
    if message.is_ascii() || server_is_utf8() {
        return utf8;
    }
    // SAFETY: `utf8` has the message's length. Its non-ASCII characters all came from the server's encoding.
    unsafe { pg!(pg_any_to_server(utf8, message.len() as i32, pg_enc::PG_UTF8 as i32)) }
}

/// Copies a C string to Rust's heap. Returns `None` for a null pointer.
///
/// # Safety
/// `text` must be null or a terminated string.
pub(crate) unsafe fn owned(text: *const c_char) -> Option<CString> {
    // SAFETY: the caller passes a terminated string.
    (!text.is_null()).then(|| to_owned(unsafe { CStr::from_ptr(text) }.to_bytes()))
}

/// Copies text of any length to Rust's heap, or raises an out-of-memory error.
pub(crate) fn to_owned(text: &[u8]) -> CString {
    let mut copy = Vec::new();
    allocator::append(&mut copy, text);
    CString::new(copy).expect("text has no zero byte")
}

pub(crate) fn of_name(name: &pg_sys::NameData) -> CString {
    // SAFETY: a `NameData` is always terminated.
    unsafe { CStr::from_ptr(name.data.as_ptr()) }.to_owned()
}

/// Copies text to a C string in the current memory context, with `pnstrdup`.
pub(crate) fn cstring(text: &[u8]) -> *mut c_char {
    // SAFETY: `pnstrdup` reads no more than the length given.
    unsafe { pg!(pnstrdup(text.as_ptr().cast(), text.len())) }
}

/// Converts a message to the server's encoding, for use as a value.
pub fn to_server(message: &str) -> CString {
    // SAFETY: the result of the conversion is a terminated string.
    unsafe { owned(to_server_encoding(message)) }.unwrap_or_default()
}
