//! How the aggregate for which a support function has been called was written in the query.

use pgrx::pg_sys::{self, AggState, Aggref, Plan, PlanState, TargetEntry, WindowAggState};

use super::{Call, Value};
use crate::backend::bridge::protect;
use crate::catalog::{AggregateFunctions, is_built_in};
use crate::nodes::{Expr, cast, pointers};

bind!(
    fn ExecSetParamPlan(subplan: *mut pg_sys::SubPlanState, context: *mut pg_sys::ExprContext);
);

/// An argument of an aggregate in a running plan.
#[derive(Clone, Copy)]
pub struct WrittenArgument<'a> {
    expr: Expr<'a>,
    node: &'a PlanState,
}

impl Call {
    /// The argument at `index`, or `None` if it has none, of each aggregate that the call may be for.
    /// A window node doesn't say which of its functions is running, so there can be several.
    pub fn written_arguments(&self, index: usize) -> Vec<Option<WrittenArgument<'_>>> {
        // SAFETY: the caller is a live plan node or null. An aggregate's arguments are target
        // entries, and a window function's are expressions.
        unsafe {
            let written = |expr: *mut pg_sys::Expr, node| WrittenArgument {
                expr: Expr::new(expr, self.memory()),
                node,
            };
            if let Some(node) = cast::<AggState>(self.caller()) {
                let entry = self.aggregate(node).and_then(|it| entry(it.args, index as i16 + 1));
                return vec![
                    entry.filter(|it| !it.resjunk).map(|it| written(it.expr, &node.ss.ps)),
                ];
            }
            let Some(node) = cast::<WindowAggState>(self.caller()) else { return Vec::new() };
            let is_supported = |function: &&pg_sys::WindowFunc| {
                AggregateFunctions::get(function.winfnoid).is_some_and(|it| {
                    [[it.transition, it.finalization], it.moving]
                        .as_flattened()
                        .contains(&self.function())
                })
            };
            let functions =
                pointers::<pg_sys::WindowFuncExprState>(node.funcs).map(|it| &*(*it).wfunc);
            let argument = |function: &pg_sys::WindowFunc| pointers(function.args).nth(index);
            functions
                .filter(is_supported)
                .map(|it| Some(written(argument(it)?, &node.ss.ps)))
                .collect()
        }
    }

    /// The call that has the arguments. In a split aggregate that is the partial one.
    unsafe fn aggregate<'a>(&self, node: &'a AggState) -> Option<&'a Aggref> {
        // SAFETY: the node has `numtrans` transitions, and a final aggregate has one argument.
        unsafe {
            // `AggGetAggref` serves transition and final functions, but not serial ones.
            let mut transitions = (0..node.numtrans as usize).map(|i| &*node.pertrans.add(i));
            let aggregate = match transitions.find(|it| it.serialfn_fcinfo == self.info) {
                Some(transition) => &*transition.aggref,
                None => pg!(AggGetAggref(self.info)).as_ref()?,
            };
            if aggregate.aggsplit & pg_sys::AGGSPLITOP_COMBINE == 0 {
                return Some(aggregate);
            }
            partial(entry(aggregate.args, 1)?.expr, &*node.ss.ps.plan)
        }
    }
}

/// # Safety
/// `list` must be a live list of target entries, which are numbered from 1.
unsafe fn entry<'a>(list: *mut pg_sys::List, number: i16) -> Option<&'a TargetEntry> {
    // SAFETY: the caller vouches for the list.
    unsafe { pointers::<TargetEntry>(list).nth(number as usize - 1)?.as_ref() }
}

/// The partial aggregate, further down the plan, whose state an expression of `plan` refers to. It
/// may have given no state: its partitions may all have been pruned.
unsafe fn partial<'a>(expression: *mut pg_sys::Expr, plan: &Plan) -> Option<&'a Aggref> {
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

impl<'a> WrittenArgument<'a> {
    /// A constant, a parameter, a scalar subquery and an outer query's column don't.
    pub fn reads_column(self) -> bool {
        self.expr.has_column()
    }

    /// Its value, which may be NULL, if it is one of those or a built-in cast of one.
    pub fn value(self) -> Option<Option<Value<'a>>> {
        use pg_sys::CoercionForm::{COERCE_EXPLICIT_CAST, COERCE_IMPLICIT_CAST};
        let expr = self.expr.without_relabel();
        // SAFETY: each kind of node is read as its tag says, and a cast is given a value of its type.
        unsafe {
            let datum = if let Some(constant) = expr.node::<pg_sys::Const>() {
                (!constant.constisnull).then_some(constant.constvalue)
            } else if let Some(call) = expr.node::<pg_sys::FuncExpr>() {
                let [input] = Expr::all(call.args, expr.memory)[..] else { return None };
                let is_cast =
                    [COERCE_EXPLICIT_CAST, COERCE_IMPLICIT_CAST].contains(&call.funcformat);
                if !is_cast || !is_built_in(call.funcid) {
                    return None;
                }
                let convert =
                    |it: Value| pg!(OidFunctionCall1Coll(call.funcid, call.inputcollid, it.datum));
                expr.memory.run(|| Some(Self { expr: input, ..self }.value()?.map(convert)))?
            } else {
                self.parameter(expr.node()?)?
            };
            Some(datum.map(|datum| Value::new(datum, self.expr.of_type(), expr.memory)))
        }
    }

    unsafe fn parameter(self, parameter: &pg_sys::Param) -> Option<Option<pg_sys::Datum>> {
        let id = parameter.paramid;
        // SAFETY: each kind is fetched as the executor fetches it.
        unsafe {
            let state = &*self.node.state;
            if parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC {
                let slot = state.es_param_exec_vals.add(id as usize);
                // A subquery is run when it is first needed, or before a parallel plan starts. The
                // result must not depend on which.
                if !(*slot).execPlan.is_null() {
                    ExecSetParamPlan((*slot).execPlan.cast(), self.node.ps_ExprContext);
                }
                return Some((!(*slot).isnull).then_some((*slot).value));
            }
            let list = state.es_param_list_info.as_mut().filter(|list| id <= list.numParams)?;
            let mut workspace = pg_sys::ParamExternData::default();
            let slot = match list.paramFetch {
                Some(fetch) => *protect(|| fetch(list, id, false, &mut workspace)),
                None => *list.params.as_ptr().add(id as usize - 1),
            };
            (slot.ptype == parameter.paramtype).then_some((!slot.isnull).then_some(slot.value))
        }
    }
}
