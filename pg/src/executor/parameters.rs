//! Putting the values of a plan's parameters into its expressions.
//!
//! A time zone or a unit of time that is given as `$1` can then be analysed as a constant is.

use pgrx::pg_sys::{self, ParamExternData, ParamListInfoData};

use super::ExprSetup;
use crate::backend::bridge::protect;
use crate::nodes::Expr;
use crate::{MemoryContext, Type, Value};

/// The size in bytes of the largest value that is copied. Each of a table's partitions would have a copy.
const LARGEST_VALUE: usize = 256;

impl Expr<'_> {
    /// Replaces each `PARAM_EXTERN` that has a small value with a `Const`, as `eval_const_expressions` would. This
    /// calls none of the expression's functions.
    ///
    /// # Safety
    /// `parameters` must be those of the statement that has the expression.
    pub(super) unsafe fn with_parameters(self, parameters: pg_sys::ParamListInfo) -> Self {
        if parameters.is_null() {
            return self;
        }
        self.rewritten(|node| {
            let param = node.node::<pg_sys::Param>().filter(|_| node.is_external_parameter())?;
            // SAFETY: the list is live, and the value is checked to have the parameter's type.
            unsafe {
                let given = fetch(parameters, param.paramid)
                    .filter(|it| it.ptype == param.paramtype && !it.isnull)?;
                let of_type = Type::of(param.paramtype);
                let value = Some(Value::new(given.value, of_type, self.memory))
                    .filter(|it| it.size() <= LARGEST_VALUE)?;
                Some(constant_for(param, Some(value), self.memory))
            }
        })
    }
}

impl ExprSetup<'_> {
    /// Copies one of the plan's expressions, with a `Const` for the present value of each `Param`. This runs any
    /// InitPlan that a parameter comes from.
    pub fn with_present_parameters<'a>(
        &self,
        expr: Expr<'_>,
        memory: MemoryContext<'a>,
    ) -> Expr<'a> {
        expr.copy_into(memory).rewritten(|node| {
            let (param, mut is_null) = (node.node::<pg_sys::Param>()?, false);
            // SAFETY: the context is that of the plan which has the parameter, and the value has the parameter's type.
            unsafe {
                let state = pg!(ExecInitExpr(node.raw.cast(), std::ptr::null_mut()));
                let datum = protect(|| {
                    (*state).evalfunc.unwrap_unchecked()(state, self.context, &raw mut is_null)
                });
                let value = (!is_null).then(|| Value::new(datum, node.of_type(), memory));
                Some(constant_for(param, value, memory))
            }
        })
    }
}

/// Makes a `Const` with a copy of a parameter's value.
fn constant_for<'m>(
    param: &pg_sys::Param,
    value: Option<Value<'_>>,
    memory: MemoryContext<'m>,
) -> Expr<'m> {
    let (of_type, datum) = (
        Type::of(param.paramtype),
        value.map_or(pg_sys::Datum::null(), |it| it.copy(memory).datum),
    );
    assert!(value.is_none_or(|it| it.of_type() == of_type));
    let (oid, typmod, collation, len) =
        (param.paramtype, param.paramtypmod, param.paramcollid, of_type.len.into());
    // SAFETY: the datum is of the type, and lives in `memory`.
    unsafe {
        Expr::build(memory, || {
            pg!(makeConst(
                oid,
                typmod,
                collation,
                len,
                datum,
                value.is_none(),
                of_type.is_by_value()
            ))
        })
    }
}

/// Returns a parameter's value, which has no type if it can't be had without the risk of an error.
unsafe fn fetch(parameters: *mut ParamListInfoData, number: i32) -> Option<ParamExternData> {
    let (is_speculative, mut workspace) = (true, ParamExternData::default());
    // SAFETY: a list without a `paramFetch` hook has `numParams` values.
    unsafe {
        (1..=(*parameters).numParams).contains(&number).then(|| match (*parameters).paramFetch {
            Some(hook) => *protect(|| hook(parameters, number, is_speculative, &raw mut workspace)),
            None => *(*parameters).params.as_ptr().add(number as usize - 1),
        })
    }
}
