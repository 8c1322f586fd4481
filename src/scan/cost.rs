//! What the node is expected to cost, in the planner's units.
//!
//! Pages cost what they do in PostgreSQL's own scans; see `access`. The factors below are
//! rounded from the times in `make bench-sql ONLY=scan`.

use hyperbit_core::Precision;
use pg::nodes::Expr;
use pg::planner::{Bitmap, CostSettings, Grouping, ScanCost};

use super::access::Access;
use super::group_count::count_groups;
use super::run::usable_memory;
use crate::buckets::Bucket;
use crate::grouping::aggregates::{highest_precision, largest_sketch};
use crate::grouping::filter;
use crate::grouping::grouper::FEWEST_ROWS;
use crate::grouping::method::StateMethod;

/// The fraction of `cpu_tuple_cost` or `cpu_operator_cost` that a tuple or an operator costs in the node's loops.
const TIGHT_LOOP: f64 = 0.25;
/// The cost of starting a node, in units of `cpu_operator_cost`.
const START: f64 = 400.0;
/// The cost of outputting one group's sketch and merging it again, in units of `cpu_operator_cost`.
const SKETCH_STATE: f64 = 16.0;
/// Replaces [`SKETCH_STATE`] below a join. It is higher because the ordinary plan has no corresponding group of
/// its own to create and finalise.
const EARLY_STATE: f64 = 48.0;
/// The cost of copying one byte of a wide key to the final aggregate, which may spill it, in units of
/// `cpu_operator_cost`.
const WIDE_BYTE: f64 = 0.125;
/// The cost for each pair of outputs, which the planner compares as it finishes the plan, in units of
/// `cpu_operator_cost`.
const PAIR_OF_OUTPUTS: f64 = 2.0;

/// The cost of planning and initialising a key or an aggregate again for another partition, in units of
/// `cpu_operator_cost`.
const OUTPUT_AGAIN: f64 = 2000.0;

/// The bytes of groups that fit in a processor's cache.
const CACHED_BYTES: f64 = 3e6;
/// The cost of a row for each doubling of the groups' memory beyond [`CACHED_BYTES`], in units of `cpu_tuple_cost`.
const CACHE_MISS: f64 = 0.75;

/// The size in bytes of a typical key or state.
const NARROW: f64 = 64.0;

/// Returns the cost of preparing the keys and aggregates again for each table after the first. An Agg node is
/// prepared once, but each partition has a fused scan of its own. The first two outputs are covered by `START`.
pub fn setup_cost(query: &Grouping, tables: &[Access]) -> f64 {
    const FEW: usize = 2;
    let outputs = (query.keys().len() + query.aggregates().len()).saturating_sub(FEW);
    // A generic plan is made once, and most of its partitions are pruned before they are initialised.
    let started = tables.iter().filter(|it| !it.is_guess).count();
    (started.saturating_sub(1) * outputs) as f64
        * OUTPUT_AGAIN
        * CostSettings::current().cpu_operator_cost
}

/// Estimates the cost and the output rows of the fused scans for one query.
pub struct ScanEstimate<'a, 'p> {
    query: &'a Grouping<'p>,
    tables: &'a [Access<'p>],
    settings: CostSettings,
    /// The estimated number of groups in each table.
    groups: Vec<f64>,
    /// The startup cost of the keys and aggregates, and their cost for each row that passes the quals.
    outputs: (f64, f64),
    /// The precision of each sketch that a group has.
    sketches: Vec<Precision>,
    other_states: f64,
    /// The total bytes by which a group's keys exceed [`NARROW`] bytes each.
    wide_bytes: f64,
}

impl<'a, 'p> ScanEstimate<'a, 'p> {
    pub fn new(query: &'a Grouping<'p>, tables: &'a [Access<'p>], methods: &[StateMethod]) -> Self {
        let (keys, settings) = (query.keys(), CostSettings::current());
        let groups_in = |Access { table, .. }: &Access<'p>| {
            let keys: Vec<_> = keys.iter().map(|&key| table.translate(key)).collect();
            count_groups(table.rel(), &keys)
        };
        let groups = tables.iter().map(groups_in).collect();
        let excess = |&value: &Expr<'p>| (query.planner.width_of(value) - NARROW).max(0.0);
        let mut this = Self {
            query,
            tables,
            settings,
            groups,
            outputs: (0.0, 0.0),
            sketches: Vec::new(),
            other_states: 0.0,
            wide_bytes: keys.iter().map(excess).sum(),
        };
        let (mut values, mut filters, mut steps) = (keys.clone(), Vec::new(), keys.len() as f64);
        for (&aggregate, &method) in query.aggregates().iter().zip(methods) {
            match (method, highest_precision(aggregate, method)) {
                (StateMethod::SameAs(_), _) => continue,
                (_, None) => this.other_states += 1.0,
                (_, Some(precision)) => this.sketches.push(precision),
            }
            steps += if let StateMethod::Functions { .. } = method { 2.0 } else { 1.0 };
            values.extend(aggregate.arguments());
            filters.extend(aggregate.filter());
        }
        let values = this.cost_of(&values, |value| Bucket::of(value).is_some());
        let filters = this.cost_of(&filters, filter::is_simple);
        let pairs = ((keys.len() + methods.len()) as f64).powi(2) / 2.0;
        this.outputs = (
            values.0 + filters.0 + pairs * PAIR_OF_OUTPUTS * settings.cpu_operator_cost,
            values.1 + filters.1 + steps * TIGHT_LOOP * settings.cpu_operator_cost,
        );
        this
    }

    /// Estimates how many groups the whole query has.
    pub fn groups(&self) -> f64 {
        let whole = count_groups(self.query.input, &self.query.final_keys());
        whole.min(self.groups.iter().sum::<f64>() * self.join_fanout()).ceil()
    }

    /// Returns how many rows the joins produce for each row of the scanned table, but at least 1.
    fn join_fanout(&self) -> f64 {
        (self.query.input.rows() / self.query.table.rows()).max(1.0)
    }

    /// Returns the cost and output rows of each table's scan, when its rows are divided among `processes`
    /// processes.
    pub fn scans(&self, processes: f64, keeps_order: bool) -> Vec<ScanCost<'a, 'p>> {
        let CostSettings { cpu_tuple_cost, cpu_operator_cost, .. } = self.settings;
        let setup = setup_cost(self.query, self.tables) / self.tables.len() as f64;
        let scan = |(access, &groups): (&'a Access<'p>, &f64)| {
            let Access { ref table, bitmap, .. } = *access;
            let (tuples, rows) =
                (access.tuples / processes, (table.rel().rows() / processes).max(1.0));
            let (mut quals, indexed) =
                (table.quals(), bitmap.map_or_else(Vec::new, Bitmap::conditions));
            quals.retain(|&qual| !indexed.iter().any(|it| it.expr() == qual));
            let quals = self.cost_of(&quals, filter::is_simple);
            let output_rows = self.partial_groups(groups, rows, keeps_order);
            let state = if self.query.input.is_join() { EARLY_STATE } else { SKETCH_STATE };
            let states = self.sketches.len() as f64 * state
                + self.other_states * 2.0
                + self.wide_bytes * WIDE_BYTE;
            let start = if access.is_guess { 0.0 } else { START * cpu_operator_cost };
            let cost = access.reading_cost
                + setup
                + (start + quals.0 + self.outputs.0)
                + tuples * (TIGHT_LOOP * cpu_tuple_cost + quals.1)
                + rows * (self.outputs.1 + self.cache_miss_cost(groups, rows) * cpu_tuple_cost)
                + output_rows * (cpu_tuple_cost + states * cpu_operator_cost * self.join_fanout());
            ScanCost { table, bitmap, cost, rows: output_rows.ceil() }
        };
        self.tables.iter().zip(&self.groups).map(scan).collect()
    }

    /// Returns the total startup cost and per-tuple cost of some expressions. An expression for which `is_fast`
    /// holds is charged as one operator in a tight loop.
    fn cost_of(&self, exprs: &[Expr<'p>], is_fast: impl Fn(Expr<'p>) -> bool) -> (f64, f64) {
        exprs.iter().fold((0.0, 0.0), |sum, &expr| {
            let (once, each) = self.query.planner.cost_of(expr);
            (
                sum.0 + once,
                sum.1
                    + if is_fast(expr) {
                        TIGHT_LOOP * self.settings.cpu_operator_cost
                    } else {
                        each
                    },
            )
        })
    }

    /// Estimates how many partial groups the node outputs over all its flushes, if the rows are in random order.
    fn partial_groups(&self, groups: f64, rows: f64, keeps_order: bool) -> f64 {
        // The node flushes while it still has room for a few rows to make their sketches dense.
        let largest: usize = self.sketches.iter().map(|&it| largest_sketch(it)).sum();
        let room = usable_memory() as f64 - groups.min(FEWEST_ROWS as f64) * largest as f64;
        let mut rows_a_flush = rows;
        while groups > 1.0 && rows_a_flush > 2.0 && self.bytes(groups, rows_a_flush) > room {
            rows_a_flush /= 1.5;
        }
        match rows / rows_a_flush {
            ..=1.0 => groups.min(rows),
            _ if keeps_order => rows,
            flushes => flushes * groups_in(groups, rows_a_flush),
        }
    }

    /// Estimates the bytes that the node's groups take after `rows` rows of a table that has `groups` groups.
    fn bytes(&self, groups: f64, rows: f64) -> f64 {
        let groups = groups_in(groups, rows);
        let sketches = self.sketches.iter().map(|&it| sketch_bytes(it, rows / groups));
        groups * (100.0 + sketches.sum::<f64>() + self.other_states * NARROW + self.wide_bytes)
    }

    /// Returns the cost of a row's cache misses on its group, in units of `cpu_tuple_cost`. An ordinary plan
    /// has the same misses and is not charged for them, so we charge only for the rows that a join would have
    /// dropped first.
    fn cache_miss_cost(&self, groups: f64, rows: f64) -> f64 {
        let dropped = (1.0 - self.query.input.rows() / self.query.table.rows()).max(0.0);
        let bytes = self.bytes(groups, rows).min(usable_memory() as f64);
        dropped * CACHE_MISS * (bytes / CACHED_BYTES).log2().max(0.0)
    }
}

/// Returns the expected number of distinct groups among `rows` rows that are drawn at random from `groups` groups.
fn groups_in(groups: f64, rows: f64) -> f64 {
    (-groups * (-rows / groups).exp_m1()).min(rows)
}

/// Estimates the bytes of memory that a sketch takes after `values` values have been added.
fn sketch_bytes(precision: Precision, values: f64) -> f64 {
    let dense = 450.0 + 2.4 * precision.substreams() as f64;
    match values {
        ..=14.0 => 450.0,
        ..=112.0 => 900.0,
        _ => dense.min(9000.0 + 12.0 * values),
    }
}
