//! Functions, aggregates and operators.

use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};

use super::cache::PgAggregate;
use super::{SysCacheTuple, Type};
use crate::backend::text;
use crate::fmgr::ToDatum;
use crate::nodes::{Expr, pointers};

/// The OIDs of these languages in `pg_language`.
const INTERNAL_LANGUAGE: u32 = 12;
const C_LANGUAGE: u32 = 13;

/// A row of `pg_proc`: a function or an aggregate.
pub struct Function {
    pub oid: Oid,
    pub name: CString,
    pub owner: Oid,
    pub(crate) arguments: Vec<Oid>,
    pub(crate) result: Oid,
    pub(crate) is_aggregate: bool,
    pub(crate) is_variadic: bool,
    /// Whether its language is C or `internal`.
    pub(crate) is_compiled: bool,
    pub is_strict: bool,
    /// Such a function raises no error that depends on its arguments.
    pub is_leakproof: bool,
    pub is_volatile: bool,
    pub is_immutable: bool,
    /// Its `COST`, which is 1 for most that are built in.
    pub cost: f32,
}

impl Function {
    pub fn get(oid: Oid) -> Option<Self> {
        // SAFETY: the row is whole.
        SysCacheTuple::<pg_sys::FormData_pg_proc>::find(oid)
            .map(|row| unsafe { Self::read(row.raw()) })
    }

    /// # Safety
    /// `tuple` must be a row of `pg_proc`.
    unsafe fn read(tuple: pg_sys::HeapTuple) -> Self {
        // SAFETY: the row has `pronargs` arguments, which lie past the end of the struct.
        let (row, arguments) = unsafe {
            let row = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(tuple);
            let arguments = (&raw const (*row).proargtypes.values).cast::<Oid>();
            (&*row, std::slice::from_raw_parts(arguments, (*row).pronargs as usize))
        };
        Self {
            oid: row.oid,
            name: text::of_name(&row.proname),
            owner: row.proowner,
            arguments: arguments.to_vec(),
            result: row.prorettype,
            is_aggregate: row.prokind as u8 == pg_sys::PROKIND_AGGREGATE,
            is_variadic: row.provariadic != Oid::INVALID,
            is_compiled: [INTERNAL_LANGUAGE, C_LANGUAGE].contains(&row.prolang.to_u32()),
            is_strict: row.proisstrict,
            is_leakproof: row.proleakproof,
            is_volatile: row.provolatile as u8 == pg_sys::PROVOLATILE_VOLATILE,
            is_immutable: row.provolatile as u8 == pg_sys::PROVOLATILE_IMMUTABLE,
            cost: row.procost,
        }
    }

    /// All the functions of this name, in every schema.
    pub fn named(name: &CStr) -> Vec<Self> {
        let (cache, none) = (SysCacheIdentifier::PROCNAMEARGSNSP as i32, Datum::null());
        let name = name.to_datum(Type::of(pg_sys::NAMEOID)).expect("a name is not NULL");
        // SAFETY: the list holds `n_members` rows of `pg_proc`, which are copied before its release.
        unsafe {
            let list = pg!(SearchSysCacheList(cache, 1, name, none, none));
            let members = (*list).members.as_slice((*list).n_members as usize).iter();
            let functions = members.map(|&member| Self::read(&raw mut (*member).tuple)).collect();
            pg!(ReleaseCatCacheList(list));
            functions
        }
    }

    /// Its name and schema can't tell, since anyone who may create functions there can reuse them.
    pub fn is_of_extension(&self, extension: &CStr) -> bool {
        super::extension_of(pg_sys::ProcedureRelationId, self.oid).as_deref() == Some(extension)
    }

    /// The name in C of a function, if it is in the library that has this file name.
    pub fn symbol(function: Oid, library: &CStr) -> Option<Vec<u8>> {
        if !super::is_user_defined(function) {
            return None;
        }
        let (mut path, mut symbol) = (null_mut(), null_mut());
        // SAFETY: it raises an error if there is no such function, and gives null or terminated strings.
        let (path, symbol) = unsafe {
            pg!(fmgr_symbol(function, &mut path, &mut symbol));
            (text::owned(path)?, text::owned(symbol)?)
        };
        let file = path.as_bytes().rsplit(|&byte| byte == b'/').next()?;
        (file == library.to_bytes()).then(|| symbol.into_bytes())
    }

    /// Whether it is declared with exactly these arguments.
    pub fn takes(&self, arguments: &[Oid]) -> bool {
        self.arguments == arguments
    }

    pub fn result(&self) -> Type {
        Type::of(self.result)
    }

    /// Whether the user may call it. If not, evaluating it in the ordinary way raises the error.
    pub fn may_be_called(&self) -> bool {
        // SAFETY: it raises an error if the function has gone.
        unsafe {
            let (user, right) = (pg!(GetUserId()), pg_sys::ACL_EXECUTE as pg_sys::AclMode);
            #[cfg(feature = "pg15")]
            let access = pg!(pg_proc_aclcheck(self.oid, user, right));
            #[cfg(not(feature = "pg15"))]
            let access = pg!(object_aclcheck(pg_sys::ProcedureRelationId, self.oid, user, right));
            access == pg_sys::AclResult::ACLCHECK_OK
        }
    }

    /// Panics unless it can be called with these.
    pub(crate) fn check_arguments(&self, given: &[Expr<'_>]) {
        // SAFETY: any two types may be asked about.
        let fits = |(given, &declared): (&Expr, _)| unsafe {
            pg!(IsBinaryCoercible(given.type_oid(), declared))
        };
        assert!(given.len() == self.arguments.len() && given.iter().zip(&self.arguments).all(fits));
    }
}

/// The functions that make up an aggregate. Those that it lacks have the invalid OID.
pub struct AggregateFunctions {
    pub transition: Oid,
    pub finalization: Oid,
    pub serialization: Oid,
    /// The transition and final functions of its moving form.
    pub moving: [Oid; 2],
}

impl AggregateFunctions {
    pub fn get(aggregate: Oid) -> Option<Self> {
        let row = SysCacheTuple::<PgAggregate>::find(aggregate)?;
        Some(Self {
            transition: row.aggtransfn,
            finalization: row.aggfinalfn,
            serialization: row.aggserialfn,
            moving: [row.aggmtransfn, row.aggmfinalfn],
        })
    }
}

/// Whether PostgreSQL has a function that estimates how many rows an operator lets through.
pub fn has_estimator(operator: Oid) -> bool {
    // SAFETY: any OID may be asked about.
    unsafe { pg!(get_oprrest(operator)) != Oid::INVALID }
}

/// Whether a B-tree knows the operator or its negation.
pub fn is_ordering(operator: Oid) -> bool {
    // SAFETY: any OID may be asked about, and the result is a list of pointers.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        let uses = pg!(get_op_btree_interpretation(operator));
        #[cfg(feature = "pg18")]
        let uses = pg!(get_op_index_interpretation(operator));
        pointers::<()>(uses).next().is_some()
    }
}

/// Whether a B-tree knows the operator as its equality.
pub fn is_equality(operator: Oid) -> bool {
    // SAFETY: any OID may be asked about.
    !unsafe { pg!(get_mergejoin_opfamilies(operator)) }.is_null()
}
