//! postgresql-hll's hash scheme, as in its `hll_hash_any`: MurmurHash3 of a value's stored bytes, whatever they
//! mean.

use hyperbit_core::hash;
use pg::builtin::{RECORDARRAYOID, RECORDOID};
use pg::fmgr::SendFunction;
use pg::{MemoryContext, Type, Value};

use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};

pub(super) enum PghllHasher<'m> {
    /// An `hll_hashval`, which postgresql-hll has already hashed.
    Hashed,
    /// A type that is passed by value, of which this many bytes of the datum are hashed.
    ByValue(usize),
    /// A type of variable length, whose bytes are hashed.
    Bytes,
    /// Other types of a fixed length go through their binary output function.
    Sent(SendFunction<'m>),
}

impl<'m> PghllHasher<'m> {
    pub(super) fn resolve(of_type: Type, memory: MemoryContext<'m>) -> Result<Self> {
        // An anonymous row's bytes include its typmod, which each session assigns as it meets new row types.
        if [RECORDOID, RECORDARRAYOID].contains(&of_type.oid()) {
            let message = "postgresql-hll's hash of an anonymous row differs between sessions";
            let hint = "Cast the row to text, or use hyperbit_agg.";
            return Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message).hint(hint));
        }
        Ok(match of_type.fixed_size() {
            Some(8) if of_type.is_by_value() && is_hash(of_type) => Self::Hashed,
            Some(len) if of_type.is_by_value() => Self::ByValue(len),
            Some(_) => Self::Sent(SendFunction::of(of_type, memory)),
            None => Self::Bytes,
        })
    }

    pub(super) fn hash(&mut self, value: Value<'_>) -> u64 {
        match self {
            Self::Hashed => value.integer() as u64,
            Self::ByValue(len) => hash::murmur3(&value.integer().to_le_bytes()[..*len]),
            Self::Bytes => hash::murmur3(value.bytes()),
            Self::Sent(function) => hash::murmur3(function.send(value)),
        }
    }
}

fn is_hash(of_type: Type) -> bool {
    of_type.is_of_extension(c"hll", c"hll_hashval")
}

/// Adds a hint to the native scheme's error for a type that it can't hash, if the type is `hll_hashval`.
pub(super) fn add_hashval_hint(refusal: SqlError, of_type: Type) -> SqlError {
    if !is_hash(of_type) {
        return refusal;
    }
    refusal.hint("Pass the value itself, or use pghll_agg to go on with postgresql-hll's hashes.")
}
