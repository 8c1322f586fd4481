//! The table `hyperbit_catalog`, in which the sketches are kept.
//!
//! It is read and written as PostgreSQL's own catalogs are: with no privilege check, which callers
//! must make, and always at its latest committed state, whatever the isolation level.

use std::ptr::null_mut;

use hyperbit_core::Sketch;
use pgrx::pg_sys::{self, Datum, Oid, Relation};

use super::ColumnId;
use crate::error::{ERRCODE_UNDEFINED_OBJECT, Result, SqlError};
use crate::pg::relation::{self, Table};
use crate::pg::{self, FromDatum, IntoDatum, Tuple};

/// A row of the catalog, but for its sketch.
#[derive(Clone, Debug)]
pub struct Entry {
    pub column: ColumnId,
    pub analyzed_at: pg_sys::TimestampTz,
    pub rows: i64,
    /// The rows in which the column was not NULL.
    pub values: i64,
    /// The column's [`crate::hashing::family`].
    pub family: Vec<u8>,
    /// The table's [`super::freshness::Observation`] before the scan.
    pub storage: i64,
    pub changes: i64,
    /// The `n_distinct` option as we left it, and as it was before we first set it.
    pub option_set: f64,
    pub option_before: f64,
}

/// A row's sketch, which is fetched only if it is read.
#[derive(Clone, Copy)]
pub struct LazySketch<'a>(&'a Datum);

impl LazySketch<'_> {
    pub fn datum(self) -> Datum {
        *self.0
    }

    pub fn decode(self) -> Result<Sketch> {
        // SAFETY: the column is a sketch, and the scan still holds its row.
        Ok(Sketch::from_bytes(unsafe { <&[u8]>::from_datum(*self.0) })?)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Catalog {
    /// The extension's schema.
    pub schema: Oid,
    pub table: Oid,
    index: Oid,
}

impl Catalog {
    /// The catalog, if the extension is installed in this database.
    pub fn find() -> Option<Self> {
        let mut schema = None;
        // SAFETY: the index is on `pg_extension`'s OID, and its rows are of that struct.
        unsafe {
            let extension = pg_sys::get_extension_oid(c"hyperbit".as_ptr(), true);
            let (table, index) = (pg_sys::ExtensionRelationId, pg_sys::ExtensionOidIndexId.into());
            scan(table, index, Some(extension), pg_sys::AccessShareLock, |_, row| {
                schema = Some(
                    (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_extension>(row))
                        .extnamespace,
                );
            });
        }
        let schema = schema?;
        let table = relation::lookup(schema, c"hyperbit_catalog")?;
        Some(Self { schema, table, index: relation::lookup(schema, c"hyperbit_catalog_pkey")? })
    }

    pub fn require() -> Result<Self> {
        Self::find().ok_or_else(|| {
            SqlError::new(ERRCODE_UNDEFINED_OBJECT, "extension \"hyperbit\" is not installed")
        })
    }

    /// Visits the entries of one table or of all, in order of table and column.
    pub fn for_each(self, table: Option<Oid>, mut visit: impl FnMut(Entry, LazySketch<'_>)) {
        // SAFETY: the rows are the catalog's.
        unsafe {
            scan(self.table, self.index, table, pg_sys::AccessShareLock, |catalog, row| {
                let (entry, sketch) = read(catalog, row);
                visit(entry, LazySketch(&sketch));
            });
        }
    }

    pub fn entries(self, table: Oid) -> Vec<Entry> {
        let mut entries = Vec::new();
        self.for_each(Some(table), |entry, _| entries.push(entry));
        entries
    }

    pub fn load(self, column: ColumnId) -> Result<Option<(Entry, Sketch)>> {
        let mut found = None;
        self.for_each(Some(column.table), |entry, sketch| {
            if entry.column == column {
                found = Some(sketch.decode().map(|sketch| (entry, sketch)));
            }
        });
        found.transpose()
    }

    /// Adds an entry, in place of any for its column. Unless callers take turns, by
    /// [`super::STATISTICS_LOCK`], the later of two fails on the primary key.
    pub fn store(self, entry: &Entry, sketch: &[u8]) {
        self.delete(Some(entry.column.table), |old| old.column == entry.column);
        let columns = [
            entry.column.table.into_datum(),
            entry.column.number.into_datum(),
            entry.column.inherited.into_datum(),
            entry.analyzed_at.into_datum(),
            entry.rows.into_datum(),
            entry.values.into_datum(),
            entry.family.as_slice().into_datum(),
            entry.storage.into_datum(),
            entry.changes.into_datum(),
            entry.option_set.into_datum(),
            entry.option_before.into_datum(),
            sketch.into_datum(),
        ];
        // SAFETY: those are the catalog's columns.
        unsafe {
            let catalog = pg_sys::table_open(self.table, pg_sys::RowExclusiveLock as i32);
            let row = pg::form_tuple((*catalog).rd_att, &columns);
            pg_sys::CatalogTupleInsert(catalog, row);
            pg_sys::heap_freetuple(row);
            pg_sys::table_close(catalog, pg_sys::NoLock as i32);
            pg_sys::CommandCounterIncrement();
        }
    }

    /// Removes entries, and tells every backend's cache and cached plans about `table`.
    pub fn delete(self, table: Option<Oid>, mut is_doomed: impl FnMut(&Entry) -> bool) {
        // SAFETY: the rows are the catalog's, and each is deleted by its own address.
        unsafe {
            scan(self.table, self.index, table, pg_sys::RowExclusiveLock, |catalog, row| {
                if is_doomed(&read(catalog, row).0) {
                    // If the row is contended, someone else is removing it.
                    let (command, wait, failure) =
                        (pg_sys::GetCurrentCommandId(true), false, &mut Default::default());
                    pg_sys::heap_delete(
                        catalog,
                        &raw mut (*row).t_self,
                        command,
                        null_mut(),
                        wait,
                        failure,
                        false,
                    );
                }
            });
            if let Some(table) = table {
                pg_sys::CacheInvalidateRelcacheByRelid(table);
            }
            pg_sys::CommandCounterIncrement();
        }
    }

    /// Removes the entries of dropped tables and columns, which nothing reads in the meantime.
    pub fn delete_orphans(self) {
        self.delete(None, |entry| {
            Table::get(entry.column.table)
                .and_then(|table| table.column(entry.column.number))
                .is_none()
        });
    }
}

unsafe fn read(catalog: Relation, row: pg_sys::HeapTuple) -> (Entry, Datum) {
    // SAFETY: the caller passes a row of the catalog, whose columns have these types.
    let row = unsafe { Tuple::new(row, (*catalog).rd_att) };
    let entry = Entry {
        column: ColumnId { table: row.get(0), number: row.get(1), inherited: row.get(2) },
        analyzed_at: row.get(3),
        rows: row.get(4),
        values: row.get(5),
        family: row.get::<&[u8]>(6).to_vec(),
        storage: row.get(7),
        changes: row.get(8),
        option_set: row.get(9),
        option_before: row.get(10),
    };
    (entry, row.get(11))
}

/// Visits a table's rows through an index: all of them, or those whose first column is `key`.
///
/// # Safety
/// The index must be the table's, and the first column of both an OID.
unsafe fn scan(
    table: Oid,
    index: Oid,
    key: Option<Oid>,
    lock: u32,
    mut visit: impl FnMut(Relation, pg_sys::HeapTuple),
) {
    let mut keys = pg_sys::ScanKeyData::default();
    let (equal, function) = (pg_sys::BTEqualStrategyNumber as u16, pg_sys::F_OIDEQ.into());
    // SAFETY: the table is open for as long as the scan. After an error the transaction cleans up.
    unsafe {
        pg_sys::ScanKeyInit(&mut keys, 1, equal, function, key.unwrap_or_default().into());
        let relation = pg_sys::table_open(table, lock as i32);
        let scan = pg_sys::systable_beginscan(
            relation,
            index,
            true,
            null_mut(),
            key.is_some().into(),
            &mut keys,
        );
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            pg::check_for_interrupts();
            visit(relation, row);
        }
        pg_sys::systable_endscan(scan);
        // A writer keeps its lock until its transaction ends.
        let release = if lock == pg_sys::AccessShareLock { lock } else { pg_sys::NoLock };
        pg_sys::table_close(relation, release as i32);
    }
}
