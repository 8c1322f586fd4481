//! Comparing what a roll-up has for a group with what its table has.

use pg::builtin::{FLOAT4OID, FLOAT8OID};
use pg::{MemoryContext, Value};

use crate::rollups::definition::MergeRule;
use crate::rollups::writing::builder::Group;
use crate::rollups::writing::part::{Merger, Part, StateMerger, is_same};

/// How a group's parts, or one of their states, compare with the table's rows. The later is the more serious.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Equal,
    /// The roll-up may have all the table's rows, and more: pruned rows, or the old values of updated ones.
    Exceeds,
    /// The table has a row that the roll-up lacks.
    Lacks,
}

/// Returns the number of rows in some parts.
pub fn rows_in(parts: &[Part<'_>]) -> i64 {
    parts.iter().map(|it| it.rows).sum()
}

pub fn compare<'a>(group: &Group<'a>, merger: &Merger<'_>, memory: MemoryContext<'a>) -> Outcome {
    // The view hides a group whose count of rows is not positive.
    let (stored_rows, table_rows) = (rows_in(&group.stored).max(0), rows_in(&group.built));
    if stored_rows < table_rows {
        return Outcome::Lacks;
    } else if table_rows == 0 {
        return if stored_rows == 0 { Outcome::Equal } else { Outcome::Exceeds };
    }
    let (Ok(stored), Ok(built)) =
        (merger.merge(&group.stored, memory), merger.merge(&group.built, memory))
    else {
        return Outcome::Exceeds;
    };
    let is_pruned = stored_rows > table_rows;
    let of_state = |(merger, (&stored, &built)): (&StateMerger, _)| match merger.rule {
        // The totals of a pruned group tell nothing.
        MergeRule::Add if is_pruned => Outcome::Exceeds,
        MergeRule::Add => compare_totals(stored, built, merger, memory),
        MergeRule::KeepExtreme | MergeRule::Unite => compare_sets(stored, built, merger, memory),
    };
    let outcomes = merger.states.iter().zip(stored.states.iter().zip(&built.states)).map(of_state);
    outcomes.fold(if is_pruned { Outcome::Exceeds } else { Outcome::Equal }, Outcome::max)
}

/// Compares two counts or sums of equally many rows. A sum from which updates have taken every value is zero, where the
/// table's is NULL.
fn compare_totals<'a>(
    stored: Option<Value<'a>>,
    built: Option<Value<'a>>,
    merger: &StateMerger<'_>,
    memory: MemoryContext<'a>,
) -> Outcome {
    let is_zero = |total: Value<'a>| is_same(Some(total), merger.difference(total, total, memory));
    match (stored, built) {
        _ if is_same(stored, built) => Outcome::Equal,
        (Some(only), None) | (None, Some(only)) if is_zero(only) => Outcome::Equal,
        // Floats round according to the order of addition, and can't give back all that an update has taken out.
        (Some(total), _) | (_, Some(total))
            if [FLOAT4OID, FLOAT8OID].contains(&total.of_type().oid()) =>
        {
            if are_close(stored, built) { Outcome::Equal } else { Outcome::Exceeds }
        }
        // An update can leave a `numeric` with more digits.
        (Some(stored), Some(built))
            if merger.difference(stored, built, memory).is_none_or(is_zero) =>
        {
            Outcome::Exceeds
        }
        _ => Outcome::Lacks,
    }
}

fn are_close(a: Option<Value<'_>>, b: Option<Value<'_>>) -> bool {
    let is_single = a.or(b).is_some_and(|it| it.of_type().oid() == FLOAT4OID);
    let float =
        |value: Value| if is_single { value.get::<f32>().into() } else { value.get::<f64>() };
    let (a, b, tolerance) =
        (a.map_or(0.0, float), b.map_or(0.0, float), if is_single { 1e-3 } else { 1e-9 });
    a.is_nan() && b.is_nan() || (a - b).abs() <= tolerance * a.abs().min(b.abs())
}

/// Compares two sketches or two extremes, each of which covers another if merging that in changes nothing.
fn compare_sets<'a>(
    stored: Option<Value<'a>>,
    built: Option<Value<'a>>,
    merger: &StateMerger<'_>,
    memory: MemoryContext<'a>,
) -> Outcome {
    // Of two extremes that are equal but have other bytes, the order of the operands decides which is kept.
    let covers = |a: Option<Value<'a>>, b| {
        [[a, b], [b, a]].into_iter().any(|pair| {
            merger.merge(pair.into_iter().flatten(), memory).is_ok_and(|it| is_same(it, a))
        })
    };
    if is_same(stored, built) {
        Outcome::Equal
    } else if !covers(stored, built) {
        Outcome::Lacks
    } else if covers(built, stored) {
        Outcome::Equal
    } else {
        Outcome::Exceeds
    }
}
