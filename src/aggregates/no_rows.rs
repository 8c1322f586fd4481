//! The precision of an aggregate that saw no row.
//!
//! Arguments reach an aggregate only with rows, yet `hll_agg(x, 14)` should give the same bytes
//! for no rows as for a row of NULL. So we look for the call in the plan.

use hyperbit_core::{Error, Precision};
use pgrx::pg_sys::{
    self, AggState, Datum, Expr, Oid, PlanState, SysCacheIdentifier, WindowAggState,
};

use super::precision::Argument;
use crate::error::Result;
use crate::pg::nodes::{cast, pointers};
use crate::pg::relation::from_cache;
use crate::pg::{Call, FromDatum, not_null};

/// The precision that the calling aggregate was given, if it is a constant or a parameter.
pub(super) fn precision(call: &Call) -> Result<Option<Precision>> {
    // SAFETY: the caller is a live plan node, or null, and its expressions are live too.
    let argument = unsafe {
        if let Some(node) = cast::<AggState>(call.caller()) {
            of_aggregate(call, node).and_then(|argument| value(argument, &node.ss.ps))
        } else {
            cast(call.caller()).and_then(|node| of_window(call, node))
        }
    };
    argument.map(|p| p.ok_or_else(|| not_null("precision"))?.map_err(Into::into)).transpose()
}

unsafe fn of_aggregate(call: &Call, node: &AggState) -> Option<*mut Expr> {
    // SAFETY: the node has `numtrans` transitions, and an aggregate's arguments are target entries.
    unsafe {
        // `AggGetAggref` serves final functions, but not serial ones.
        let mut transitions = (0..node.numtrans as usize).map(|i| &*node.pertrans.add(i));
        let serializing = transitions.find(|transition| transition.serialfn_fcinfo == call.raw());
        let aggregate = serializing
            .map_or_else(|| pg_sys::AggGetAggref(call.raw()), |transition| transition.aggref);
        let argument = &*pointers::<pg_sys::TargetEntry>(aggregate.as_ref()?.args).nth(1)?;
        (!argument.resjunk).then_some(argument.expr)
    }
}

/// A window node doesn't say which of its functions is being finished, so all that have this final
/// function must agree.
unsafe fn of_window(
    call: &Call,
    node: &WindowAggState,
) -> Option<Option<Result<Precision, Error>>> {
    // SAFETY: `funcs` is a list of window functions' states, whose arguments are expressions.
    unsafe {
        let mut arguments = pointers::<pg_sys::WindowFuncExprState>(node.funcs)
            .map(|state| &*(*state).wfunc)
            .filter(|function| final_function(function.winfnoid) == Some(call.function()))
            .map(|function| value(pointers(function.args).nth(1)?, &node.ss.ps));
        let first = arguments.next()?;
        arguments.all(|other| other == first).then_some(first)?
    }
}

fn final_function(aggregate: Oid) -> Option<Oid> {
    /// The first columns of `pg_aggregate`, for which pgrx has no binding.
    #[repr(C)]
    struct Aggregate {
        oid: Oid,
        kind: u8,
        direct_arguments: i16,
        transition: Oid,
        finish: Oid,
    }
    // SAFETY: AGGFNOID is a cache of `pg_aggregate`.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(SysCacheIdentifier::AGGFNOID as i32, aggregate.into());
        from_cache(tuple, |aggregate: &Aggregate| aggregate.finish)
    }
}

/// The value, which may be NULL, of an integer constant or parameter.
unsafe fn value(
    expression: *mut Expr,
    node: &PlanState,
) -> Option<Option<Result<Precision, Error>>> {
    // SAFETY: the expression and the node are live, and the datum's type is checked.
    unsafe {
        // A cast between the number types below keeps a valid precision's value.
        if let Some(call) = cast::<pg_sys::FuncExpr>(expression)
            && [
                pg_sys::F_INT4_INT2,
                pg_sys::F_INT4_INT8,
                pg_sys::F_FLOAT8_INT2,
                pg_sys::F_FLOAT8_INT4,
                pg_sys::F_FLOAT8_INT8,
            ]
            .contains(&call.funcid.to_u32())
        {
            return value(pointers(call.args).next()?, node);
        }
        let (type_oid, datum, is_null) = match cast::<pg_sys::Const>(expression) {
            Some(constant) => (constant.consttype, constant.constvalue, constant.constisnull),
            None => parameter(cast(expression)?, &*node.state)?,
        };
        let precision = match type_oid {
            pg_sys::INT2OID => Precision::new(i16::from_datum(datum).into()),
            pg_sys::INT4OID => i32::from_datum(datum).precision(),
            pg_sys::INT8OID => Precision::new(i64::from_datum(datum)),
            pg_sys::FLOAT8OID => f64::from_datum(datum).precision(),
            _ => return None,
        };
        Some((!is_null).then_some(precision))
    }
}

/// The type, value and nullness of a client's parameter or an outer query's column.
unsafe fn parameter(
    parameter: &pg_sys::Param,
    state: &pg_sys::EState,
) -> Option<(Oid, Datum, bool)> {
    let id = parameter.paramid;
    // SAFETY: each kind is fetched as the executor fetches it.
    unsafe {
        if parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC {
            let slot = *state.es_param_exec_vals.add(id as usize);
            // One with a plan is a subquery that has not been run.
            return slot.execPlan.is_null().then_some((
                parameter.paramtype,
                slot.value,
                slot.isnull,
            ));
        }
        let list = state.es_param_list_info.as_mut().filter(|list| id <= list.numParams)?;
        let mut workspace = pg_sys::ParamExternData::default();
        let slot = match list.paramFetch {
            Some(fetch) => {
                *pg_sys::ffi::pg_guard_ffi_boundary(|| fetch(list, id, false, &mut workspace))
            }
            None => *list.params.as_ptr().add(id as usize - 1),
        };
        Some((slot.ptype, slot.value, slot.isnull))
    }
}
