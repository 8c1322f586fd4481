//! Which conditions may be tried on sampled rows while a query is planned.
//!
//! A sample may hold a row that has since been deleted, or that the query would never have reached.
//! So a condition must not be able to fail on any value, nor tell of one, nor have any effect.

use pg::backend::check_stack_depth;
use pg::catalog::{Function, has_estimator};
use pg::nodes::{Expr, ExprKind, FunctionCall};
use pg::planner::Clause;

use crate::infallible::{is_infallible_call, is_like};

/// The condition, with the present values of any stable functions and parameters, if it can be
/// tried on any row without failing, leaking or having an effect.
pub fn harmless(clause: Clause<'_>) -> Option<Expr<'_>> {
    // Only what PostgreSQL's own estimate would evaluate is evaluated here.
    is_harmless(clause.expr(), true).then(|| clause.folded()).filter(|&it| is_harmless(it, false))
}

/// Whether a condition tests a bare column, against nothing or against a value that is known when the query
/// is planned. PostgreSQL estimates those from the column's statistics, and has only defaults for most others.
pub fn is_plain_condition(clause: Clause) -> bool {
    harmless(clause).is_some_and(|condition| {
        let is_bare = |it: &Expr| matches!(it.kind(), ExprKind::Var(_) | ExprKind::Const(_));
        condition.operands().iter().all(is_bare)
    })
}

/// With `will_be_folded`, an operand that mentions no column is taken to become a constant where
/// PostgreSQL's own estimate would evaluate it: in a comparison that is under nothing but AND, OR
/// and NOT.
fn is_harmless(expr: Expr, will_be_folded: bool) -> bool {
    check_stack_depth();
    match expr.kind() {
        ExprKind::Const(_) => true,
        ExprKind::Var(column) => column.levels_up == 0 && column.varattno > 0,
        ExprKind::Call(call) | ExprKind::List { call, .. } => {
            let is_estimated = will_be_folded && call.operator.is_some_and(has_estimator);
            let is_folded = |it: &Expr| is_estimated && it.vars().is_empty();
            !call.arguments.iter().all(is_folded)
                && call.arguments.iter().all(|it| is_folded(it) || is_harmless(*it, false))
                && is_harmless_call(&call, will_be_folded)
        }
        ExprKind::And(parts) | ExprKind::Or(parts) => {
            parts.into_iter().all(|it| is_harmless(it, will_be_folded))
        }
        ExprKind::Not(part) => is_harmless(part, will_be_folded),
        ExprKind::Coalesce(parts) => parts.into_iter().all(|it| is_harmless(it, false)),
        ExprKind::NullTest { value, .. } | ExprKind::BooleanTest(value) => {
            is_harmless(value, false)
        }
        _ => false,
    }
}

fn is_harmless_call(call: &FunctionCall, will_be_folded: bool) -> bool {
    // A pattern is looked at once it has become a constant.
    (is_infallible_call(call) || will_be_folded && is_like(call))
        && Function::get(call.function).is_some_and(|it| it.may_be_called())
}
