//! `count(DISTINCT x)` as `approx_count_distinct(x)`; see `docs/dashboards.md`.

use pgrx::pg_sys::{self, Oid};

use super::{callable, sketch_type};
use crate::hashing::Hasher;
use crate::pg::planner::explain;
use crate::pg::query::{Aggregate, Expr, Query, may_aggregate_remotely};
use crate::pg::{Context, types};

/// Rewrites each distinct count in a query whose rows go to the client.
pub(super) fn approximate(query: &Query) {
    let mut counts = query.aggregates().filter(is_candidate).peekable();
    if counts.peek().is_none() || !query.only_reads() {
        return;
    }
    // That server would send one number for an exact count, and every row for ours.
    if query.tables().iter().any(|&table| may_aggregate_remotely(table)) {
        return;
    }
    let (Some(approximate), Some(sketch)) =
        (callable(query, c"approx_count_distinct", &[pg_sys::ANYCOMPATIBLEOID]), sketch_type())
    else {
        return;
    };
    for count in counts {
        let arguments = count.arguments();
        if arguments.iter().all(|&value| can_be_hashed(value, sketch)) {
            let call = count.over_same_rows(&approximate, &arguments, count.collation());
            count.replace(call);
            explain::rewritten(c"count(DISTINCT) is approximate");
        }
    }
}

/// Anyone may turn the setting on, so it must not move a count that decides what they may see.
fn is_candidate(aggregate: &Aggregate) -> bool {
    aggregate.function() == pg_sys::F_COUNT_ANY.into()
        && aggregate.is_distinct()
        && !aggregate.guards_access()
}

/// Whether `approx_count_distinct` is sure to take every value of an expression without complaint.
fn can_be_hashed(value: Expr, sketch: Oid) -> bool {
    if let Some(fields) = value.as_row() {
        return fields.into_iter().all(|field| can_be_hashed(field, sketch));
    }
    match value.result_type().base() {
        // The types inside any other anonymous row are not known until it arrives.
        pg_sys::RECORDOID | pg_sys::RECORDARRAYOID => false,
        // Our aggregate takes a column of sketches for a mistake, and warns of it.
        base if base == sketch => false,
        // We hash the parts, and so would count apart what the type itself takes as equal.
        base if !types::compares_by_parts(base) => false,
        base => Hasher::resolve(base, value.collation(), Context::current()).is_ok(),
    }
}
