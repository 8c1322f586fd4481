//! Which conditions may be tried on sampled rows while a query is planned.
//!
//! A sample may hold a row that has since been deleted, or that the query would never have reached.
//! So a condition must not be able to fail on any value, nor tell of one, nor have any effect.

use pg::backend::check_stack_depth;
use pg::catalog::{Function, has_estimator, is_built_in, is_deterministic, is_ordering};
use pg::nodes::{Expr, Form, FunctionCall};
use pg::planner::Clause;
use pg::{Oid, builtin};

/// Built-in functions that aren't marked leakproof, but fail on no value of a sample's size.
const TOTAL: [u32; 12] = [
    builtin::F_LOWER_TEXT,
    builtin::F_UPPER_TEXT,
    builtin::F_BTRIM_TEXT,
    builtin::F_LENGTH_TEXT,
    builtin::F_TEXT_BPCHAR,
    builtin::F_DATE_TIMESTAMP,
    builtin::F_NUMERIC_INT2,
    builtin::F_NUMERIC_INT4,
    builtin::F_NUMERIC_INT8,
    builtin::F_FLOAT8_INT2,
    builtin::F_FLOAT8_INT4,
    builtin::F_FLOAT8_INT8,
];

/// These fail only for a pattern that ends in an escape, or under a nondeterministic collation.
const LIKE: [u32; 8] = [
    builtin::F_TEXTLIKE,
    builtin::F_TEXTNLIKE,
    builtin::F_TEXTICLIKE,
    builtin::F_TEXTICNLIKE,
    builtin::F_BPCHARLIKE,
    builtin::F_BPCHARNLIKE,
    builtin::F_BPCHARICLIKE,
    builtin::F_BPCHARICNLIKE,
];

/// The condition, with the present values of any stable functions and parameters, if it can be
/// tried on any row without failing, leaking or having an effect.
pub fn harmless(clause: Clause<'_>) -> Option<Expr<'_>> {
    // Only what PostgreSQL's own estimate would evaluate is evaluated here.
    is_harmless(clause.expr(), true).then(|| clause.folded()).filter(|&it| is_harmless(it, false))
}

/// With `will_be_folded`, an operand that mentions no column is taken to become a constant where
/// PostgreSQL's own estimate would evaluate it: in a comparison that is under nothing but AND, OR
/// and NOT.
fn is_harmless(expr: Expr, will_be_folded: bool) -> bool {
    check_stack_depth();
    match expr.form() {
        Form::Constant(_) => true,
        Form::Column(column) => column.levels_up == 0 && column.number > 0,
        Form::Call(call) | Form::List { call, .. } => {
            let is_estimated = will_be_folded && call.operator.is_some_and(has_estimator);
            let is_folded = |it: &Expr| is_estimated && it.vars().is_empty();
            !call.arguments.iter().all(is_folded)
                && call.arguments.iter().all(|it| is_folded(it) || is_harmless(*it, false))
                && is_harmless_call(&call, will_be_folded)
        }
        Form::And(parts) | Form::Or(parts) => {
            parts.into_iter().all(|it| is_harmless(it, will_be_folded))
        }
        Form::Not(part) => is_harmless(part, will_be_folded),
        Form::Coalesce(parts) => parts.into_iter().all(|it| is_harmless(it, false)),
        Form::NullTest { value, .. } | Form::BooleanTest(value) => is_harmless(value, false),
        _ => false,
    }
}

fn is_harmless_call(call: &FunctionCall, will_be_folded: bool) -> bool {
    let FunctionCall { function, operator, ref arguments, collation } = *call;
    if collation == Oid::INVALID && arguments.iter().any(|it| it.collation() != Oid::INVALID) {
        return false;
    }
    if LIKE.contains(&function.to_u32()) {
        let pattern = arguments[1].constant_of(&[builtin::TEXTOID]);
        let is_whole = will_be_folded || pattern.is_some_and(|it| !it.bytes().ends_with(b"\\"));
        return collation != Oid::INVALID && is_deterministic(collation) && is_whole;
    }
    let Some(definition) = Function::get(function) else { return false };
    // A sample holds no container, so a built-in comparison has nothing to fail on.
    let is_comparison = || operator.is_some_and(|it| is_built_in(it) && is_ordering(it));
    let is_total = TOTAL.contains(&function.to_u32()) || definition.is_leakproof || is_comparison();
    is_total && !definition.is_volatile && definition.may_be_called()
}
