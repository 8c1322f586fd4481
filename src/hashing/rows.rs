//! The native hashes of many values at once, for the fused scan.

use hyperbit_core::hash::{self, Sequence};
use pgrx::pg_sys::Oid;

use super::{Hasher, Simple};
use crate::error::Result;
use crate::pg::Context;
use crate::pg::executor::{Column, Type};

/// Hashes one column, or the rows that several make.
pub struct RowsHasher {
    fields: Vec<Field>,
    hashes: Vec<u64>,
    sequences: Vec<Sequence>,
}

struct Field {
    collation: Oid,
    context: Context,
    /// It is resolved for the first rows, so a type that can't be hashed is an error only with rows.
    /// All that it owns is in the context, which may be freed before this is dropped.
    hasher: Option<(Type, std::mem::ManuallyDrop<Hasher>)>,
}

impl RowsHasher {
    /// A hasher of columns with these collations. It must not be used after the current memory
    /// context ends.
    pub fn new(collations: Vec<Oid>) -> Self {
        let field = |collation| Field { collation, context: Context::current(), hasher: None };
        let fields = collations.into_iter().map(field).collect();
        Self { fields, hashes: Vec::new(), sequences: Vec::new() }
    }

    /// The hash of each value. That of a NULL means nothing.
    pub fn hash(&mut self, column: Column<'_>) -> Result<&mut [u64]> {
        self.fields[0].hash(column, &mut self.hashes)?;
        Ok(&mut self.hashes)
    }

    /// The hash that `ROW(…)` of the columns has in each of `len` rows.
    pub fn hash_rows(&mut self, columns: &[Column<'_>], len: usize) -> Result<&mut [u64]> {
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
}

impl Field {
    fn hash(&mut self, column: Column<'_>, hashes: &mut Vec<u64>) -> Result<()> {
        let of_type = column.of_type();
        let hasher = match &mut self.hasher {
            Some((known, hasher)) if *known == of_type => hasher,
            unknown => {
                let hasher = Hasher::resolve(of_type.oid(), self.collation, self.context)?;
                &mut unknown.insert((of_type, std::mem::ManuallyDrop::new(hasher))).1
            }
        };
        hashes.clear();
        match &mut **hasher {
            Hasher::Simple(Simple::Integer { .. }) => {
                hashes.extend(column.integers().map(|(value, _)| hash::integer(value)));
            }
            Hasher::Simple(Simple::Uuid) => {
                // A length that is known here spares the hash its tests of it.
                let uuids = column.bytes().map(|bytes| bytes?.first_chunk::<16>());
                hashes.extend(uuids.map(|uuid| uuid.map_or(0, |uuid| hash::bytes(uuid))));
            }
            Hasher::Simple(Simple::Bytes) => {
                hashes.extend(column.bytes().map(|bytes| bytes.map_or(0, hash::bytes)));
            }
            hasher => {
                for value in column.values() {
                    crate::pg::check_for_interrupts();
                    // SAFETY: a column's values are live, and of the type that was resolved.
                    hashes.push(value.map_or(Ok(0), |value| unsafe { hasher.hash(value) })?);
                }
            }
        }
        Ok(())
    }
}
