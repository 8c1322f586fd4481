//! Tables that are read and written as PostgreSQL's own catalogs are: with no privilege check,
//! which callers must make, and at their latest committed state, whatever the isolation level.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, HeapTuple, Oid, Relation};

use super::{Array, Tuple, form_tuple, lock, relation};

/// An extension that is installed in this database.
#[derive(Clone, Copy, Debug)]
pub struct Extension {
    oid: Oid,
    pub schema: Oid,
}

impl Extension {
    pub fn find(name: &CStr) -> Option<Self> {
        // SAFETY: the name is terminated.
        let oid = unsafe { pg!(get_extension_oid(name.as_ptr(), true)) };
        let mut found = None;
        Store { table: pg_sys::ExtensionRelationId }.for_each(Some(oid), |row| {
            let schema = row.get(pg_sys::Anum_pg_extension_extnamespace as usize - 1);
            found = Some(Self { oid, schema });
        });
        found
    }

    /// One of the extension's tables. Another of that name, which anyone may have made, won't do.
    pub fn store(self, schema: Oid, name: &CStr) -> Option<Store> {
        let table = relation::lookup(schema, name)?;
        // SAFETY: any object may be asked about.
        let owner = unsafe { pg!(getExtensionOfObject(pg_sys::RelationRelationId, table)) };
        (owner == self.oid).then_some(Store { table })
    }
}

/// A table of ours, whose columns have the types that its users read and write. To be searched by
/// key, it must have a primary key that begins with its first column, an OID.
///
/// The table may be reindexed or dropped whenever it isn't locked, so its index is looked up for each
/// search, and a table that has gone has no rows.
#[derive(Clone, Copy, Debug)]
pub struct Store {
    pub table: Oid,
}

/// A function that tests for equality, and the value that a column must have.
type Equal = (u32, Datum);

fn by_oid(key: Option<Oid>) -> Option<Equal> {
    key.map(|key| (pg_sys::F_OIDEQ, key.into()))
}

impl Store {
    /// Does `work`, unless reading the table would mean waiting for a lock.
    pub fn if_readable<R>(self, work: impl FnOnce() -> R) -> Option<R> {
        let _locks = lock::for_reading(self.table)?;
        Some(work())
    }

    /// Visits all the rows, or those whose first column is `key`.
    pub fn for_each(self, key: Option<Oid>, mut visit: impl FnMut(&Tuple<'_>)) {
        self.scan(by_oid(key).as_slice(), pg_sys::AccessShareLock, |_, _, row| visit(row));
    }

    /// Visits the rows whose first three columns, an OID, a smallint and an array of those, are these.
    pub fn for_each_in(
        self,
        (key, second, third): (Oid, i16, &[i16]),
        mut visit: impl FnMut(&Tuple<'_>),
    ) {
        let third = Array::of(pg_sys::INT2OID, third.iter().copied());
        let keys = [
            (pg_sys::F_OIDEQ, key.into()),
            (pg_sys::F_INT2EQ, second.into()),
            (pg_sys::F_ARRAY_EQ, third),
        ];
        self.scan(&keys, pg_sys::AccessShareLock, |_, _, row| visit(row));
    }

    pub fn rows<T>(self, key: Option<Oid>, mut read: impl FnMut(&Tuple<'_>) -> T) -> Vec<T> {
        let mut rows = Vec::new();
        self.for_each(key, |row| rows.push(read(row)));
        rows
    }

    /// Unless writers of one key take turns, the later of two fails on the primary key.
    pub fn insert(self, columns: &[Option<Datum>]) {
        // SAFETY: the columns are the table's. A writer keeps its lock until its transaction ends.
        unsafe {
            let table = pg!(table_open(self.table, pg_sys::RowExclusiveLock as i32));
            let row = form_tuple((*table).rd_att, columns);
            pg!(CatalogTupleInsert(table, row));
            pg!(heap_freetuple(row));
            pg!(table_close(table, pg_sys::NoLock as i32));
            pg!(CommandCounterIncrement());
        }
    }

    /// Deletes rows. One that is contended is left to whoever else is deleting it.
    pub fn delete(self, key: Option<Oid>, mut is_doomed: impl FnMut(&Tuple<'_>) -> bool) {
        self.scan(by_oid(key).as_slice(), pg_sys::RowExclusiveLock, |table, tuple, row| {
            if is_doomed(row) {
                let (wait, failure) = (false, &mut Default::default());
                // SAFETY: the row is deleted by its own address.
                unsafe {
                    let (address, command) =
                        (&raw mut (*tuple).t_self, pg!(GetCurrentCommandId(true)));
                    pg!(heap_delete(table, address, command, null_mut(), wait, failure, false));
                }
            }
        });
        // SAFETY: a transaction is in progress.
        unsafe { pg!(CommandCounterIncrement()) };
    }

    fn scan(
        self,
        equal_to: &[Equal],
        lock: u32,
        mut visit: impl FnMut(Relation, HeapTuple, &Tuple<'_>),
    ) {
        let mut keys = vec![pg_sys::ScanKeyData::default(); equal_to.len()];
        let equal = pg_sys::BTEqualStrategyNumber as u16;
        // SAFETY: the table is open for as long as the scan. After an error the transaction cleans up.
        unsafe {
            for ((key, &(function, value)), column) in keys.iter_mut().zip(equal_to).zip(1..) {
                pg!(ScanKeyInit(key, column, equal, function.into(), value));
            }
            let table = pg!(try_table_open(self.table, lock as i32));
            if table.is_null() {
                return;
            }
            // Listing the indexes is what finds the primary key.
            pg!(list_free(pg!(RelationGetIndexList(table))));
            let index = (*table).rd_pkindex;
            let scan = pg!(systable_beginscan(
                table,
                index,
                index != Oid::INVALID,
                super::transaction::unrecorded_snapshot().unwrap_or(null_mut()),
                keys.len() as i32,
                keys.as_mut_ptr(),
            ));
            while let Some(tuple) = pg!(systable_getnext(scan)).as_mut() {
                super::check_for_interrupts();
                visit(table, tuple, &Tuple::new(tuple, (*table).rd_att));
            }
            pg!(systable_endscan(scan));
            let release = if lock == pg_sys::AccessShareLock { lock } else { pg_sys::NoLock };
            pg!(table_close(table, release as i32));
        }
    }
}

/// Replaces columns, given by number, in the row of a system catalog that a cache search has found,
/// and releases the row. `edit` is not called if the search found none.
///
/// # Safety
/// `found` must be the result of a search in a cache of `catalog`, and `edit` must read and give
/// values of its columns' types.
pub(super) unsafe fn update_catalog(
    catalog: Oid,
    found: HeapTuple,
    edit: impl FnOnce(&Tuple<'_>) -> Vec<(u32, Option<Datum>)>,
) {
    if found.is_null() {
        return;
    }
    // SAFETY: the caller vouches for the row, which is pinned until it is released.
    unsafe {
        let table = pg!(table_open(catalog, pg_sys::RowExclusiveLock as i32));
        let row = Tuple::new(found, (*table).rd_att);
        let changes = edit(&row);
        if !changes.is_empty() {
            let len = (*(*table).rd_att).natts as usize;
            let mut columns: Vec<_> = (0..len).map(|index| row.nullable(index)).collect();
            changes.into_iter().for_each(|(number, value)| columns[number as usize - 1] = value);
            let mut address = (*found).t_self;
            pg!(CatalogTupleUpdate(table, &mut address, form_tuple((*table).rd_att, &columns)));
        }
        pg!(ReleaseSysCache(found));
        pg!(table_close(table, pg_sys::NoLock as i32));
        pg!(CommandCounterIncrement());
    }
}
