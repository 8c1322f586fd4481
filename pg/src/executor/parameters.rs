//! Putting the values of a generic plan's parameters into its expressions, as the executor starts.
//!
//! A time zone or a unit of time that is given as `$1` can then be analysed as a constant is.

use pgrx::pg_sys::{self, ParamExternData, ParamListInfoData};

use crate::backend::bridge::protect;
use crate::nodes::Expr;
use crate::{Type, Value};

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
                let (len, datum) = (of_type.len.into(), value.copy(self.memory).datum);
                let (oid, typmod, collation) =
                    (param.paramtype, param.paramtypmod, param.paramcollid);
                Some(Self::build(self.memory, || {
                    pg!(makeConst(oid, typmod, collation, len, datum, false, of_type.is_by_value()))
                }))
            }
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
