//! The native hashes of many rows at once, for the fused scan and for statistics.

use hyperbit_core::hash::Sequence;
use pg::catalog::Attribute;
use pg::heap::ColumnVector;
use pg::{MemoryContext, Oid};

use super::native::NativeHasher;
use crate::error::Result;

/// Hashes one column, or the rows or keys that several make.
pub struct BatchHasher<'m> {
    fields: Vec<Field<'m>>,
    hashes: Vec<u64>,
    sequences: Vec<Sequence>,
    keys: Vec<Option<u64>>,
}

struct Field<'m> {
    collation: Oid,
    memory: MemoryContext<'m>,
    /// It is resolved for the first rows, so a type that can't be hashed is an error only with rows.
    hasher: Option<NativeHasher<'m>>,
}

impl<'m> BatchHasher<'m> {
    /// A hasher of columns with these collations, each of which must keep its type.
    pub fn new(collations: impl IntoIterator<Item = Oid>, memory: MemoryContext<'m>) -> Self {
        let field = |collation| Field { collation, memory, hasher: None };
        let fields = collations.into_iter().map(field).collect();
        Self { fields, hashes: Vec::new(), sequences: Vec::new(), keys: Vec::new() }
    }

    pub fn of_columns(columns: &[Attribute], memory: MemoryContext<'m>) -> Self {
        Self::new(columns.iter().map(|column| column.collation), memory)
    }

    /// The hash of each value. That of a NULL means nothing.
    pub fn values(&mut self, column: ColumnVector<'_>) -> Result<&mut [u64]> {
        self.fields[0].hash(column, &mut self.hashes)?;
        Ok(&mut self.hashes)
    }

    /// The hash that `ROW(…)` of the columns has in each of `len` rows.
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

    /// The hash of each row's key, which is NULL if any of its columns is. A key of one column has the
    /// hash of its value.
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

/// The hash of a key that has one part more.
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
