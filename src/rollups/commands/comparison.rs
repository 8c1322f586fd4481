//! Comparing what a roll-up has for a group with what its table has.

use hyperbit_core::RangeSet;
use pg::builtin::{FLOAT4OID, FLOAT8OID};
use pg::{MemoryContext, Value};

use crate::rollups::definition::MergeRule;
use crate::rollups::record::marks::MOST_RANGES;
use crate::rollups::writing::builder::Group;
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::part::{Merger, Part, StateMerger, is_same};

/// How a group's parts, or one of their states, compare with the table's rows. The later is the more serious.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Equal,
    /// Equal, but for the last digits of a sum of floats.
    Close,
    /// The roll-up may have all the table's rows, and more: pruned rows, or the old values of updated ones.
    Exceeds,
    /// The table has a row that the roll-up lacks.
    Lacks,
}

/// The positions in the time column at which each kind of difference has been found.
#[derive(Default)]
pub struct Findings {
    /// How many rows of the view differ from those of the query.
    pub groups: u64,
    pub differing: RangeSet,
    /// The roll-up has something that the table has not.
    pub excess: RangeSet,
    /// The roll-up has more rows than the table.
    pub pruned: RangeSet,
    /// Likewise, but the table still has some of the group's rows.
    pub partly_pruned: RangeSet,
    /// The table has something that the roll-up lacks, by a fault.
    pub missing: RangeSet,
    /// Likewise, but at a time that is `excused`.
    pub omitted: RangeSet,
    excused: RangeSet,
    /// The totals agree, but some rows lie outside the bounds of their group's parts.
    pub misplaced: RangeSet,
    /// A sum of floats is only close.
    pub rounded: RangeSet,
}

impl Findings {
    /// Begins a comparison in which it is no fault to lack rows at some times.
    pub fn excusing(excused: RangeSet) -> Self {
        Self { excused, ..Self::default() }
    }

    /// Compares one group, and notes where it differs.
    pub fn add<'a>(
        &mut self,
        group: &Group<'a>,
        table: &PartsTable<'_>,
        memory: MemoryContext<'a>,
    ) -> Outcome {
        let outcome = compare(group, &table.merger, memory);
        let built: Vec<_> = group.built.iter().map(|it| table.timeline.of_built(it)).collect();
        let stored: Vec<_> = group.stored.iter().map(|it| table.timeline.of_stored(it)).collect();
        let cover = |times: &mut RangeSet, is_found: bool, ranges: &[&[[i64; 2]]]| {
            ranges
                .concat()
                .into_iter()
                .filter(|_| is_found)
                .for_each(|range| times.cover(range, 0, MOST_RANGES));
        };
        if outcome <= Outcome::Close {
            cover(&mut self.rounded, outcome == Outcome::Close, &[&built, &stored]);
            let is_outside = |[first, last]: &[i64; 2]| {
                stored.iter().all(|it| *first < it[0]) || stored.iter().all(|it| it[1] < *last)
            };
            cover(&mut self.misplaced, built.iter().any(is_outside), &[&built, &stored]);
            return outcome;
        }
        let (stored_rows, table_rows) = (rows_in(&group.stored), rows_in(&group.built));
        self.groups += u64::from(stored_rows != 0 || table_rows != 0 || outcome == Outcome::Lacks);
        let is_pruned = stored_rows > table_rows;
        cover(&mut self.differing, true, &[&built, &stored]);
        let lacking = if built.is_empty() { &stored } else { &built };
        let is_excused = lacking.iter().any(|&range| self.excused.overlaps(range));
        cover(
            if is_excused { &mut self.omitted } else { &mut self.missing },
            outcome == Outcome::Lacks,
            &[lacking],
        );
        cover(&mut self.excess, outcome == Outcome::Exceeds || is_pruned, &[&stored]);
        cover(&mut self.pruned, is_pruned, &[&built, &stored]);
        cover(&mut self.partly_pruned, is_pruned && table_rows > 0, &[&built, &stored]);
        outcome
    }
}

/// Returns the number of rows in some parts.
pub fn rows_in(parts: &[Part<'_>]) -> i64 {
    parts.iter().map(|it| it.rows).sum()
}

fn compare<'a>(group: &Group<'a>, merger: &Merger<'_>, memory: MemoryContext<'a>) -> Outcome {
    // A negative count comes of updating a row that was never counted.
    let (stored_rows, table_rows) = (rows_in(&group.stored), rows_in(&group.built));
    if stored_rows < table_rows {
        return Outcome::Lacks;
    }
    let states_of = |parts: &[Part<'a>]| match parts {
        [] => Ok(vec![None; merger.states.len()]),
        _ => merger.merge(parts, memory).map(|it| it.states),
    };
    let (Ok(stored), Ok(built)) = (states_of(&group.stored), states_of(&group.built)) else {
        return Outcome::Exceeds;
    };
    let is_pruned = stored_rows > table_rows;
    let of_state = |(merger, (&stored, &built)): (&StateMerger, _)| match merger.rule {
        // The totals of a pruned group tell nothing.
        MergeRule::Add if is_pruned => Outcome::Exceeds,
        MergeRule::Add => compare_totals(stored, built, merger, memory),
        MergeRule::KeepExtreme | MergeRule::Unite => compare_sets(stored, built, merger, memory),
    };
    let outcomes = merger.states.iter().zip(stored.iter().zip(&built)).map(of_state);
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
            if are_close(stored, built) { Outcome::Close } else { Outcome::Exceeds }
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
