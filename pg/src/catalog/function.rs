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
    /// A leakproof function raises no error that depends on its arguments.
    pub is_leakproof: bool,
    pub is_volatile: bool,
    pub is_immutable: bool,
    /// `procost`, in units of `cpu_operator_cost`. It is 1 for most built-in functions.
    pub cost: f32,
}

impl Function {
    pub fn get(oid: Oid) -> Option<Self> {
        // SAFETY: the tuple is a pinned, complete tuple of `pg_proc`.
        SysCacheTuple::<pg_sys::FormData_pg_proc>::find(oid)
            .map(|row| unsafe { Self::read(row.raw()) })
    }

    /// # Safety
    /// `tuple` must be a row of `pg_proc`.
    unsafe fn read(tuple: pg_sys::HeapTuple) -> Self {
        // SAFETY: `proargtypes` has `pronargs` elements, which lie past the end of the struct.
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

    /// Returns all the functions of this name, in every schema.
    pub fn named(name: &CStr) -> Vec<Self> {
        let (cache, none) = (SysCacheIdentifier::PROCNAMEARGSNSP as i32, Datum::null());
        let name = name.to_datum(Type::of(pg_sys::NAMEOID)).expect("a name is not NULL");
        // SAFETY: the list holds `n_members` tuples of `pg_proc`, which are copied before its release.
        unsafe {
            let list = pg!(SearchSysCacheList(cache, 1, name, none, none));
            let members = (*list).members.as_slice((*list).n_members as usize).iter();
            let functions = members.map(|&member| Self::read(&raw mut (*member).tuple)).collect();
            pg!(ReleaseCatCacheList(list));
            functions
        }
    }

    /// Whether the function is a member of an extension. Its name and schema can't prove that, since anyone who
    /// may create functions in the schema can reuse them.
    pub fn is_of_extension(&self, extension: &CStr) -> bool {
        super::extension_of(pg_sys::ProcedureRelationId, self.oid).as_deref() == Some(extension)
    }

    /// Returns a function's C symbol, by `fmgr_symbol`, if the function is in the library whose file name is `library`.
    pub fn symbol(function: Oid, library: &CStr) -> Option<Vec<u8>> {
        if !super::is_user_defined(function) {
            return None;
        }
        let (mut path, mut symbol) = (null_mut(), null_mut());
        // SAFETY: `fmgr_symbol` raises an error if there is no such function, and gives null or terminated strings.
        let (path, symbol) = unsafe {
            pg!(fmgr_symbol(function, &mut path, &mut symbol));
            (text::owned(path)?, text::owned(symbol)?)
        };
        let file = path.as_bytes().rsplit(|&byte| byte == b'/').next()?;
        (file == library.to_bytes()).then(|| symbol.into_bytes())
    }

    /// Whether the function is declared with exactly these argument types.
    pub fn takes(&self, arguments: &[Oid]) -> bool {
        self.arguments == arguments
    }

    pub fn result(&self) -> Type {
        Type::of(self.result)
    }

    /// Whether the current user has EXECUTE on the function. If not, evaluating the call in the ordinary way
    /// raises the permission error.
    pub fn may_be_executed_by_user(&self) -> bool {
        // SAFETY: the check raises an error if the function has been dropped.
        unsafe {
            let (user, right) = (pg!(GetUserId()), pg_sys::ACL_EXECUTE as pg_sys::AclMode);
            #[cfg(feature = "pg15")]
            let access = pg!(pg_proc_aclcheck(self.oid, user, right));
            #[cfg(not(feature = "pg15"))]
            let access = pg!(object_aclcheck(pg_sys::ProcedureRelationId, self.oid, user, right));
            access == pg_sys::AclResult::ACLCHECK_OK
        }
    }

    /// Panics unless `given` has one expression for each argument, each binary-coercible to the declared type.
    pub(crate) fn check_arguments(&self, given: &[Expr<'_>]) {
        // SAFETY: `IsBinaryCoercible` accepts any two types.
        let fits = |(given, &declared): (&Expr, _)| unsafe {
            pg!(IsBinaryCoercible(given.type_oid(), declared))
        };
        assert!(given.len() == self.arguments.len() && given.iter().zip(&self.arguments).all(fits));
    }
}

/// An aggregate's support functions, from `pg_aggregate`. A function that it lacks is `InvalidOid`.
pub struct AggregateFunctions {
    pub transition: Oid,
    pub finalization: Oid,
    pub serialization: Oid,
    /// `aggmtransfn` and `aggmfinalfn`, for moving-aggregate mode.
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

/// Whether an operator has a restriction selectivity estimator, by `get_oprrest`.
pub fn has_restriction_estimator(operator: Oid) -> bool {
    // SAFETY: the lookup accepts any OID.
    unsafe { pg!(get_oprrest(operator)) != Oid::INVALID }
}

/// Whether an operator is in a B-tree operator family, or negates the equality of one, by
/// `get_op_btree_interpretation`.
pub fn is_btree_comparison(operator: Oid) -> bool {
    // SAFETY: the function accepts any OID, and returns a list of pointers.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        let uses = pg!(get_op_btree_interpretation(operator));
        #[cfg(feature = "pg18")]
        let uses = pg!(get_op_index_interpretation(operator));
        pointers::<()>(uses).next().is_some()
    }
}

/// Whether an operator is the equality of a B-tree operator family, by `get_mergejoin_opfamilies`.
pub fn is_btree_equality(operator: Oid) -> bool {
    // SAFETY: the lookup accepts any OID.
    !unsafe { pg!(get_mergejoin_opfamilies(operator)) }.is_null()
}
