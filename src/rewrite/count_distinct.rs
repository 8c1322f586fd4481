//! Rewriting `count(DISTINCT x)` as `approx_count_distinct(x)`; see `docs/dashboards.md`.

use std::cell::Cell;

use pg::backend::settings;
use pg::builtin::{ANYCOMPATIBLEOID, F_COUNT_, F_COUNT_ANY, RECORDARRAYOID, RECORDOID};
use pg::catalog::{Function, HoldsFor, Table, TypeKind, is_built_in};
use pg::nodes::{Aggref, AggrefSlot, Expr, QueryContents};
use pg::planner::{Statement, explain};
use pg::{Oid, Type};

use super::compared::{compared_with_rows, counts_rows};
use super::unique::prove_unique;
use crate::extension::functions::{callable, sketch_type};
use crate::fuel::Fuel;
use crate::hashing;
use crate::sketch::{CountingFunction, warn_if_sketch};

/// The steps that each analysis of one statement may take, which is a few milliseconds' worth.
const STEPS: usize = 30_000;

thread_local! {
    static HAS_PLAIN_COUNT: Cell<bool> = const { Cell::new(false) };
}

/// Whether a `count(DISTINCT x)` in the statement being planned has been rewritten as `count(x)`. That should
/// not make the query slower, so the fused scan may take it, as it would have taken `approx_count_distinct(x)`.
pub fn has_plain_count() -> bool {
    HAS_PLAIN_COUNT.get()
}

pub(super) fn begin_statement() {
    HAS_PLAIN_COUNT.set(false);
}

/// Rewrites each distinct count in a query whose rows go to the client.
pub(super) fn approximate<'m>(statement: &Statement<'m>, contents: &QueryContents<'m>) {
    let counts: Vec<_> =
        contents.aggregates.iter().filter_map(|&it| Some((it, candidate(it)?))).collect();
    if counts.is_empty() || contents.locks_rows || !statement.query.only_reads() {
        return;
    }
    // A foreign server would send one number for an exact count, but every row for an approximate one.
    if contents.tables.iter().any(|&table| may_aggregate_remotely(table)) {
        return;
    }
    let approximate = callable(statement, c"approx_count_distinct", &[ANYCOMPATIBLEOID]);
    let Some((approximate, sketch)) = approximate.zip(sketch_type()) else { return };
    let counts_rows = contents.aggregates.iter().filter_map(|it| it.call()).any(counts_rows);
    let stay_exact = match counts_rows {
        true => are_compared(statement, &counts),
        false => vec![false; counts.len()],
    };

    // One count may be inside another's argument, and must be rewritten before that argument is copied.
    let fuel = Fuel::new(STEPS);
    for ((slot, count), stays_exact) in counts.into_iter().zip(stay_exact).rev() {
        let value = count.arguments()[0];
        warn_if_sketch(Some(value.of_type()), CountingFunction::Aggregate);
        let is_own = !count.belongs_to_outer_query();
        if let Some(holds_for) = is_own.then(|| prove_unique(slot.query, value, &fuel)).flatten() {
            if holds_for < HoldsFor::AllSnapshots {
                statement.make_transient();
            }
            // If our snapshot may still see duplicates, the count stays as it is written.
            if holds_for >= HoldsFor::OurSnapshots {
                slot.replace(count_of(count, Some(value)));
                HAS_PLAIN_COUNT.set(true);
            }
        } else if !stays_exact
            && value.innermost_fields().iter().all(|&it| can_be_hashed(it, sketch))
        {
            slot.replace(capped(
                count.over_same_rows(&approximate, &[value], count.collation()),
                count,
            ));
            explain::note_rewrite(c"count(DISTINCT) is approximate");
        }
    }
}

/// Returns for each count whether it is compared with a count of rows. If the fuel runs out, the remaining
/// counts are assumed to be.
fn are_compared<'m>(
    statement: &Statement<'m>,
    counts: &[(AggrefSlot<'m>, Aggref<'m>)],
) -> Vec<bool> {
    let fuel = Fuel::new(STEPS);
    let compared = compared_with_rows(statement.query, &fuel);
    // A query that both outputs a count and compares it must use one value for both, so equal Aggrefs match.
    let is_compared = |count: Aggref<'m>| {
        fuel.burn(compared.len() / 4).is_none()
            || compared.iter().any(|it| it.expr() == count.expr())
    };
    counts.iter().map(|&(_, count)| is_compared(count)).collect()
}

/// Wraps an estimate in `LEAST`, so that it can't exceed the number of rows or values that `count` aggregates.
fn capped<'m>(estimate: Expr<'m>, count: Aggref<'m>) -> Expr<'m> {
    // The cap needs a copy of the FILTER. Copies of subqueries would double at each level of nesting.
    if count.filter().is_some_and(Expr::has_subquery) {
        return estimate;
    }
    // Counting the values of an expression would evaluate it a second time.
    let value = count.arguments()[0];
    estimate.least(count_of(count, value.var().map(|_| value.copy())))
}

/// Builds `count(value)`, or `count(*)` if there is no value, with the same FILTER as the aggregate `other`.
fn count_of<'m>(other: Aggref<'m>, value: Option<Expr<'m>>) -> Expr<'m> {
    let function = if value.is_some() { F_COUNT_ANY } else { F_COUNT_ };
    let function = Function::get(function.into()).expect("it is built in");
    other.over_same_rows(&function, value.as_slice(), value.map_or(Oid::INVALID, Expr::collation))
}

/// Returns the aggregate in a slot if it is a `count(DISTINCT x)` that may be rewritten. Anyone may turn the
/// GUC on, so a count in a row security policy or a security barrier view is never a candidate.
fn candidate(slot: AggrefSlot<'_>) -> Option<Aggref<'_>> {
    let is_count = |it: &Aggref| {
        it.function() == F_COUNT_ANY.into() && it.is_distinct() && it.has_default_equality()
    };
    slot.call().filter(|it| is_count(it) && !slot.guards_access)
}

/// Whether the planner may push an aggregate over this table, or over one of its partitions, to a foreign server.
fn may_aggregate_remotely(table: Oid) -> bool {
    let Some(table) = Table::get(table) else { return false };
    let by_partition = table.is_partitioned()
        && settings::get(c"enable_partitionwise_aggregate").as_bytes() == b"on";
    let members = if by_partition { table.inheritance_tree(None) } else { vec![table] };
    members.iter().any(Table::can_aggregate_remotely)
}

/// Whether `approx_count_distinct` is sure to accept every value of an expression, with no error or warning.
fn can_be_hashed(value: Expr, sketch: Type) -> bool {
    let of_type = value.of_type();
    // Unless an anonymous row is written out as `ROW(…)`, its fields' types are not known until run time.
    ![RECORDOID, RECORDARRAYOID].contains(&of_type.oid())
        // Our aggregate would warn of a column of sketches a second time.
        && of_type != sketch
        && of_type.nested(value.collation()).into_iter().all(|(it, _)| compares_by_parts(it))
        && hashing::check_type(of_type, value.collation()).is_ok()
}

/// Whether a type's values are equal exactly when their components are, as our hashes assume. A superuser can
/// give an enum, a row or a range an equality of its own, and anyone can choose how a range orders its bounds.
fn compares_by_parts(of_type: Type) -> bool {
    match of_type.kind() {
        TypeKind::Scalar | TypeKind::Pseudo => true,
        TypeKind::Range | TypeKind::Multirange if !of_type.has_usual_order_of_bounds() => false,
        _ => of_type.equality().is_none_or(is_built_in),
    }
}
