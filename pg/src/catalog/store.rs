//! Tables that are read and written as PostgreSQL's own catalogs are: with no privilege check,
//! which callers must make, and at their latest committed state, whatever the isolation level.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, HeapTuple, Oid};

use super::{Index, Relation, Type, find_relation};
use crate::MemoryContext;
use crate::backend::lock::{self, LockMode};
use crate::backend::{check_for_interrupts, transaction};
use crate::fmgr::{Fields, Row, ToValue};
use crate::heap::Snapshot;

/// An extension that is installed in this database.
#[derive(Clone, Copy, Debug)]
pub struct Extension {
    oid: Oid,
    pub schema: Oid,
}

impl Extension {
    pub fn find(name: &CStr) -> Option<Self> {
        let mut found = None;
        CatalogTable::of_catalog(pg_sys::ExtensionRelationId).search(
            &[("extname", &name)],
            |row| {
                found = Some(Self { oid: row.get("oid"), schema: row.get("extnamespace") });
                false
            },
        );
        found
    }

    /// Finds a table that is a member of this extension. Any other table of that name is ignored, since anyone
    /// may have created it.
    pub fn member_table(self, schema: Oid, name: &CStr) -> Option<CatalogTable> {
        let table = find_relation(schema, name)?;
        // SAFETY: `getExtensionOfObject` accepts any object.
        let owner = unsafe { pg!(getExtensionOfObject(pg_sys::RelationRelationId, table)) };
        (owner == self.oid).then_some(CatalogTable(table))
    }
}

/// A system catalog, or an extension's table.
///
/// The table may be reindexed or dropped whenever it isn't locked. So its index is looked up for each scan, and
/// a dropped table is treated as empty.
#[derive(Clone, Copy, Debug)]
pub struct CatalogTable(Oid);

/// Which rows to visit.
enum RowFilter<'a> {
    /// The rows whose first column is this OID, or all rows for `None`.
    FirstColumn(Option<Oid>),
    /// The rows whose named columns equal these values.
    Matching(&'a Fields<'a>),
}

impl CatalogTable {
    pub(crate) fn of_catalog(oid: Oid) -> Self {
        Self(oid)
    }

    pub fn oid(self) -> Oid {
        self.0
    }

    /// Runs `work` with the table locked for reading. Returns `None` rather than wait for a lock.
    pub fn if_readable<R>(self, work: impl FnOnce() -> R) -> Option<R> {
        lock::if_readable(self.0, work)
    }

    /// Reads all the rows, or those whose first column is `key`, in the order of the primary key.
    pub fn rows<T>(self, key: Option<Oid>, read: impl FnMut(&Row<'_>) -> T) -> Vec<T> {
        self.rows_seen_by(None, key, read)
    }

    /// Likewise, but as a snapshot sees them, if one is given.
    pub fn rows_seen_by<T>(
        self,
        snapshot: Option<&Snapshot>,
        key: Option<Oid>,
        mut read: impl FnMut(&Row<'_>) -> T,
    ) -> Vec<T> {
        let mut rows = Vec::new();
        self.scan(RowFilter::FirstColumn(key), snapshot, LockMode::AccessShare, |_, _, row| {
            rows.push(read(row));
            true
        });
        rows
    }

    /// Calls `visit` for each row whose named columns equal the values in `columns`, until it returns false.
    pub fn search(self, columns: &Fields<'_>, mut visit: impl FnMut(&Row<'_>) -> bool) {
        self.scan(RowFilter::Matching(columns), None, LockMode::AccessShare, |_, _, row| {
            visit(row)
        });
    }

    /// Inserts a row with `CatalogTupleInsert`. Callers must lock out other writers of the same key, or the
    /// later insertion violates the primary key.
    pub fn insert(self, fields: &Fields<'_>) {
        let Some(table) = Relation::open(self.0, LockMode::RowExclusive) else { return };
        let row = table.descriptor().form_tuple(None, fields);
        // SAFETY: the tuple was formed with the table's descriptor.
        unsafe {
            pg!(CatalogTupleInsert(table.raw(), row));
            pg!(heap_freetuple(row));
            pg!(CommandCounterIncrement());
        }
    }

    /// Deletes with `heap_delete` the rows that the closure accepts, among all rows or those whose first column
    /// is `key`. It doesn't wait for a row that another transaction is deleting, but leaves the row to that
    /// transaction.
    pub fn delete(self, key: Option<Oid>, mut should_delete: impl FnMut(&Row<'_>) -> bool) {
        self.scan(
            RowFilter::FirstColumn(key),
            None,
            LockMode::RowExclusive,
            |table, tuple, row| {
                if should_delete(row) {
                    let (wait, failure) = (false, &mut Default::default());
                    // SAFETY: the TID is that of a tuple that the scan has just returned from this table.
                    unsafe {
                        let (tid, command) =
                            (&raw mut (*tuple).t_self, pg!(GetCurrentCommandId(true)));
                        pg!(heap_delete(
                            table.raw(),
                            tid,
                            command,
                            null_mut(),
                            wait,
                            failure,
                            false
                        ));
                    }
                }
                true
            },
        );
        // SAFETY: a transaction is in progress.
        unsafe { pg!(CommandCounterIncrement()) };
    }

    /// Scans the table with `systable_beginscan`, on the best index for the keys, until `visit` returns false.
    fn scan(
        self,
        filter: RowFilter<'_>,
        snapshot: Option<&Snapshot>,
        mode: LockMode,
        mut visit: impl FnMut(&Relation, HeapTuple, &Row<'_>) -> bool,
    ) {
        let Some(table) = Relation::open(self.0, mode) else { return };
        let columns = table.descriptor();
        let scan_key = |index: usize, value| {
            scan_key(index as i16 + 1, Type::of(columns.attributes()[index].atttypid), value)
        };
        let mut keys: Vec<_> = match filter {
            RowFilter::FirstColumn(key) => key.iter().map(|key| scan_key(0, key)).collect(),
            RowFilter::Matching(fields) => fields
                .iter()
                .map(|(name, value)| scan_key(columns.index_of(name), *value))
                .collect(),
        };
        let with_skipped = |index| Some((skipped_columns(index, &keys)?, index));
        let usable = table.indexes().into_iter().filter_map(with_skipped);
        let index = usable.min_by_key(|&(skipped, _)| skipped).map(|(_, index)| index);
        let snapshot = snapshot
            .map(|it| it.0)
            .or_else(transaction::snapshot_without_predicate_locks)
            .unwrap_or(null_mut());
        // SAFETY: the table stays open during the scan. After an error, the transaction's abort cleans up.
        unsafe {
            let (has_index, index, len) =
                (index.is_some(), index.unwrap_or_default(), keys.len() as i32);
            let scan = pg!(systable_beginscan(
                table.raw(),
                index,
                has_index,
                snapshot,
                len,
                keys.as_mut_ptr()
            ));
            while let Some(tuple) = pg!(systable_getnext(scan)).as_mut() {
                check_for_interrupts();
                let row = Row::new(tuple, columns.raw(), MemoryContext::current());
                if !visit(&table, tuple, &row) {
                    break;
                }
            }
            pg!(systable_endscan(scan));
        }
    }
}

/// Makes a scan key with `ScanKeyInit`, which tests that an attribute of type `of_type` equals `value`.
fn scan_key(attnum: i16, of_type: Type, value: &dyn ToValue) -> pg_sys::ScanKeyData {
    let value = value.to_datum(of_type).expect("a key is not NULL");
    let equality = of_type.equality().expect("a key has an equality");
    let (mut key, strategy) =
        (pg_sys::ScanKeyData::default(), pg_sys::BTEqualStrategyNumber as u16);
    // SAFETY: the function takes two values of the column's type.
    unsafe { pg!(ScanKeyInit(&mut key, attnum, strategy, pg!(get_opcode(equality)), value)) };
    key
}

/// Returns how many index columns without a scan key come before the last column that has one. If there are
/// any, a scan may read the whole index, but still fetches only the matching rows.
///
/// Returns `None` if the index is invalid or partial, or doesn't have the keys' columns in their order.
fn skipped_columns(index: Oid, keys: &[pg_sys::ScanKeyData]) -> Option<usize> {
    let columns = Index::get(index).filter(|it| it.is_valid && !it.is_partial)?.columns;
    let mut rest = columns.iter();
    keys.iter().map(|key| rest.position(|&column| column == key.sk_attno)).sum()
}
