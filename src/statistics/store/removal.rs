//! Deleting a table's statistics from all the tables that hold them.

use pg::Oid;
use pg::catalog::{ColumnId, Table};

use super::catalog::{Catalog, InternalTables, SketchEntry};
use super::keys::{self, SampleKey, is_hashable, resolve};
use super::samples::{self, SampleHeader};
use crate::statistics::freshness::members;

/// Deletes the statistics of dropped tables and columns. Until then, readers ignore them.
pub fn delete_orphans(catalog: Catalog) {
    catalog.sketches.delete(None, |row| {
        let ColumnId { table, attnum, .. } = SketchEntry::read(row).column;
        Table::get(table).and_then(|table| table.column(attnum)).is_none()
    });
    if let Some(internal) = catalog.internal {
        internal.expressions.delete(None, |row| Table::get(row.get("relid")).is_none());
        if let Some(computed) = internal.computed {
            computed.delete(None, |row| Table::get(row.get("relid")).is_none());
        }
        delete_orphan_keys(internal);
    }
}

/// Deletes a table's keys and their samples. Its parents' samples hold its rows too, so they are deleted as
/// well. The parents keep their keys, and the next refresh samples them again.
pub fn forget_keys(internal: InternalTables, table: &Table) {
    let mut sampled = internal.keys.rows(None, |row| row.get::<Oid>("relid"));
    sampled.dedup();
    for holder in sampled.into_iter().filter_map(Table::get) {
        if members(&holder, true).iter().any(|member| member.oid == table.oid) {
            keys::lock(internal, holder.oid);
            internal.keys.delete(Some(holder.oid), |_| holder.oid == table.oid);
            samples::delete(internal, Some(holder.oid), |_| true);
            holder.invalidate();
        }
    }
    if let Some(computed) = internal.computed {
        computed.delete(Some(table.oid), |_| true);
    }
}

/// Deletes the keys whose table or columns have been dropped or can no longer be hashed, the samples of those
/// keys, and any sample that holds a dropped column.
fn delete_orphan_keys(internal: InternalTables) {
    let is_orphan =
        |key: &SampleKey| resolve(key).is_none_or(|(_, columns)| !columns.iter().all(is_hashable));
    internal.keys.delete(None, |row| is_orphan(&keys::read(row)));
    samples::delete(internal, None, |SampleHeader { key, columns, .. }| {
        is_orphan(key)
            || resolve(&SampleKey { table: key.table, columns: columns.clone() }).is_none()
    });
}
