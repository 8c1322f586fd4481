//! Removing what is kept of a table, from all the tables that have any of it.

use pg::Oid;
use pg::catalog::{ColumnId, Table};

use super::catalog::{Catalog, InternalTables, SketchEntry};
use super::keys::{self, SampleKey, is_hashable, resolve};
use super::samples::{self, SampleHeader};
use crate::statistics::freshness::members;

/// Removes what was kept of dropped tables and columns, which nothing reads in the meantime.
pub fn delete_orphans(catalog: Catalog) {
    catalog.sketches.delete(None, |row| {
        let ColumnId { table, attnum: number, .. } = SketchEntry::read(row).column;
        Table::get(table).and_then(|table| table.column(number)).is_none()
    });
    if let Some(internal) = catalog.internal {
        internal.expressions.delete(None, |row| Table::get(row.get("relid")).is_none());
        if let Some(computed) = internal.computed {
            computed.delete(None, |row| Table::get(row.get("relid")).is_none());
        }
        delete_orphan_keys(internal);
    }
}

/// Removes a table's keys and their samples. Its parents' samples hold its rows too, so those go as
/// well, until they are next refreshed.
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

/// Removes the keys of what has been dropped or given a type that can't be hashed, their samples, and
/// any sample that holds a dropped column.
fn delete_orphan_keys(internal: InternalTables) {
    let is_orphan =
        |key: &SampleKey| resolve(key).is_none_or(|(_, columns)| !columns.iter().all(is_hashable));
    internal.keys.delete(None, |row| is_orphan(&keys::read(row)));
    samples::delete(internal, None, |SampleHeader { key, columns, .. }| {
        is_orphan(key)
            || resolve(&SampleKey { table: key.table, columns: columns.clone() }).is_none()
    });
}
