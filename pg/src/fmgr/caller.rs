//! Finding, from inside an aggregate's support function, the expressions that the query passes to the aggregate.

use pgrx::pg_sys::{self, AggState, Aggref, Plan, PlanState, TargetEntry, WindowAggState};

use super::{Call, Value};
use crate::backend::bridge::protect;
use crate::catalog::{AggregateFunctions, is_built_in};
use crate::nodes::{Expr, cast, pointers};

bind!(
    fn ExecSetParamPlan(subplan: *mut pg_sys::SubPlanState, context: *mut pg_sys::ExprContext);
);

/// The expression of one of an aggregate's arguments, in a running plan.
#[derive(Clone, Copy)]
pub struct AggregateArgument<'a> {
    expr: Expr<'a>,
    node: &'a PlanState,
}

impl Call {
    /// Returns one item for each aggregate that this call may be for: its argument at `index`, or `None` if it has
    /// no such argument. A `WindowAggState` doesn't say which function is running, so there can be several items.
    pub fn aggregate_arguments(&self, index: usize) -> Vec<Option<AggregateArgument<'_>>> {
        // SAFETY: the call's `context` is a live node or null. An `Aggref`'s arguments are target entries, and a
        // `WindowFunc`'s are expressions.
        unsafe {
            let written = |expr: *mut pg_sys::Expr, node| AggregateArgument {
                expr: Expr::new(expr, self.memory()),
                node,
            };
            if let Some(node) = cast::<AggState>(self.caller()) {
                let entry =
                    self.aggregate(node).and_then(|it| target_entry(it.args, index as i16 + 1));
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

    /// Returns the `Aggref` that has the query's arguments. For a split aggregate, that is the partial `Aggref`.
    unsafe fn aggregate<'a>(&self, node: &'a AggState) -> Option<&'a Aggref> {
        // SAFETY: the node has `numtrans` transitions, and a final aggregate has one argument.
        unsafe {
            // `AggGetAggref` works for transition and final functions, but not for serialisation functions.
            let mut transitions = (0..node.numtrans as usize).map(|i| &*node.pertrans.add(i));
            let aggregate = match transitions.find(|it| it.serialfn_fcinfo == self.info) {
                Some(transition) => &*transition.aggref,
                None => pg!(AggGetAggref(self.info)).as_ref()?,
            };
            if aggregate.aggsplit & pg_sys::AGGSPLITOP_COMBINE == 0 {
                return Some(aggregate);
            }
            partial_aggref(target_entry(aggregate.args, 1)?.expr, &*node.ss.ps.plan)
        }
    }
}

/// # Safety
/// `list` must be a live list of target entries, which are numbered from 1.
unsafe fn target_entry<'a>(list: *mut pg_sys::List, number: i16) -> Option<&'a TargetEntry> {
    // SAFETY: the caller vouches for the list.
    unsafe { pointers::<TargetEntry>(list).nth(number as usize - 1)?.as_ref() }
}

/// Follows an expression of `plan` down the plan tree to the partial `Aggref` that it refers to. The plan is
/// searched because that aggregate may have produced no state, if all its partitions were pruned.
unsafe fn partial_aggref<'a>(expression: *mut pg_sys::Expr, plan: &Plan) -> Option<&'a Aggref> {
    // SAFETY: after `set_plan_references`, an `INDEX_VAR` of a custom scan refers to its `custom_scan_tlist`, and
    // an `OUTER_VAR` to the child's target list.
    unsafe {
        let Some(reference) = cast::<pg_sys::Var>(expression) else { return cast(expression) };
        if let Some(scan) = cast::<pg_sys::CustomScan>(plan)
            && reference.varno == pg_sys::INDEX_VAR
        {
            return cast(target_entry(scan.custom_scan_tlist, reference.varattno)?.expr);
        }
        let child = match (cast::<pg_sys::Append>(plan), cast::<pg_sys::MergeAppend>(plan)) {
            _ if reference.varno != pg_sys::OUTER_VAR => return None,
            (Some(append), _) => pointers(append.appendplans).next()?,
            (_, Some(merge)) => pointers(merge.mergeplans).next()?,
            _ => plan.lefttree,
        };
        partial_aggref(target_entry(child.as_ref()?.targetlist, reference.varattno)?.expr, &*child)
    }
}

impl<'a> AggregateArgument<'a> {
    /// Whether the argument reads a column. A constant, a parameter, a scalar subquery and an outer query's column
    /// do not count.
    pub fn reads_column(self) -> bool {
        self.expr.has_column()
    }

    /// Returns the argument's value if it is a `Const`, a `Param` or a built-in cast of either. The inner `None` is
    /// NULL. A scalar subquery and an outer query's column are `Param`s by now.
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
        // SAFETY: each kind of `Param` is fetched as `ExecEvalParamExec` or `ExecEvalParamExtern` fetches it.
        unsafe {
            let state = &*self.node.state;
            if parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC {
                let slot = state.es_param_exec_vals.add(id as usize);
                // An InitPlan is run when it is first needed, or else before a parallel plan starts. Run it now if
                // need be, so that our result is the same either way.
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
