//! A table's indexes.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::{CatalogTable, SysCacheTuple, Table};

/// A row of `pg_index`.
#[derive(Clone)]
pub struct Index {
    pub oid: Oid,
    pub table: Oid,
    /// The attribute number of each key column, or 0 for an expression.
    pub columns: Vec<i16>,
    /// The OID of the access method.
    pub method: Oid,
    pub is_valid: bool,
    pub is_partial: bool,
    /// Whether the index is unique or belongs to an exclusion constraint, and so can refuse a row.
    pub is_constraining: bool,
}

impl Index {
    pub fn get(oid: Oid) -> Option<Self> {
        let method = SysCacheTuple::<pg_sys::FormData_pg_class>::find(oid)?.relam;
        let row = SysCacheTuple::<pg_sys::FormData_pg_index>::find(oid)?;
        // SAFETY: the tuple is pinned, and `indkey` has an element for each of the index's columns.
        let (columns, is_partial) = unsafe {
            let is_whole =
                pg!(heap_attisnull(row.raw(), pg_sys::Anum_pg_index_indpred as i32, null_mut()));
            (row.indkey.values.as_slice(row.indnkeyatts as usize).to_vec(), !is_whole)
        };
        let (table, is_valid) = (row.indrelid, row.indisvalid);
        let is_constraining = row.indisunique || row.indisexclusion;
        Some(Self { oid, table, columns, method, is_valid, is_partial, is_constraining })
    }

    pub fn is_btree(&self) -> bool {
        self.method == pg_sys::BTREE_AM_OID
    }
}

impl Table {
    /// Returns the table's indexes from `pg_index`, without locking the table.
    pub fn indexes(&self) -> Vec<Index> {
        let mut oids = Vec::new();
        CatalogTable::of_catalog(pg_sys::IndexRelationId).search(
            &[("indrelid", &self.oid)],
            |row| {
                oids.push(row.get("indexrelid"));
                true
            },
        );
        oids.into_iter().filter_map(Index::get).collect()
    }
}
