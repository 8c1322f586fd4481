//! What it is expected to cost to answer a query from a roll-up.
//!
//! The planner's price for a tuple of the table varies a hundredfold with how the table is read, and is often far from
//! the truth. So work on the roll-up is counted in tuples, each at the price that the table's own scan is charged.

use hyperbit_core::RangeSet;
use pg::builtin::{BOOLOID, TIMESTAMPOID, TIMESTAMPTZOID};
use pg::catalog::is_btree_equality;
use pg::nodes::{Expr, ExprKind};
use pg::planner::{Leaf, Rel};

use super::from_parts::{PartsQuery, wanted_times};
use super::translate::Unfit;
use crate::buckets::{Bucket, DAY, NULL_POSITION, SECOND, is_infinite};
use crate::exprs::ExprProperties;
use crate::scan::count_groups;

/// The work of starting the node, which plans its readings. All these are in tuples of the table.
const START: f64 = 1500.0;
/// The work of reading a part twice, and of uniting each of its sketches.
const PART: f64 = 2.0;
const SKETCH: f64 = 2.0;
/// The work of passing over a part that the query doesn't need.
const SKIPPED_PART: f64 = 0.3;
/// The work on a tuple that the node reads from the table.
const TUPLE: f64 = 1.5;

pub const CHANGED: &str = "rows have changed or gone in most of the query's times, which it can't answer until they are checked or rebuilt";

/// PostgreSQL's own scan of a table.
pub struct TableScan<'a, 'p> {
    rel: Rel<'p>,
    leaves: &'a [Leaf<'p>],
    cost: f64,
    tuple_cost: f64,
    /// Whether it is for a generic plan, which is costed for an average tenant and a very short period.
    is_guess: bool,
}

/// The cost of the node, and how many parts it reads.
pub struct Estimate {
    pub cost: f64,
    pub parts: f64,
    /// The times in which the roll-up is not trusted, and whether those are most of the query's.
    pub untrusted: RangeSet,
    pub is_mostly_changed: bool,
}

impl<'a, 'p> TableScan<'a, 'p> {
    pub fn new(rel: Rel<'p>, leaves: &'a [Leaf<'p>]) -> Self {
        let fetched = |it: &Leaf| {
            it.planned_bitmap()
                .filter(|_| !it.is_seq_scanned())
                .map_or(it.rel().tuples(), |it| it.tuples)
        };
        let cost: f64 = leaves.iter().map(Leaf::planned_cost).sum();
        let is_guess = rel.quals().iter().any(|it| it.expr().any(Expr::is_external_parameter));
        Self {
            rel,
            leaves,
            cost,
            tuple_cost: cost / leaves.iter().map(fetched).sum::<f64>().max(1.0),
            is_guess,
        }
    }

    /// Returns the least that any roll-up can cost. In a generic plan the node is not charged for starting, since that
    /// loses under a millisecond if the guess is right.
    pub fn start_cost(&self) -> f64 {
        if self.is_guess { 0.0 } else { START * self.tuple_cost }
    }

    pub fn estimate(&self, query: &PartsQuery<'_, 'p>) -> Result<Estimate, Unfit> {
        let rollup = query.rollup;
        let (wanted, untrusted) =
            (wanted_times(rollup, &self.known_quals(query)), rollup.untrusted_times(None));
        let all_times = self.stored_times(query);
        let span = Some(wanted.intersection(&all_times))
            .filter(|it| !it.is_empty())
            .unwrap_or_else(|| wanted.clone());
        if span.difference(&untrusted).is_empty() && !span.is_empty() {
            return Err(CHANGED.into());
        }
        let changed = share_of(&span.intersection(&untrusted), &span);
        let uneven = uneven_share(query, &wanted, &span);
        if uneven >= 1.0 {
            return Err(
                "the query's buckets of time are not made of whole buckets of its own".into()
            );
        }
        let share = (changed + uneven).min(1.0);
        let of_table = match share > 0.0 || !wanted.intersection(&untrusted).is_empty() {
            true => self.cost_of_share(share, query),
            false => 0.0,
        };

        let in_span = rollup.parts.estimated_rows() * share_of(&span, &all_times);
        let is_fixed = |index: usize| self.has_one_value(rollup.keys[index]);
        let varying = (0..rollup.keys.len())
            .filter(|&it| !is_fixed(it))
            .map(|it| rollup.keys[it].with_varno(self.rel.relid()));
        let mut parts = count_groups(self.rel, &Vec::from_iter(varying)).min(in_span);
        let mut skipped =
            if rollup.leading_keys().into_iter().any(is_fixed) { 0.0 } else { in_span - parts };
        if self.is_guess {
            // The rows are a guess, so they are taken to have as many parts as the table's rows have on average.
            let tuples: f64 = self.leaves.iter().map(|it| it.rel().tuples()).sum();
            (parts, skipped) = (parts.min(self.rel.rows() * in_span / tuples.max(1.0)), 0.0);
        }
        let sketches = query.states.methods.iter().filter(|it| it.is_union()).count() as f64;
        let work = parts * (PART + sketches * SKETCH) + skipped * SKIPPED_PART;
        Ok(Estimate {
            cost: self.start_cost() + work * self.tuple_cost + of_table,
            parts,
            untrusted,
            is_mostly_changed: changed > 0.5,
        })
    }

    /// Returns the quals on the time column whose values can be had now.
    fn known_quals(&self, query: &PartsQuery<'_, 'p>) -> Vec<Expr<'p>> {
        let time = query.rollup.time.as_ref().map(|it| it.0.attnum);
        let on_time = self
            .rel
            .quals()
            .into_iter()
            .filter(|it| it.expr().vars().iter().map(|it| it.varattno).eq(time));
        on_time
            .map(|it| it.folded().with_varno(1))
            .filter(|it| !it.any(Expr::is_parameter))
            .collect()
    }

    fn time_column(&self, query: &PartsQuery<'_, 'p>) -> Option<Expr<'p>> {
        let (column, _) = query.rollup.time.as_ref()?;
        Some(Expr::of_column(column, query.rollup.definition.memory).with_varno(self.rel.relid()))
    }

    /// Returns the range that the statistics give for the time column, or else all times.
    fn stored_times(&self, query: &PartsQuery<'_, 'p>) -> RangeSet {
        let Some(column) = self.time_column(query) else { return RangeSet::all() };
        let ends = [self.leaves.first(), self.leaves.last()]
            .into_iter()
            .flatten()
            .map(|it| it.translate(column));
        let bounds = [column].into_iter().chain(ends).flat_map(|it| self.rel.planner.histogram(it));
        let finite = RangeSet::from_iter(
            bounds.filter(|&it| !is_infinite(it, column.of_type())).map(|it| [it; 2]),
        );
        finite.hull().map_or_else(RangeSet::all, |it| RangeSet::from_iter([it]))
    }

    /// Returns the cost of reading a share of the query's rows by ranges of time.
    fn cost_of_share(&self, share: f64, query: &PartsQuery<'_, 'p>) -> f64 {
        let Some(column) = self.time_column(query) else { return self.cost };
        let attnum_in = |leaf: &Leaf<'p>| leaf.translate(column).var().map(|it| it.varattno);
        if self
            .leaves
            .iter()
            .all(|leaf| attnum_in(leaf).is_some_and(|it| leaf.rel().has_index_on(it)))
        {
            return self.cost * share * TUPLE;
        }
        match column.var().is_some_and(|it| self.rel.partitioned_by().contains(&it.varattno)) {
            true if share == 0.0 => 0.0,
            true => self.cost * (share + 1.0 / self.leaves.len() as f64).min(1.0),
            false => self.cost,
        }
    }

    /// Whether a qual says that a key equals one value.
    fn has_one_value(&self, key: Expr<'p>) -> bool {
        self.rel.quals().iter().any(|qual| match qual.expr().with_varno(1).kind() {
            ExprKind::Call(call) if call.operator.is_some_and(is_btree_equality) => {
                call.arguments.iter().any(|it| it.without_relabel() == key)
                    && call.arguments.iter().any(|it| it.is_fixed())
            }
            _ => false,
        })
    }
}

fn length(times: &RangeSet) -> f64 {
    times.ranges().iter().map(|[first, last]| last.abs_diff(*first) as f64 + 1.0).sum()
}

fn share_of(some: &RangeSet, all: &RangeSet) -> f64 {
    (length(some) / length(all).max(1.0)).min(1.0)
}

/// Estimates the share of a query's rows that are in periods which its bounds or its own buckets cut through.
fn uneven_share(query: &PartsQuery<'_, '_>, wanted: &RangeSet, span: &RangeSet) -> f64 {
    let rollup = query.rollup;
    let own = rollup.time.as_ref().and_then(|&(_, key)| Bucket::of(rollup.keys[key]));
    let Some((own, width)) = own.and_then(|it| it.width().map(|width| (it, (width as i64).max(1))))
    else {
        return 0.0;
    };
    let is_timestamp = [TIMESTAMPOID, TIMESTAMPTZOID].contains(&own.column.of_type().oid());
    // Longer buckets than a day begin at midnight, and a bound that ends in 59.999 has almost no row beyond it.
    let (step, slack) = if is_timestamp { (width.min(DAY), SECOND) } else { (width, 0) };
    let offset = |time: i64| own.clock_offset(time, rollup.time_zone());

    let cuts_period =
        |time: i64| (time.wrapping_add(offset(time) + slack)).rem_euclid(step) > slack;
    let bounds = wanted.ranges().iter().flat_map(|&[first, last]| [first, last.saturating_add(1)]);
    let ragged =
        bounds.filter(|&it| it > NULL_POSITION + 1 && it < i64::MAX && cuts_period(it)).count();
    let middle = span.hull().map_or(0, |[first, last]| first.midpoint(last));
    let share_cut_by = |&expr: &Expr| {
        // A generic plan's unit is taken to be a day, and its zone to be another than the roll-up's.
        let is_unknown = is_timestamp
            && expr.of_type().oid() != BOOLOID
            && expr.any(Expr::is_external_parameter);
        let bucket = Bucket::of(expr);
        let theirs = bucket
            .as_ref()
            .and_then(Bucket::width)
            .map(|it| (it as i64).max(1))
            .or(is_unknown.then_some(DAY))?;
        let shift =
            bucket.filter(|_| !is_unknown).map(|it| it.clock_offset(middle, None) - offset(middle));
        let is_aligned = theirs % width == 0 && shift.is_some_and(|it| it % step == 0);
        (!is_aligned).then(|| width as f64 / theirs as f64)
    };
    let cut = query.buckets.iter().filter_map(share_cut_by).fold(0.0, f64::max);
    // A short range within one period is left to the costs.
    cut.max((cut + ragged as f64 * width as f64 / 2.0 / length(span).max(1.0)).min(0.99))
}
