//! Hashing a column of a batch, for statistics.

use hyperbit_core::hash::Sequence;
use pgrx::pg_sys::{self, Oid};

use super::{Hasher, family};
use crate::error::Result;
use crate::pg::Context;
use crate::pg::batch::Values;
use crate::pg::relation::Column;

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

/// Hashes a join key, which is NULL if any of its columns is.
pub struct KeyHasher {
    columns: Vec<ColumnHasher>,
    hashes: Vec<Option<u64>>,
    part: Vec<Option<u64>>,
}

impl KeyHasher {
    pub fn new(columns: &[Column]) -> Result<Self> {
        let columns = columns.iter().map(|it| ColumnHasher::new(it.type_oid, it.collation));
        Ok(Self { columns: columns.collect::<Result<_>>()?, hashes: Vec::new(), part: Vec::new() })
    }

    /// The hashes of the first `len` rows of the key's columns.
    pub fn hash(&mut self, columns: &[&Values], len: usize) -> Result<&[Option<u64>]> {
        self.columns[0].hash(columns[0], len, &mut self.hashes)?;
        for (hasher, values) in self.columns.iter_mut().zip(columns).skip(1) {
            hasher.hash(values, len, &mut self.part)?;
            for (hash, part) in self.hashes.iter_mut().zip(&self.part) {
                *hash = hash.zip(*part).map(|(a, b)| Sequence::new().then(a).then(b).finish());
            }
        }
        Ok(&self.hashes)
    }
}

/// Whether a column's values that are equal as this type, under this collation, have one hash.
pub fn compares_as_hashed(column: &Column, type_oid: Oid, collation: Oid) -> bool {
    // As char(n), a varchar loses trailing spaces that its hash has. An enum, an array or a range is
    // compared as a pseudo-type that stands for its own.
    // SAFETY: these raise an error if there is no such type.
    let (own, is_pseudo) = unsafe {
        (
            pg!(getBaseType(column.type_oid)),
            pg!(get_typtype(type_oid)) as u8 == pg_sys::TYPTYPE_PSEUDO,
        )
    };
    let type_oid = if is_pseudo { own } else { type_oid };
    (type_oid, collation) == (own, column.collation)
        || (type_oid != pg_sys::BPCHAROID || own == type_oid)
            && family(type_oid, collation) == family(own, column.collation)
}
