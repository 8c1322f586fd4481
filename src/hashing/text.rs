//! Text types and enums, which hash as UTF-8 whatever the server's encoding.

use std::ffi::CStr;

use hyperbit_core::hash;
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::{FromDatum, text, varlena};

/// The hash of text in the server's encoding.
pub(super) fn hash_text(content: &[u8]) -> u64 {
    text::with_utf8(content, hash::bytes)
}

/// Whether only identical strings are equal under a collation, or under none.
pub fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: it raises an error if there is no such collation.
    collation == Oid::INVALID || unsafe { pg!(get_collation_isdeterministic(collation)) }
}

pub struct TextHasher {
    base: Oid,
    needs_conversion: bool,
    /// The collation, if different strings can be equal under it.
    nondeterministic: Option<Oid>,
}

impl TextHasher {
    pub(super) fn new(base: Oid, collation: Oid) -> Self {
        let nondeterministic = (!is_deterministic(collation)).then_some(collation);
        Self { base, needs_conversion: !text::server_is_utf8(), nondeterministic }
    }

    /// # Safety
    /// `value` must be a live value of the type `base`.
    pub(super) unsafe fn hash(&self, value: Datum) -> u64 {
        // SAFETY: names and literals are terminated strings, and the other types varlenas.
        let mut content = unsafe {
            match self.base {
                pg_sys::NAMEOID | pg_sys::UNKNOWNOID => <&CStr>::from_datum(value).to_bytes(),
                _ => varlena::content(value),
            }
        };
        while let (pg_sys::BPCHAROID, [unpadded @ .., b' ']) = (self.base, content) {
            content = unpadded;
        }
        match self.nondeterministic {
            Some(collation) => {
                let (function, seed) = (pg_sys::F_HASHTEXTEXTENDED.into(), Datum::from(0));
                // SAFETY: the function takes a text and a bigint, and returns a bigint.
                hash::integer(unsafe {
                    i64::from_datum(pg!(OidFunctionCall2Coll(
                        function,
                        collation,
                        varlena::new(content),
                        seed,
                    )))
                })
            }
            None if self.needs_conversion => hash_text(content),
            None => hash::bytes(content),
        }
    }
}

/// Hashes an enum's label, since its OIDs change in a restore, and remembers recent ones.
pub struct EnumHasher([(Oid, u64); 64]);

impl Default for EnumHasher {
    fn default() -> Self {
        Self([(Oid::INVALID, 0); 64])
    }
}

impl EnumHasher {
    pub(super) fn hash(&mut self, value: Oid) -> u64 {
        // Labels are mostly given even OIDs.
        let entry = &mut self.0[value.to_u32() as usize / 2 % 64];
        if entry.0 != value {
            // SAFETY: `enum_out` takes an enum's OID and returns a cstring.
            let label = unsafe {
                <&CStr>::from_datum(pg!(OidFunctionCall1Coll(
                    pg_sys::F_ENUM_OUT.into(),
                    Oid::INVALID,
                    value.into(),
                )))
            };
            *entry = (value, hash_text(label.to_bytes()));
        }
        entry.1
    }
}
