//! Finding the aggregates that are compared with a count of rows, or subtracted from one.
//!
//! That is how a query looks for duplicates, and an error of 1 % in a distinct count would show as many duplicates.

use std::collections::HashSet;

use pg::Oid;
use pg::builtin::{F_COUNT_, F_COUNT_ANY};
use pg::catalog::{Function, is_btree_comparison, is_built_in};
use pg::nodes::{Aggref, ColumnSource, Expr, ExprKind, Query, Scope};

use crate::fuel::Fuel;

/// Returns the DISTINCT aggregates anywhere in a query that are compared with a count of rows, even if the two
/// meet only outside the subqueries that compute them. The list is complete only if some fuel is left.
pub(super) fn compared_with_rows<'m>(query: Query<'m>, fuel: &Fuel) -> Vec<Aggref<'m>> {
    let mut compared = Vec::new();
    for scope in Scope::all_in(query) {
        let (conditions, _) = scope.query().quals_and_subqueries();
        let behind = |expr| aggregates_behind(&scope, expr, fuel);
        let mut visit = |node| {
            let mut operands = compared_operands(node);
            operands.retain(|it| it.constant().is_none());
            // Most comparisons are with a constant, and those take no fuel.
            if operands.len() > 1 {
                let sides: Vec<_> = operands.into_iter().map(behind).collect();
                let with_rows = sides.iter().filter(|side| has_row_count(side)).count();
                let faces_rows = |side: &&Vec<_>| with_rows > usize::from(has_row_count(side));
                compared.extend(sides.iter().filter(faces_rows).flatten());
            }
            if let Some([part, whole]) = divided(node)
                && has_row_count(&behind(whole))
            {
                compared.extend(behind(part));
            }
            !fuel.is_spent()
        };
        conditions
            .into_iter()
            .chain(scope.query().targets_and_having())
            .for_each(|it| it.walk(&mut visit));
    }
    compared.retain(|aggregate| aggregate.is_distinct());
    compared
}

fn has_row_count(aggregates: &[Aggref]) -> bool {
    aggregates.iter().any(|&it| counts_rows(it))
}

/// Whether an aggregate is `count(*)`, `count(x)` or the sum of a constant. Tableau counts rows with `sum(1)`.
pub(super) fn counts_rows(aggregate: Aggref) -> bool {
    let (function, arguments) = (aggregate.function(), aggregate.arguments());
    let sums_constant = || {
        matches!(arguments[..], [only] if only.constant().is_some())
            && Function::get(function).is_some_and(|it| it.name.as_c_str() == c"sum")
    };
    !aggregate.is_distinct()
        && ([F_COUNT_, F_COUNT_ANY].contains(&function.to_u32()) || sums_constant())
}

/// Returns the operands of a comparison or a subtraction, and an empty list for any other node.
fn compared_operands(node: Expr<'_>) -> Vec<Expr<'_>> {
    let compares = match node.kind() {
        ExprKind::Call(call) | ExprKind::ScalarArrayOp { call, .. } => {
            call.operator.is_some_and(is_btree_comparison)
                || is_one_of(call.function, &["mi", "_sub"])
        }
        _ => node.tests_equality(),
    };
    if compares { node.operands() } else { Vec::new() }
}

/// Returns the dividend and the divisor of a division. Their order matters: distinct values divided by rows is
/// a test for duplicates, while rows divided by distinct values, as in hits per visitor, is an ordinary
/// measure.
fn divided(node: Expr<'_>) -> Option<[Expr<'_>; 2]> {
    let ExprKind::Call(call) = node.kind() else { return None };
    call.arguments.try_into().ok().filter(|_| is_one_of(call.function, &["div"]))
}

/// Whether a function is built in, and its name has one of these endings, as `int84mi` has.
fn is_one_of(function: Oid, endings: &[&str]) -> bool {
    let function = Function::get(function).filter(|it| is_built_in(it.oid));
    function
        .is_some_and(|it| endings.iter().any(|end| it.name.as_bytes().ends_with(end.as_bytes())))
}

/// Returns the aggregates from which an expression's value is computed, following Vars into subqueries.
fn aggregates_behind<'m>(scope: &Scope<'m>, expr: Expr<'m>, fuel: &Fuel) -> Vec<Aggref<'m>> {
    let (mut found, mut seen) = (Vec::new(), HashSet::new());
    let mut waiting = vec![(scope.clone(), expr)];
    while let Some((scope, expr)) = waiting.pop() {
        if fuel.burn(1).is_none() {
            break;
        }
        if !seen.insert(expr.address()) {
            continue;
        }
        expr.walk(|node| {
            if fuel.is_spent() {
                return false;
            }
            let before = waiting.len();
            match node.kind() {
                ExprKind::Aggref(aggregate) => found.push(aggregate),
                ExprKind::Var(column) => {
                    if let ColumnSource::Computed(sources) = scope.source_of(column) {
                        waiting.extend(sources);
                    }
                }
                _ => {
                    waiting.extend(node.subquery().map_or_else(Vec::new, |it| scope.outputs(it, 1)))
                }
            }
            fuel.burn(1 + waiting.len() - before).is_some()
        });
    }
    found
}
