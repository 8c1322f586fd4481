//! How an aggregate's call was written in the query.

use pgrx::pg_sys::{self, Expr, Oid, SysCacheIdentifier};

use super::Call;
use super::nodes::{cast, pointers};

/// Whether an argument of the aggregate whose transition function this is reads a column of the
/// rows. A constant, a parameter, a scalar subquery and an outer query's column don't.
///
/// A window node doesn't say which of its functions is running, so there the answer is for any
/// aggregate that has this transition function.
pub fn aggregate_argument_reads_column(call: &Call, index: usize) -> bool {
    // SAFETY: the caller is a live plan node or null. An aggregate's arguments are target entries,
    // and a window function's are expressions.
    unsafe {
        let reads_column = |argument: *mut Expr| pg!(contain_var_clause(argument.cast()));
        match cast::<pg_sys::WindowAggState>(call.caller()) {
            Some(window) => pointers::<pg_sys::WindowFuncExprState>(window.funcs)
                .map(|state| &*(*state).wfunc)
                .filter(|function| transition_function(function.winfnoid) == call.function())
                .any(|function| pointers(function.args).nth(index).is_some_and(reads_column)),
            None => pg!(AggGetAggref(call.raw()))
                .as_ref()
                .and_then(|aggregate| pointers::<pg_sys::TargetEntry>(aggregate.args).nth(index))
                .is_some_and(|entry| !(*entry).resjunk && reads_column((*entry).expr)),
        }
    }
}

/// An aggregate's transition function, or the invalid OID for a function that is no aggregate.
fn transition_function(aggregate: Oid) -> Oid {
    support_function(aggregate, 4)
}

/// Likewise, its final function.
pub fn final_function(aggregate: Oid) -> Oid {
    support_function(aggregate, 5)
}

/// The function in a column of `pg_aggregate`, for which pgrx has no binding.
fn support_function(aggregate: Oid, column: i16) -> Oid {
    let (cache, unused) = (SysCacheIdentifier::AGGFNOID as i32, pg_sys::Datum::null());
    // SAFETY: both columns that are asked for hold OIDs, and the cache has one key.
    unsafe { pg!(GetSysCacheOid(cache, column, aggregate.into(), unused, unused, unused)) }
}
