//! The precision of an aggregate that saw no row.
//!
//! Arguments reach an aggregate only with rows, yet `hll_agg(x, 14)` should give the same bytes
//! for no rows as for a row of NULL. So we look for the call in the plan.

use hyperbit_core::{Error, Precision};
use pgrx::pg_sys::{self, AggState, Datum, Expr, Oid, Plan, PlanState, WindowAggState};

use super::precision::Argument;
use crate::error::Result;
use crate::pg::bridge::protect;
use crate::pg::call_site::final_function;
use crate::pg::nodes::{cast, pointers};
use crate::pg::{Call, FromDatum, not_null};

unsafe extern "C-unwind" {
    // pgrx has no binding for it.
    fn ExecSetParamPlan(subplan: *mut pg_sys::SubPlanState, context: *mut pg_sys::ExprContext);
}

/// The precision that the calling aggregate was given, if it is a constant, a parameter, or a
/// cast of one.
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
            .map_or_else(|| pg!(AggGetAggref(call.raw())), |transition| transition.aggref);
        let mut aggregate = aggregate.as_ref()?;
        if aggregate.aggsplit & pg_sys::AGGSPLITOP_COMBINE != 0 {
            aggregate = partial(entry(aggregate.args, 1)?.expr, &*node.ss.ps.plan)?;
        }
        entry(aggregate.args, 2).filter(|argument| !argument.resjunk).map(|argument| argument.expr)
    }
}

/// # Safety
/// `list` must be a live list of target entries, which are numbered from 1.
unsafe fn entry<'a>(list: *mut pg_sys::List, number: i16) -> Option<&'a pg_sys::TargetEntry> {
    // SAFETY: the caller vouches for the list.
    unsafe { pointers::<pg_sys::TargetEntry>(list).nth(number as usize - 1)?.as_ref() }
}

/// The partial aggregate, further down the plan, whose state an expression of `plan` refers to. It
/// has the arguments, and may have given no state: its partitions may all have been pruned.
unsafe fn partial<'a>(expression: *mut Expr, plan: &Plan) -> Option<&'a pg_sys::Aggref> {
    // SAFETY: a finished plan's variables are references to the lists that are named here.
    unsafe {
        let Some(reference) = cast::<pg_sys::Var>(expression) else { return cast(expression) };
        if let Some(scan) = cast::<pg_sys::CustomScan>(plan)
            && reference.varno == pg_sys::INDEX_VAR
        {
            return cast(entry(scan.custom_scan_tlist, reference.varattno)?.expr);
        }
        let child = match (cast::<pg_sys::Append>(plan), cast::<pg_sys::MergeAppend>(plan)) {
            _ if reference.varno != pg_sys::OUTER_VAR => return None,
            (Some(append), _) => pointers(append.appendplans).next()?,
            (_, Some(merge)) => pointers(merge.mergeplans).next()?,
            _ => plan.lefttree,
        };
        partial(entry(child.as_ref()?.targetlist, reference.varattno)?.expr, &*child)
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
            .filter(|function| final_function(function.winfnoid) == call.function())
            .map(|function| value(pointers(function.args).nth(1)?, &node.ss.ps));
        let first = arguments.next()?;
        arguments.all(|other| other == first).then_some(first)?
    }
}

/// The value, which may be NULL, of a precision or an error rate that is known without a row.
unsafe fn value(
    expression: *mut Expr,
    node: &PlanState,
) -> Option<Option<Result<Precision, Error>>> {
    // SAFETY: the expression and the node are live, and the datum's type is checked.
    unsafe {
        let (type_oid, datum, is_null) = known(expression, node)?;
        match type_oid {
            pg_sys::INT4OID => Some((!is_null).then(|| i32::from_datum(datum).precision())),
            pg_sys::FLOAT8OID => Some((!is_null).then(|| f64::from_datum(datum).precision())),
            _ => None,
        }
    }
}

/// The type, value and nullness of a constant, a parameter, or a built-in cast of one.
unsafe fn known(expression: *mut Expr, node: &PlanState) -> Option<(Oid, Datum, bool)> {
    use pg_sys::CoercionForm::{COERCE_EXPLICIT_CAST, COERCE_IMPLICIT_CAST};
    // SAFETY: each kind of node is read as its tag says, and a cast is given a value of its type.
    unsafe {
        if let Some(constant) = cast::<pg_sys::Const>(expression) {
            return Some((constant.consttype, constant.constvalue, constant.constisnull));
        }
        if let Some(relabel) = cast::<pg_sys::RelabelType>(expression) {
            let (_, datum, is_null) = known(relabel.arg, node)?;
            return Some((relabel.resulttype, datum, is_null));
        }
        let Some(call) = cast::<pg_sys::FuncExpr>(expression) else {
            return parameter(cast(expression)?, node);
        };
        let is_cast = [COERCE_EXPLICIT_CAST, COERCE_IMPLICIT_CAST].contains(&call.funcformat)
            && call.funcid.to_u32() < pg_sys::FirstGenbkiObjectId
            && pointers::<Expr>(call.args).count() == 1;
        let (_, mut datum, is_null) = known(pointers(call.args).find(|_| is_cast)?, node)?;
        if !is_null {
            datum = pg!(OidFunctionCall1Coll(call.funcid, call.inputcollid, datum));
        }
        Some((call.funcresulttype, datum, is_null))
    }
}

/// The type, value and nullness of a client's parameter, an outer query's column or a subquery.
unsafe fn parameter(parameter: &pg_sys::Param, node: &PlanState) -> Option<(Oid, Datum, bool)> {
    let id = parameter.paramid;
    // SAFETY: each kind is fetched as the executor fetches it.
    unsafe {
        let state = &*node.state;
        if parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC {
            let slot = state.es_param_exec_vals.add(id as usize);
            // A subquery is run when it is first needed, or before a parallel plan starts. The
            // result must not depend on which.
            if !(*slot).execPlan.is_null() {
                protect(|| ExecSetParamPlan((*slot).execPlan.cast(), node.ps_ExprContext));
            }
            return Some((parameter.paramtype, (*slot).value, (*slot).isnull));
        }
        let list = state.es_param_list_info.as_mut().filter(|list| id <= list.numParams)?;
        let mut workspace = pg_sys::ParamExternData::default();
        let slot = match list.paramFetch {
            Some(fetch) => *protect(|| fetch(list, id, false, &mut workspace)),
            None => *list.params.as_ptr().add(id as usize - 1),
        };
        Some((slot.ptype, slot.value, slot.isnull))
    }
}
