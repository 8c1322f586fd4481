//! What the system catalogs say of tables and their columns.

use std::ffi::{CStr, CString};
use std::fmt;

use pgrx::pg_sys::{self, HeapTuple, Oid, SysCacheIdentifier};

use super::{nodes, text};

unsafe extern "C-unwind" {
    // Functions that pgrx has no binding for.
    fn find_all_inheritors(
        parent: Oid,
        lock: i32,
        parents: *mut *mut pg_sys::List,
    ) -> *mut pg_sys::List;
    fn get_attribute_options(table: Oid, column: i32) -> *const AttributeOpts;
}

#[repr(C)]
struct AttributeOpts {
    header: i32,
    n_distinct: f64,
    n_distinct_inherited: f64,
}

/// Copies what `read` wants from a system cache entry, if there is one, and releases it.
///
/// # Safety
/// `tuple` must be the result of a search in a cache of the catalog whose struct is `T`.
pub unsafe fn from_cache<T, R>(tuple: HeapTuple, read: impl FnOnce(&T) -> R) -> Option<R> {
    // SAFETY: the entry stays pinned until it is released.
    (!tuple.is_null()).then(|| unsafe {
        let result = read(&*pg_sys::heap_tuple_get_struct(tuple));
        pg_sys::ReleaseSysCache(tuple);
        result
    })
}

fn owned(name: &pg_sys::NameData) -> CString {
    // SAFETY: a name is terminated.
    unsafe { CStr::from_ptr(name.data.as_ptr()) }.to_owned()
}

pub fn schema_name(schema: Oid) -> CString {
    // SAFETY: the result is null or a terminated string.
    unsafe { text::owned(pg_sys::get_namespace_name(schema)) }.unwrap_or_default()
}

/// The relation of this name in a schema.
pub fn lookup(schema: Oid, name: &CStr) -> Option<Oid> {
    // SAFETY: the name is terminated.
    Some(unsafe { pg_sys::get_relname_relid(name.as_ptr(), schema) })
        .filter(|&oid| oid != Oid::INVALID)
}

/// A row of `pg_class`.
pub struct Table {
    pub oid: Oid,
    pub name: CString,
    /// Changes when the table is truncated or rewritten.
    pub file: Oid,
    pub owner: Oid,
    schema: Oid,
    kind: u8,
    column_count: i16,
    sampled_rows: f32,
}

/// A row of `pg_attribute`.
#[derive(Clone)]
pub struct Column {
    pub number: i16,
    pub name: CString,
    pub type_oid: Oid,
    pub collation: Oid,
    pub is_virtual: bool,
}

impl Table {
    pub fn get(oid: Oid) -> Option<Self> {
        let read = |class: &pg_sys::FormData_pg_class| Self {
            oid,
            name: owned(&class.relname),
            file: class.relfilenode,
            schema: class.relnamespace,
            owner: class.relowner,
            kind: class.relkind as u8,
            column_count: class.relnatts,
            sampled_rows: class.reltuples,
        };
        // SAFETY: RELOID is a cache of `pg_class`.
        unsafe {
            from_cache(pg_sys::SearchSysCache1(SysCacheIdentifier::RELOID as i32, oid.into()), read)
        }
    }

    pub fn schema_name(&self) -> CString {
        schema_name(self.schema)
    }

    pub fn is_partitioned(&self) -> bool {
        self.kind == pg_sys::RELKIND_PARTITIONED_TABLE
    }

    /// Whether it is of a kind that has statistics.
    pub fn can_be_analyzed(&self) -> bool {
        self.is_partitioned()
            || [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW, pg_sys::RELKIND_FOREIGN_TABLE]
                .contains(&self.kind)
    }

    pub fn is_owned_by_user(&self) -> bool {
        // SAFETY: any OID may be asked about.
        unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), self.owner) }
    }

    /// The rule of `pg_stats`: the user may select the column, and no row is hidden from them.
    pub fn shows_statistics_of(&self, column: i16) -> bool {
        let (select, ok) = (pg_sys::ACL_SELECT as pg_sys::AclMode, pg_sys::AclResult::ACLCHECK_OK);
        // SAFETY: these raise an error if the table or the column has gone.
        unsafe {
            let user = pg_sys::GetUserId();
            (pg_sys::pg_class_aclcheck(self.oid, user, select) == ok
                || pg_sys::pg_attribute_aclcheck(self.oid, column, user, select) == ok)
                && pg_sys::check_enable_rls(self.oid, Oid::INVALID, true)
                    != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
        }
    }

    /// A user column that has not been dropped.
    pub fn column(&self, number: i16) -> Option<Column> {
        let read = |attribute: &pg_sys::FormData_pg_attribute| Column {
            number,
            name: owned(&attribute.attname),
            type_oid: attribute.atttypid,
            collation: attribute.attcollation,
            is_virtual: attribute.attgenerated as u8 == b'v',
        };
        // SAFETY: the search is in a cache of `pg_attribute`.
        unsafe { from_cache(pg_sys::SearchSysCacheAttNum(self.oid, number), read) }
            .filter(|_| number > 0)
    }

    pub fn columns(&self) -> impl Iterator<Item = Column> {
        (1..=self.column_count).filter_map(|number| self.column(number))
    }

    pub fn column_named(&self, name: &[u8]) -> Option<Column> {
        self.columns().find(|column| column.name.as_bytes() == name)
    }

    /// The column's `n_distinct` or `n_distinct_inherited` option, which is 0 if it isn't set.
    pub fn distinct_option(&self, column: i16, inherited: bool) -> f64 {
        // SAFETY: the guard catches errors, and the result is null or a copy of the options.
        let options = unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| get_attribute_options(self.oid, column.into()))
                .as_ref()
        };
        options.map_or(0.0, |options| {
            if inherited { options.n_distinct_inherited } else { options.n_distinct }
        })
    }

    /// Takes a lock until the end of the transaction.
    pub fn lock(&self, mode: u32) {
        // SAFETY: any OID may be locked.
        unsafe { pg_sys::LockRelationOid(self.oid, mode as i32) }
    }

    /// This table, first, and all its partitions or children that this session can read. The
    /// others are locked in `mode`.
    pub fn tree(&self, mode: u32) -> Vec<Self> {
        // SAFETY: the guard catches errors, and the result is a list of OIDs.
        let oids = unsafe {
            let find = || find_all_inheritors(self.oid, mode as i32, std::ptr::null_mut());
            nodes::oids(pg_sys::ffi::pg_guard_ffi_boundary(find))
        };
        // SAFETY: any OID may be asked about.
        let is_readable = |table: &Self| unsafe { !pg_sys::isOtherTempNamespace(table.schema) };
        oids.into_iter()
            .filter_map(Self::get)
            .filter(|table| table.oid == self.oid || is_readable(table))
            .collect()
    }

    /// The planner's estimate of the rows in this table alone. It never waits for a lock.
    pub fn estimated_rows(&self) -> f64 {
        if self.is_partitioned() {
            return 0.0;
        }
        let (mut pages, mut rows, mut visible) = (0, f64::from(self.sampled_rows), 0.0);
        let lock = pg_sys::AccessShareLock as i32;
        // SAFETY: the relation is locked while it is open, and may have been dropped before.
        unsafe {
            if !pg_sys::isOtherTempNamespace(self.schema)
                && pg_sys::ConditionalLockRelationOid(self.oid, lock)
            {
                let relation = pg_sys::try_relation_open(self.oid, pg_sys::NoLock as i32);
                if !relation.is_null() {
                    pg_sys::estimate_rel_size(
                        relation,
                        std::ptr::null_mut(),
                        &mut pages,
                        &mut rows,
                        &mut visible,
                    );
                    pg_sys::relation_close(relation, pg_sys::NoLock as i32);
                }
                pg_sys::UnlockRelationOid(self.oid, lock);
            }
        }
        rows.max(0.0)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", text::display(self.name.as_bytes()))
    }
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", text::display(self.name.as_bytes()))
    }
}
