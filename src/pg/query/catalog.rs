//! What the system catalogs, and Citus's, say of the things that a query names.

use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};

use super::Expr;
use crate::pg::relation::{self, Table, from_cache};
use crate::pg::{Tuple, text};

/// A row of `pg_proc`: a function or an aggregate.
pub struct Function {
    pub(in crate::pg) oid: Oid,
    pub(in crate::pg) result: Oid,
    name: CString,
    arguments: Vec<Oid>,
}

impl Function {
    pub fn get(oid: Oid) -> Option<Self> {
        // SAFETY: PROCOID is a cache of `pg_proc`.
        unsafe {
            let tuple = pg!(SearchSysCache1(SysCacheIdentifier::PROCOID as i32, oid.into()));
            from_cache(tuple, |row| Self::read(row))
        }
    }

    /// # Safety
    /// `row` must be inside a whole tuple, since its arguments lie past the end of the struct.
    unsafe fn read(row: *const pg_sys::FormData_pg_proc) -> Self {
        // SAFETY: the name is terminated, and the row has `pronargs` arguments.
        unsafe {
            let arguments = (&raw const (*row).proargtypes.values).cast::<Oid>();
            Self {
                oid: (*row).oid,
                result: (*row).prorettype,
                name: CStr::from_ptr((*row).proname.data.as_ptr()).to_owned(),
                arguments: std::slice::from_raw_parts(arguments, (*row).pronargs as usize).to_vec(),
            }
        }
    }

    /// The extension's function of this name and these declared arguments, in whatever schema it
    /// is. There is none if the database has no hyperbit, or one too old to have that function.
    pub fn ours(name: &CStr, arguments: &[Oid]) -> Option<Self> {
        Self::named(name)
            .into_iter()
            .find(|function| function.takes(arguments) && function.is_ours())
    }

    /// All the functions of this name, in every schema.
    pub fn named(name: &CStr) -> Vec<Self> {
        let (cache, none) = (SysCacheIdentifier::PROCNAMEARGSNSP as i32, Datum::null());
        // SAFETY: the list holds `n_members` rows of `pg_proc`, which are copied before its release.
        unsafe {
            let list = pg!(SearchSysCacheList(cache, 1, text::name(name), none, none));
            let members = (*list).members.as_slice((*list).n_members as usize).iter();
            let rows = members.map(|&it| pg_sys::heap_tuple_get_struct(&raw mut (*it).tuple));
            let functions = rows.map(|row| Self::read(row)).collect();
            pg!(ReleaseCatCacheList(list));
            functions
        }
    }

    /// Whether it belongs to the extension. Its name and schema can't tell, since anyone who may
    /// create functions in that schema can reuse our names.
    pub fn is_ours(&self) -> bool {
        // SAFETY: any OID or name may be asked about.
        unsafe {
            let owner = pg!(getExtensionOfObject(pg_sys::ProcedureRelationId, self.oid));
            owner != Oid::INVALID && owner == pg!(get_extension_oid(c"hyperbit".as_ptr(), true))
        }
    }

    pub fn name(&self) -> &CStr {
        &self.name
    }

    /// Whether it is declared with exactly these arguments.
    pub fn takes(&self, arguments: &[Oid]) -> bool {
        self.arguments == arguments
    }

    pub fn result(&self) -> Oid {
        self.result
    }

    /// Panics unless it can be called with these, since the executor takes their types on trust.
    pub(in crate::pg) fn check_arguments(&self, given: &[Expr]) {
        // SAFETY: any two types may be asked about.
        let fits = |(given, &declared): (&Expr, _)| unsafe {
            pg!(IsBinaryCoercible(given.type_oid(), declared))
        };
        assert!(given.len() == self.arguments.len() && given.iter().zip(&self.arguments).all(fits));
    }
}

/// Whether Citus spreads a table's rows over shards. A reference table is whole on every node.
pub fn is_distributed(table: Oid) -> bool {
    /// The column `partmethod`, and its value for a table that has no distribution column.
    const METHOD: usize = 1;
    const NONE: u8 = b'n';

    let find = |name| relation::lookup(pg_sys::PG_CATALOG_NAMESPACE.into(), name);
    let (Some(catalog), Some(index)) =
        (find(c"pg_dist_partition"), find(c"pg_dist_partition_logical_relid_index"))
    else {
        return false;
    };
    let (lock, equal) = (pg_sys::AccessShareLock as i32, pg_sys::BTEqualStrategyNumber as u16);
    // SAFETY: the index is on the catalog's first column, a table's OID. The row is read while the
    // scan holds it, and after an error PostgreSQL closes both.
    unsafe {
        let mut key = pg_sys::ScanKeyData::default();
        pg!(ScanKeyInit(&mut key, 1, equal, pg_sys::F_OIDEQ.into(), table.into()));
        let catalog = pg!(table_open(catalog, lock));
        let scan = pg!(systable_beginscan(catalog, index, true, null_mut(), 1, &mut key));
        let row = pg!(systable_getnext(scan));
        let method = (!row.is_null())
            .then(|| Tuple::new(row, (*catalog).rd_att).nullable::<Datum>(METHOD))
            .flatten();
        pg!(systable_endscan(scan));
        pg!(table_close(catalog, lock));
        method.is_some_and(|method| method.value() as u8 != NONE)
    }
}

/// Whether another server may be asked to aggregate a table's rows.
pub fn may_aggregate_remotely(table: Oid) -> bool {
    let Some(table) = Table::get(table) else { return false };
    // SAFETY: a backend has one thread.
    let by_partition = table.is_partitioned() && unsafe { pg_sys::enable_partitionwise_aggregate };
    let members = if by_partition { table.tree(pg_sys::NoLock) } else { vec![table] };
    members.iter().filter(|member| member.is_foreign()).any(|member| {
        // SAFETY: it raises an error if the table's wrapper has no handler, as planning would.
        unsafe { (*pg!(GetFdwRoutineByRelId(member.oid))).GetForeignUpperPaths.is_some() }
    })
}
