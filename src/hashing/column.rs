//! Hashing a column of a batch, for statistics.

use pgrx::pg_sys::Oid;

use super::Hasher;
use crate::error::Result;
use crate::pg::Context;
use crate::pg::batch::Values;

/// Hashes the values of one type. It lives in the memory context in which it was made.
pub struct ColumnHasher(Hasher);

impl ColumnHasher {
    pub fn new(type_oid: Oid, collation: Oid) -> Result<Self> {
        Hasher::resolve(type_oid, collation, Context::current()).map(Self)
    }

    /// Replaces `hashes` by those of the first `len` values, which must be of the hasher's type.
    pub fn hash(
        &mut self,
        values: &Values,
        len: usize,
        hashes: &mut Vec<Option<u64>>,
    ) -> Result<()> {
        hashes.clear();
        let values = (0..len).map(|row| values.get(row));
        // SAFETY: a batch holds live values of its columns' types.
        unsafe {
            if let Hasher::Simple(simple) = self.0 {
                hashes.extend(values.map(|value| value.map(|value| simple.hash(value))));
                return Ok(());
            }
            for value in values {
                hashes.push(value.map(|value| self.0.hash(value)).transpose()?);
            }
        }
        Ok(())
    }
}
