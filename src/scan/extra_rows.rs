//! What the node may evaluate on rows that PostgreSQL's own plan would have skipped.
//!
//! The node may read a whole table, and hashes whole sides of joins. PostgreSQL may instead fetch rows by an index,
//! stop a merge join or a sorted aggregate early, or skip one side of a join because the other is empty. An
//! expression that fails on a skipped row must not fail the query, so wherever there may be such rows, each
//! expression must be known to be infallible.

use hyperbit_core::HashScheme::Xxh3;
use pg::builtin::{INT2OID, INT4OID, INT8OID, NUMERICOID};
use pg::catalog::{Function, is_built_in};
use pg::nodes::{Aggref, Expr, ExprKind};
use pg::planner::{Grouping, Leaf};

use crate::buckets::Bucket;
use crate::exprs::ExprProperties;
use crate::extension::aggregates::built_in_name;
use crate::grouping::method::StateMethod;
use crate::hashing;
use crate::infallible::{has_known_collation, is_infallible_call};

/// Whether the node can raise no error on a row that a join or an early stop would have skipped. `tables` has each
/// table with the cost of reading it.
pub fn cannot_raise_errors<'p>(query: &Grouping<'p>, tables: &[(&Leaf<'p>, f64)]) -> bool {
    let are_infallible =
        |exprs: Vec<Expr<'p>>| exprs.into_iter().all(|it| all_nodes_are_infallible(it, is_fixed));
    let may_stop_early = query.may_stop_early();
    if !query.input.is_join() && !may_stop_early {
        return true;
    }
    let are_inputs_safe = if query.joins_are_as_planned() && !may_stop_early {
        // PostgreSQL's own plan hashes the same inner sides and tests the same pairs of rows, so only the
        // table's quals can see extra rows.
        tables
            .iter()
            .all(|&(table, cost)| are_infallible(table.quals()) || query.hashes_before(cost))
    } else {
        query.planner.rels().iter().all(|rel| rel.is_table_or_values())
            && are_infallible(query.planner.scan_and_join_exprs())
    };
    are_inputs_safe
        && query.aggregates().iter().all(|&it| is_infallible_aggregate(it))
        && query.keys().into_iter().all(is_infallible)
}

/// Whether a table's quals are safe for the rows that an index would have skipped. PostgreSQL tests the
/// cheapest quals first, so the single most expensive qual may be fallible: it sees only rows that an index
/// would have found. That doesn't hold for an OR, whose arms can supply the index conditions themselves.
pub fn has_safe_quals<'p>(table: &Leaf<'p>) -> bool {
    let (quals, planner) = (table.quals(), table.rel().planner);
    let cost = |qual| planner.cost_of(qual).1;
    let is_last = |qual: Expr<'p>| {
        let own = cost(qual);
        !planner.has_security_quals()
            && !matches!(qual.kind(), ExprKind::Or(_))
            && quals.iter().filter(|&&it| cost(it) >= own).count() == 1
    };
    quals.iter().all(|&qual| all_nodes_are_infallible(qual, is_fixed) || is_last(qual))
}

fn is_infallible_aggregate(aggregate: Aggref) -> bool {
    let arguments = aggregate.arguments();
    let takes_any_value = match (StateMethod::of(aggregate), built_in_name(aggregate).as_deref()) {
        (Some(StateMethod::Sketch { .. }), _) => {
            hashing::check_argument(arguments[0], Xxh3).is_ok()
        }
        (_, Some(b"count" | b"min" | b"max" | b"bool_and" | b"bool_or" | b"every")) => {
            arguments.iter().all(|it| has_known_collation(*it, aggregate.collation()))
        }
        // The sums of other types can overflow.
        (_, Some(b"sum" | b"avg")) => {
            [INT2OID, INT4OID, INT8OID, NUMERICOID].contains(&arguments[0].of_type().oid())
        }
        _ => false,
    };
    takes_any_value && arguments.into_iter().chain(aggregate.filter()).all(is_infallible)
}

/// Whether an expression is known to raise no error for any row.
pub fn is_infallible(expr: Expr) -> bool {
    all_nodes_are_infallible(expr, |_| false)
}

/// Whether a subexpression of a qual calls only built-in functions and is the same for all rows, as
/// `now() - $1` is. Such an expression may fail, but PostgreSQL itself may evaluate it before it has read any
/// row.
fn is_fixed(part: Expr) -> bool {
    part.is_fixed() && !part.any(|node| !node.functions().into_iter().all(is_built_in))
}

/// Whether a qual raises no error that depends on a row's values, and so also reveals nothing about them.
pub fn is_harmless_qual(qual: Expr) -> bool {
    all_nodes_are_infallible(qual, |it| it.is_fixed())
}

fn all_nodes_are_infallible<'m>(expr: Expr<'m>, is_exempt: impl Fn(Expr<'m>) -> bool) -> bool {
    let mut may_fail = false;
    expr.walk(|node| {
        if may_fail || is_infallible_node(node) {
            return !may_fail;
        }
        may_fail = Bucket::infallible(node).is_none() && !is_exempt(node);
        false
    });
    !may_fail
}

fn is_infallible_node(node: Expr) -> bool {
    match node.kind() {
        ExprKind::Call(call) | ExprKind::ScalarArrayOp { call, .. } => is_infallible_call(&call),
        ExprKind::Row(_) | ExprKind::PlaceHolderVar => true,
        ExprKind::Other if node.is_case() || node.is_external_parameter() => true,
        ExprKind::Other => {
            let is_leakproof = |function| Function::get(function).is_some_and(|it| it.is_leakproof);
            node.tests_equality() && node.functions().into_iter().all(is_leakproof)
        }
        _ => node.is_plain_computation(),
    }
}
