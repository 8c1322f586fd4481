//! The columns that a table's indexes keep unique.

use pgrx::pg_sys::Oid;

use super::{Relation, Table, is_deterministic};
use crate::backend::lock::Mode;

impl Table {
    /// The sets of columns of which no two of its rows have equal values, other than NULL. Equal is
    /// what `DISTINCT` takes it to be, and it holds even in the midst of a transaction.
    pub fn unique_keys(&self) -> Vec<Vec<i16>> {
        let indexes = self.open().indexes().into_iter();
        indexes.filter_map(|it| self.key_of(&Relation::open(it, Mode::Select)?)).collect()
    }

    /// Whether a column is NOT NULL, and that has been checked.
    pub fn is_never_null(&self, number: i16) -> bool {
        let (table, index) = (self.open(), number as usize - 1);
        let is_declared =
            table.descriptor().attributes().get(index).is_some_and(|it| it.attnotnull);
        // SAFETY: a descriptor has one of these for each attribute.
        #[cfg(feature = "pg18")]
        let is_declared = is_declared
            && unsafe {
                let compact = (&raw const (*table.descriptor().raw()).compact_attrs)
                    .cast::<pgrx::pg_sys::CompactAttribute>();
                (*compact.add(index)).attnullability as u8 == pgrx::pg_sys::ATTNULLABLE_VALID
            };
        is_declared
    }

    fn key_of(&self, index: &Relation) -> Option<Vec<i16>> {
        let index = index.raw();
        // SAFETY: an open index has a column, a family and a collation for each of its keys.
        unsafe {
            let definition = (*index).rd_index;
            let is_enforced =
                (*definition).indisunique && (*definition).indisvalid && (*definition).indimmediate;
            if !is_enforced || !pg!(RelationGetIndexPredicate(index)).is_null() {
                return None;
            }
            let numbers = (&raw const (*definition).indkey.values).cast::<i16>();
            let key = |i: usize| {
                let column = self.column(*numbers.add(i))?;
                let (family, collation): (Oid, Oid) =
                    (*(*index).rd_opfamily.add(i), *(*index).rd_indcollation.add(i));
                let is_as_strict = pg!(op_in_opfamily(column.of_type().equality()?, family))
                    && (collation == column.collation || is_deterministic(column.collation));
                is_as_strict.then_some(column.number)
            };
            (0..(*definition).indnkeyatts as usize).map(key).collect()
        }
    }
}
