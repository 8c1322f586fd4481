//! postgresql-hll's scheme, as its `hll_hash_any` has it: MurmurHash3 of a value's stored bytes,
//! whatever they mean.

use std::ffi::CStr;

use hyperbit_core::hash;
use pgrx::pg_sys::{self, Datum, Oid};

use super::Function;
use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};
use crate::pg::{Context, FromDatum, types, varlena};

pub(super) enum Hasher {
    /// An `hll_hashval`, which postgresql-hll has already hashed.
    Hashed,
    /// This many bytes of the datum itself.
    ByValue(usize),
    Varlena,
    CString,
    /// Other types of a fixed length go through their binary output function.
    Sent(Function),
}

impl Hasher {
    pub(super) fn resolve(type_oid: Oid, context: Context) -> Result<Self> {
        // Its bytes hold a number that each session gives out as it meets new kinds of row.
        if [pg_sys::RECORDOID, pg_sys::RECORDARRAYOID].contains(&type_oid) {
            let message = "postgresql-hll's hash of an anonymous row differs between sessions";
            let hint = "Cast the row to text, or use hyperbit_agg.";
            return Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message).hint(hint));
        }
        let (mut len, mut by_value) = (0, false);
        // SAFETY: it raises an error if there is no such type.
        unsafe { pg!(get_typlenbyval(type_oid, &mut len, &mut by_value)) };
        Ok(match len {
            8 if by_value && is_hash(type_oid) => Self::Hashed,
            _ if by_value => Self::ByValue(len as usize),
            -1 => Self::Varlena,
            -2 => Self::CString,
            _ => {
                let (mut send, mut is_varlena) = (Oid::INVALID, false);
                // SAFETY: it raises an error if the type has no such function.
                unsafe { pg!(getTypeBinaryOutputInfo(type_oid, &mut send, &mut is_varlena)) };
                Self::Sent(Function::new(send, context))
            }
        })
    }

    /// # Safety
    /// `value` must be a live value of the type that this was resolved for.
    #[inline(never)]
    pub(super) unsafe fn hash(&mut self, value: Datum) -> u64 {
        // SAFETY: each arm reads the datum as the types that lead to it are stored.
        unsafe {
            match self {
                Self::Hashed => value.value() as u64,
                Self::ByValue(len) => hash::murmur3(&value.value().to_le_bytes()[..*len]),
                Self::Varlena => hash::murmur3(varlena::content(value)),
                Self::CString => hash::murmur3(<&CStr>::from_datum(value).to_bytes()),
                Self::Sent(send) => {
                    hash::murmur3(varlena::content(pg!(SendFunctionCall(send.0, value)).into()))
                }
            }
        }
    }
}

fn is_hash(type_oid: Oid) -> bool {
    types::is_extension_type(type_oid, c"hll", c"hll_hashval")
}

/// Improves the native scheme's refusal of a type, if that is postgresql-hll's type for hashes.
pub(super) fn explain(refusal: SqlError, type_oid: Oid) -> SqlError {
    if !is_hash(type_oid) {
        return refusal;
    }
    refusal.hint("Pass the value itself, or use pghll_agg to go on with postgresql-hll's hashes.")
}
