//! Estimating the work of evaluating a qual on a sample, so that the budget can be charged beforehand.

use pg::builtin;
use pg::catalog::Function;
use pg::fmgr::Array;
use pg::nodes::{Expr, ExprKind, FunctionCall};

use super::budget::Work;

/// Functions that fold the case of a text, which copies it and goes through the locale.
const CASE_FOLDING: [u32; 6] = [
    builtin::F_LOWER_TEXT,
    builtin::F_UPPER_TEXT,
    builtin::F_TEXTICLIKE,
    builtin::F_TEXTICNLIKE,
    builtin::F_BPCHARICLIKE,
    builtin::F_BPCHARICNLIKE,
];

/// Returns the work of evaluating an expression `times` times. The expression must be one that `safe_quals`
/// accepts.
pub fn work_of(expression: Expr, times: usize) -> Work {
    let mut work = 0.0;
    expression.walk(|node| {
        // `kind` looks through a `RelabelType` to its argument, which the walk visits next. Count it only then.
        work += match node.kind() {
            _ if node.relabel().is_some() => 0.0,
            ExprKind::Call(call) => of_call(&call, &call.arguments, 1.0) * times as f64,
            ExprKind::ScalarArrayOp { call, is_hashed, .. } => {
                let list = call.arguments[1].constant();
                let elements =
                    list.map_or(1, |it| it.get::<Array>().elements().len().max(1)) as f64;
                let each = of_call(&call, &call.arguments[..1], elements);
                if is_hashed {
                    3.0 * each * (elements + times as f64)
                } else {
                    each * elements * times as f64
                }
            }
            _ => 0.0,
        };
        true
    });
    (work as Work).saturating_add(10 * times)
}

/// Returns the work of one function call on `operands`. In a `ScalarArrayOpExpr` the call is on one of the
/// array's `elements`; otherwise `elements` is 1.
fn of_call(call: &FunctionCall, operands: &[Expr], elements: f64) -> f64 {
    let plain = match operands.iter().any(|it| it.of_type().is_varlena()) {
        true if CASE_FOLDING.contains(&call.function.to_u32()) => 150.0,
        true => 40.0,
        false => 8.0,
    };
    let cost = Function::get(call.function).map_or(1.0, |it| it.cost.max(1.0));
    let constants = call.arguments.iter().filter_map(|it| it.constant());
    let bytes: usize = constants.filter(|it| it.of_type().is_varlena()).map(|it| it.size()).sum();
    plain * f64::from(cost) + bytes as f64 / elements / 4.0
}
