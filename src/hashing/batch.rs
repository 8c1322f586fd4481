//! The native hashes of many rows at once, for the fused scan and for statistics.

use hyperbit_core::hash::Sequence;
use pg::catalog::Attribute;
use pg::heap::ColumnVector;
use pg::{MemoryContext, Oid};

use super::native::NativeHasher;
use crate::error::Result;

/// Hashes a batch of rows: the values of one column, or several columns together as a row or a key.
pub struct BatchHasher<'m> {
    fields: Vec<Field<'m>>,
    hashes: Vec<u64>,
    sequences: Vec<Sequence>,
    keys: Vec<Option<u64>>,
}

struct Field<'m> {
    collation: Oid,
    memory: MemoryContext<'m>,
    /// Resolved at the first batch, so a type that can't be hashed is an error only if there are rows.
    hasher: Option<NativeHasher<'m>>,
}

impl<'m> BatchHasher<'m> {
    /// Creates a hasher for columns with these collations. Each column must have the same type in every batch.
    pub fn new(collations: impl IntoIterator<Item = Oid>, memory: MemoryContext<'m>) -> Self {
        let field = |collation| Field { collation, memory, hasher: None };
        let fields = collations.into_iter().map(field).collect();
        Self { fields, hashes: Vec::new(), sequences: Vec::new(), keys: Vec::new() }
    }

    pub fn of_columns(columns: &[Attribute], memory: MemoryContext<'m>) -> Self {
        Self::new(columns.iter().map(|column| column.collation), memory)
    }

    /// Returns the hash of each value. The entry for a NULL is arbitrary.
    pub fn values(&mut self, column: ColumnVector<'_>) -> Result<&mut [u64]> {
        self.fields[0].hash(column, &mut self.hashes)?;
        Ok(&mut self.hashes)
    }

    /// Returns the hash that `ROW(…)` of the columns has in each of `len` rows.
    pub fn rows(&mut self, columns: &[ColumnVector<'_>], len: usize) -> Result<&mut [u64]> {
        self.sequences.clear();
        self.sequences.resize(len, Sequence::new());
        for (field, &column) in self.fields.iter_mut().zip(columns) {
            field.hash(column, &mut self.hashes)?;
            let parts = self.hashes.iter().zip(column.nulls());
            for (sequence, (&part, &is_null)) in self.sequences.iter_mut().zip(parts) {
                *sequence = if is_null { sequence.then_null() } else { sequence.then(part) };
            }
        }
        self.hashes.clear();
        self.hashes.extend(self.sequences.iter().map(|sequence| sequence.finish()));
        Ok(&mut self.hashes)
    }

    /// Returns the hash of each row's key, or `None` where any of the key's columns is NULL. A key of one
    /// column has the hash of its value.
    pub fn keys(&mut self, columns: &[ColumnVector<'_>]) -> Result<&[Option<u64>]> {
        self.keys.clear();
        for (index, (field, &column)) in self.fields.iter_mut().zip(columns).enumerate() {
            field.hash(column, &mut self.hashes)?;
            let parts = self.hashes.iter().zip(column.nulls());
            let parts = parts.map(|(&part, &is_null)| (!is_null).then_some(part));
            if index == 0 {
                self.keys.extend(parts);
                continue;
            }
            for (key, part) in self.keys.iter_mut().zip(parts) {
                *key = extend_key(*key, part);
            }
        }
        Ok(&self.keys)
    }
}

/// Returns the hash of a key with one more column, from the hashes of both. If either is NULL, so is the result.
pub fn extend_key(key: Option<u64>, part: Option<u64>) -> Option<u64> {
    Some(Sequence::new().then(key?).then(part?).finish())
}

impl Field<'_> {
    fn hash(&mut self, column: ColumnVector<'_>, hashes: &mut Vec<u64>) -> Result<()> {
        let hasher = match &mut self.hasher {
            Some(hasher) => hasher,
            unknown => unknown.insert(NativeHasher::resolve(
                column.of_type(),
                self.collation,
                self.memory,
            )?),
        };
        hashes.clear();
        hasher.hash_all(column, hashes)
    }
}
