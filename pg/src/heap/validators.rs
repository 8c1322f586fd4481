//! Checking that some bytes are a value of a type.
//!
//! A type's functions trust the lengths and offsets inside its values, so bytes from anywhere but
//! PostgreSQL must be checked before they become a datum. A type that is not listed here can't be checked.

use pgrx::pg_sys;

use crate::Type;
use crate::backend::text;
use crate::catalog::{TypeKind, is_built_in};

/// Returns the function that validates a type's bytes, which exclude any varlena header. The caller must check the
/// length of a fixed-length value.
pub(super) fn validator(of_type: Type) -> Option<fn(&[u8]) -> bool> {
    Some(match of_type.oid() {
        _ if !matches!(of_type.kind(), TypeKind::Scalar | TypeKind::Enum) => return None,
        _ if of_type.is_by_value() => |_| true,
        pg_sys::BYTEAOID => |_| true,
        pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID => text::is_valid,
        pg_sys::NAMEOID => |name| name.ends_with(&[0]) && is_name(name),
        pg_sys::NUMERICOID => is_numeric,
        pg_sys::INETOID | pg_sys::CIDROID => is_address,
        pg_sys::BITOID | pg_sys::VARBITOID => is_bit_string,
        oid if is_built_in(oid) && of_type.fixed_size().is_some() => |_| true,
        _ if of_type.is_stored_as_text() => text::is_valid,
        _ => return None,
    })
}

fn is_name(padded: &[u8]) -> bool {
    padded.split(|&byte| byte == 0).next().is_some_and(text::is_valid)
}

/// Whether `bytes` is a `numeric`: a header of one 16-bit word, or two if its top bit is clear, and then digits in
/// base 10,000.
fn is_numeric(bytes: &[u8]) -> bool {
    let (words @ [first, ..], []) = bytes.as_chunks() else { return false };
    let header = if u16::from_ne_bytes(*first) & 0x8000 == 0 { 2 } else { 1 };
    let digits = words.get(header..);
    digits.is_some_and(|digits| digits.iter().all(|&digit| u16::from_ne_bytes(digit) < 10_000))
}

/// Whether `bytes` is an `inet_struct`: a family (2 for IPv4 and 3 for IPv6), the netmask's bits, and the address.
fn is_address(bytes: &[u8]) -> bool {
    matches!((bytes, bytes.len()), ([2, 0..=32, ..], 6) | ([3, 0..=128, ..], 18))
}

/// Whether `bytes` is a `VarBit`: the number of bits, and then the bytes that hold them.
fn is_bit_string(bytes: &[u8]) -> bool {
    let Some((bits, rest)) = bytes.split_first_chunk() else { return false };
    usize::try_from(i32::from_ne_bytes(*bits)).is_ok_and(|bits| bits.div_ceil(8) == rest.len())
}
