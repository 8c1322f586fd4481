//! Text types and enums, which hash as UTF-8 whatever the server's encoding.

use hyperbit_core::hash;
use pg::backend::text;
use pg::builtin::BPCHAROID;
use pg::catalog::is_deterministic;
use pg::{Oid, Value, fmgr};

/// Converts text from the server's encoding to UTF-8, and returns its hash.
pub fn hash_text(content: &[u8]) -> u64 {
    text::with_utf8(content, hash::bytes)
}

/// Hashes the values of a text type under one collation, ignoring the padding of `char(n)`.
pub struct TextHasher {
    needs_conversion: bool,
    /// The collation, if different strings can be equal under it.
    nondeterministic: Option<Oid>,
}

impl TextHasher {
    pub fn new(collation: Oid) -> Self {
        let nondeterministic = (!is_deterministic(collation)).then_some(collation);
        Self { needs_conversion: !text::server_is_utf8(), nondeterministic }
    }

    pub fn hash(&self, value: Value<'_>) -> u64 {
        let mut content: &[u8] = value.get();
        while let (BPCHAROID, [unpadded @ .., b' ']) = (value.of_type().oid(), content) {
            content = unpadded;
        }
        match self.nondeterministic {
            Some(collation) => hash::integer(fmgr::hash_text(content, collation)),
            None if self.needs_conversion => hash_text(content),
            None => hash::bytes(content),
        }
    }
}

/// Hashes an enum's label, since its OIDs change in a restore. It caches the hashes of recent OIDs.
pub struct EnumHasher([(Oid, u64); 64]);

impl Default for EnumHasher {
    fn default() -> Self {
        Self([(Oid::INVALID, 0); 64])
    }
}

impl EnumHasher {
    pub fn hash(&mut self, value: Value<'_>) -> u64 {
        let oid: Oid = value.get();
        // `CREATE TYPE` gives labels even OIDs, so the lowest bit is dropped.
        let entry = &mut self.0[oid.to_u32() as usize / 2 % 64];
        if entry.0 != oid {
            *entry = (oid, hash_text(value.enum_label().to_bytes()));
        }
        entry.1
    }
}
