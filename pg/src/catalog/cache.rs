//! Tuples of the system catalogs, from the syscache.

use std::marker::PhantomData;
use std::ptr::NonNull;

use pgrx::pg_sys::{self, Datum, HeapTupleData, Oid, SysCacheIdentifier};

use super::Relation;
use crate::MemoryContext;
use crate::backend::lock::LockMode;
use crate::fmgr::{Fields, Row};

/// A catalog's `FormData` struct, with the catalog's OID and the syscache that holds its tuples.
pub(crate) trait CatalogForm {
    const CACHE: SysCacheIdentifier::Type;
    const CATALOG: u32;
    type Key;

    fn datums(key: Self::Key) -> [Datum; 3];
}

macro_rules! forms {
    ($($form:ty: $cache:ident in $catalog:literal by ($($part:ident: $type:ty),*);)*) => {$(
        #[allow(unused_parens)]
        impl CatalogForm for $form {
            const CACHE: SysCacheIdentifier::Type = SysCacheIdentifier::$cache;
            const CATALOG: u32 = $catalog;
            type Key = ($($type),*);

            fn datums(($($part),*): Self::Key) -> [Datum; 3] {
                let parts = [$(Datum::from($part)),*];
                std::array::from_fn(|index| parts.get(index).copied().unwrap_or(Datum::null()))
            }
        }
    )*};
}

forms! {
    pg_sys::FormData_pg_attribute: ATTNUM in 1249 by (table: Oid, attnum: i16);
    pg_sys::FormData_pg_class: RELOID in 1259 by (table: Oid);
    pg_sys::FormData_pg_index: INDEXRELID in 2610 by (index: Oid);
    pg_sys::FormData_pg_proc: PROCOID in 1255 by (function: Oid);
    pg_sys::FormData_pg_statistic: STATRELATTINH in 2619 by (table: Oid, attnum: i16, inherited: bool);
    pg_sys::FormData_pg_type: TYPEOID in 1247 by (of_type: Oid);
    PgAggregate: AGGFNOID in 2600 by (aggregate: Oid);
    PgPartitionedTable: PARTRELID in 3350 by (table: Oid);
    PgStatisticExt: STATEXTOID in 3381 by (object: Oid);
    PgStatisticExtData: STATEXTDATASTXOID in 3429 by (object: Oid, inherited: bool);
}

// pgrx lacks bindings for these catalogs in some releases. Each struct copies the leading fields of its
// `FormData` struct, as far as we read them.

#[repr(C)]
pub(crate) struct PgAggregate {
    aggfnoid: Oid,
    aggkind: u8,
    aggnumdirectargs: i16,
    pub aggtransfn: Oid,
    pub aggfinalfn: Oid,
    aggcombinefn: Oid,
    pub aggserialfn: Oid,
    aggdeserialfn: Oid,
    pub aggmtransfn: Oid,
    aggminvtransfn: Oid,
    pub aggmfinalfn: Oid,
}

#[repr(C)]
pub(super) struct PgPartitionedTable {
    partrelid: Oid,
    pub partstrat: u8,
}

pub(super) struct PgStatisticExt;
pub(super) struct PgStatisticExtData;

/// A syscache tuple, which stays pinned until this value is dropped.
pub(crate) struct SysCacheTuple<T>(NonNull<HeapTupleData>, PhantomData<T>);

impl<T: CatalogForm> SysCacheTuple<T> {
    /// Looks up a tuple with `SearchSysCache`.
    pub fn find(key: T::Key) -> Option<Self> {
        let [a, b, c] = T::datums(key);
        // SAFETY: `CatalogForm::datums` gives the keys that this syscache takes.
        let found = unsafe { pg!(SearchSysCache(T::CACHE as i32, a, b, c, Datum::null())) };
        Some(Self(NonNull::new(found)?, PhantomData))
    }

    pub fn raw(&self) -> pg_sys::HeapTuple {
        self.0.as_ptr()
    }

    /// Returns the tuple's TID, `t_self`.
    pub fn tid(&self) -> pg_sys::ItemPointerData {
        // SAFETY: the tuple is pinned.
        unsafe { self.0.as_ref() }.t_self
    }

    /// Calls `visit` with the tuple as a [`Row`], through which variable-length attributes can be read too.
    pub fn with_row<R>(&self, visit: impl FnOnce(&Row<'_>) -> R) -> R {
        let catalog = Relation::catalog(T::CATALOG.into(), LockMode::AccessShare);
        // SAFETY: the tuple matches the catalog's descriptor, and both outlast the call of `visit`.
        visit(&unsafe {
            Row::new(self.raw(), catalog.descriptor().raw(), MemoryContext::current())
        })
    }

    /// Changes some attributes with `CatalogTupleUpdate`, and increments the command counter.
    pub fn update(&self, fields: &Fields<'_>) {
        let catalog = Relation::catalog(T::CATALOG.into(), LockMode::RowExclusive);
        let new = self.with_row(|old| catalog.descriptor().form_tuple(Some(old), fields));
        // SAFETY: the new tuple was formed with the catalog's descriptor.
        unsafe {
            pg!(CatalogTupleUpdate(catalog.raw(), &mut self.tid(), new));
            pg!(CommandCounterIncrement());
        }
    }
}

impl<T> std::ops::Deref for SysCacheTuple<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the tuple is pinned, and its data begins with the fields of `T`.
        unsafe { &*pg_sys::heap_tuple_get_struct(self.0.as_ptr()) }
    }
}

impl<T> Drop for SysCacheTuple<T> {
    fn drop(&mut self) {
        // After an error, the transaction's abort releases the tuple.
        if !std::thread::panicking() {
            // SAFETY: the tuple came from `SearchSysCache`, and nothing borrows it.
            unsafe { pg!(ReleaseSysCache(self.0.as_ptr())) }
        }
    }
}
