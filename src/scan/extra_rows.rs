//! What the node may evaluate on rows that PostgreSQL's own plan would have skipped.
//!
//! The node reads whole tables and hashes whole sides of joins. PostgreSQL may instead look rows up, stop
//! a merge join or a sorted aggregate early, or skip one side of a join because the other is empty. An
//! expression that fails on a skipped row must not fail the query, so wherever there may be such rows,
//! each expression must be known to be infallible.

use hyperbit_core::HashScheme::Xxh3;
use pg::builtin::{INT2OID, INT4OID, INT8OID, NUMERICOID};
use pg::catalog::is_built_in;
use pg::nodes::{Aggregate, Expr, Form};
use pg::planner::{Grouping, Leaf};

use crate::grouping::buckets::Bucket;
use crate::grouping::exprs::Traits;
use crate::grouping::method::{Method, built_in_name};
use crate::hashing;
use crate::infallible::{has_known_collation, is_infallible_call};

/// Whether the node can raise no error on a row that PostgreSQL would have skipped.
pub fn are_harmless<'p>(query: &Grouping<'p>, tables: &[Leaf<'p>]) -> bool {
    if query.input.is_join() || query.may_stop_early() {
        let rels = query.planner.rels();
        return rels.iter().all(|rel| rel.is_table_or_values())
            && query.planner.scan_and_join_exprs().into_iter().all(is_infallible_for_rows)
            && query.aggregates().iter().all(|&it| is_infallible_aggregate(it))
            && query.keys().into_iter().all(is_infallible);
    }
    let by_index = tables.iter().filter(|table| !table.is_read_in_full());
    by_index.flat_map(Leaf::filters).all(is_infallible_for_rows)
}

fn is_infallible_aggregate(aggregate: Aggregate) -> bool {
    let arguments = aggregate.arguments();
    let takes_any_value = match (Method::of(aggregate), built_in_name(aggregate).as_deref()) {
        (Some(Method::Sketch { .. }), _) => hashing::check_argument(arguments[0], Xxh3).is_ok(),
        (_, Some(b"count" | b"min" | b"max" | b"bool_and" | b"bool_or" | b"every")) => {
            arguments.iter().all(|it| has_known_collation(*it, aggregate.collation()))
        }
        // The others' sums can overflow.
        (_, Some(b"sum" | b"avg")) => {
            [INT2OID, INT4OID, INT8OID, NUMERICOID].contains(&arguments[0].of_type().oid())
        }
        _ => false,
    };
    takes_any_value && arguments.into_iter().chain(aggregate.filter()).all(is_infallible)
}

/// Whether an expression has a value in every row.
fn is_infallible(expr: Expr) -> bool {
    all_nodes_are_infallible(expr, |_| false)
}

/// Whether no row's values can make a qual fail. It may hold a built-in computation that is the same for
/// all rows, such as `now() - $1`. PostgreSQL itself may evaluate that before it has read any row.
fn is_infallible_for_rows(qual: Expr) -> bool {
    let calls_users_code = |node: Expr| !node.functions().into_iter().all(is_built_in);
    all_nodes_are_infallible(qual, |part| part.is_fixed() && !part.any(calls_users_code))
}

fn all_nodes_are_infallible<'m>(expr: Expr<'m>, is_exempt: impl Fn(Expr<'m>) -> bool) -> bool {
    let mut has_doubt = false;
    expr.walk(|node| {
        if has_doubt || is_infallible_node(node) {
            return !has_doubt;
        }
        has_doubt = Bucket::of(node).is_none_or(|it| it.can_fail) && !is_exempt(node);
        false
    });
    !has_doubt
}

fn is_infallible_node(node: Expr) -> bool {
    match node.form() {
        Form::Call(call) | Form::List { call, .. } => is_infallible_call(&call),
        Form::Row(_) | Form::Placeholder => true,
        Form::Other => node.is_choice() || node.is_external_parameter(),
        _ => node.is_plain_computation(),
    }
}
