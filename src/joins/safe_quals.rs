//! Deciding which quals are safe to evaluate on sampled rows while a query is planned.
//!
//! A sample may hold a row that has since been deleted, or that the query would never have reached. So a qual
//! must not be able to fail on any value, leak a value, or have a side effect.

use pg::backend::check_stack_depth;
use pg::catalog::{Function, has_restriction_estimator};
use pg::nodes::{Expr, ExprKind, FunctionCall};
use pg::planner::Clause;

use crate::infallible::{is_infallible_call, is_like};

/// Returns a qual with its stable functions and parameters folded by `estimate_expression_value`, if the result
/// can be evaluated on any row without failing, leaking or having a side effect.
pub fn safe_expr(clause: Clause<'_>) -> Option<Expr<'_>> {
    // Only what PostgreSQL's own estimate would evaluate is evaluated here.
    is_safe(clause.expr(), true).then(|| clause.folded()).filter(|&it| is_safe(it, false))
}

/// Whether a qual tests a bare column, alone or against a value known at plan time. PostgreSQL estimates such
/// quals from the column's statistics, and has only default selectivities for most others.
pub fn is_plain_qual(clause: Clause) -> bool {
    safe_expr(clause).is_some_and(|qual| {
        let is_bare = |it: &Expr| matches!(it.kind(), ExprKind::Var(_) | ExprKind::Const(_));
        qual.operands().iter().all(is_bare)
    })
}

/// Whether an expression is safe to evaluate on any row.
///
/// With `will_be_folded`, an operand that contains no `Var` is assumed to become a constant wherever
/// PostgreSQL's own estimate would evaluate it: in a comparison that is under nothing but AND, OR and NOT.
fn is_safe(expr: Expr, will_be_folded: bool) -> bool {
    check_stack_depth();
    match expr.kind() {
        ExprKind::Const(_) => true,
        ExprKind::Var(column) => column.levels_up == 0 && column.varattno > 0,
        ExprKind::Call(call) | ExprKind::ScalarArrayOp { call, .. } => {
            let is_estimated =
                will_be_folded && call.operator.is_some_and(has_restriction_estimator);
            let is_folded = |it: &Expr| is_estimated && it.vars().is_empty();
            !call.arguments.iter().all(is_folded)
                && call.arguments.iter().all(|it| is_folded(it) || is_safe(*it, false))
                && is_safe_call(&call, will_be_folded)
        }
        ExprKind::And(parts) | ExprKind::Or(parts) => {
            parts.into_iter().all(|it| is_safe(it, will_be_folded))
        }
        ExprKind::Not(part) => is_safe(part, will_be_folded),
        ExprKind::Coalesce(parts) => parts.into_iter().all(|it| is_safe(it, false)),
        ExprKind::NullTest { value, .. } | ExprKind::BooleanTest(value) => is_safe(value, false),
        _ => false,
    }
}

fn is_safe_call(call: &FunctionCall, will_be_folded: bool) -> bool {
    // A LIKE pattern is checked on the second pass, once it has been folded to a constant.
    (is_infallible_call(call) || will_be_folded && is_like(call))
        && Function::get(call.function).is_some_and(|it| it.may_be_executed_by_user())
}
