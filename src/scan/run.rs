//! The running node: it reads rows until its memory is full or the table ends, and gives out groups.

use std::ops::Range;

use allocator_api2::vec::Vec as VecIn;
use pgrx::pg_sys::Datum;

use super::aggregates::{Aggregator, States};
use super::filter::Filter;
use super::groups::Groups;
use super::plan::{Method, Plan};
use super::value::Value;
use crate::error::Result;
use crate::pg::executor::{Arena, Node, Rows, Setup, Source, memory_limit};
use crate::pg::{Context, check_for_interrupts};

/// A list of more groups than this could outgrow the largest allocation that PostgreSQL allows.
const MOST_GROUPS: usize = 3_000_000;
/// With room for fewer rows than this, it is faster to flush than to go on.
pub const FEWEST_ROWS: usize = 4;
/// The most that a row can add to a key or a state of a group that is new.
const NEW_GROUP: usize = 512;
/// Enough for the values that one page can hold, so that only larger ones split a page.
const LEAST_BUDGET: usize = 8192;

/// The bytes that groups may take. The rest of the limit is for a new block of their memory, for
/// the values of the rows in hand, and for what is remembered of timestamps.
pub fn usable_memory() -> usize {
    memory_limit() / 8 * 7
}

pub struct FusedScan {
    steps: Steps,
    plan: Plan,
    table: Arena<Table>,
    usable_memory: usize,
    peak_memory: usize,
    /// How many rows to offer at once. If their values are large only the first are taken, and the
    /// work on the rest is lost, so then it shrinks.
    pace: usize,
    progress: Progress,
}

/// What each row goes through.
struct Steps {
    filter: Filter,
    keys: Vec<Value>,
    /// For each of the plan's aggregates, unless it shares another's state.
    aggregators: Vec<Option<Aggregator>>,
    numbers: Vec<u32>,
    /// The most bytes that one key or argument may take in the rows in hand.
    budget: usize,
}

/// The groups since the last flush.
struct Table {
    groups: Groups,
    states: VecIn<States, Context>,
}

#[derive(Default)]
struct Progress {
    /// The groups that are waiting to be given out.
    ungiven: Range<usize>,
    has_flushed: bool,
    is_at_end: bool,
}

impl FusedScan {
    pub fn new(setup: &Setup<'_>) -> Self {
        let plan = Plan::decode(setup.plan);
        let methods = plan.methods.iter().enumerate();
        let keys: Vec<_> = setup.keys.iter().map(|&key| Value::new(setup, key)).collect();
        let aggregators: Vec<_> =
            methods.map(|(index, &method)| Aggregator::new(setup, index, method)).collect();
        let inputs: usize = aggregators.iter().flatten().map(Aggregator::input_count).sum();
        let budget = (usable_memory() / 32 / (keys.len() + inputs).max(1)).max(LEAST_BUDGET);
        let filter = Filter::of_table(setup);
        let steps = Steps { filter, keys, aggregators, numbers: Vec::new(), budget };
        let table = Arena::new(memory_limit() / 32, |context| steps.new_table(context));
        let (usable_memory, progress) = (usable_memory(), Progress::default());
        Self { steps, plan, table, usable_memory, peak_memory: 0, pace: 1, progress }
    }

    /// Reads rows until the memory is full or there are no more.
    fn fill(&mut self, source: &mut Source) -> Result<()> {
        // A second partial sum would round differently, so from now on the final aggregate is given
        // each row's value by itself. That is slow, but the planner expected no flush.
        let apart = self.plan.keeps_order && self.progress.has_flushed;
        loop {
            while source.remaining() == 0 {
                if !source.read_page(|rows, select| select(self.steps.filter.apply(rows))) {
                    self.progress.is_at_end = true;
                    return Ok(());
                }
            }
            let Some(room) = self.room() else {
                self.progress.has_flushed = true;
                source.count(0, 0, 1);
                return Ok(());
            };
            let offered = source.remaining().min(self.pace).min(room);
            let taken =
                source.take(offered, |rows| self.steps.add(&mut self.table, rows, apart))?;
            self.pace = if taken < offered { taken } else { self.pace.max(2 * taken) };
            self.peak_memory = self.peak_memory.max(self.table.size());
        }
    }

    /// How many rows can be added without any risk of passing the limit, or `None` if it is time to
    /// flush. One row is always allowed into an empty table, and one group is never flushed.
    fn room(&self) -> Option<usize> {
        let (groups, keys) = (self.table.groups.len(), self.steps.keys.len());
        if keys == 0 {
            return Some(usize::MAX);
        }
        let (mut listed, mut growth, mut new) = (keys * Groups::GROWTH, 0, keys * NEW_GROUP);
        for (entry, largest) in self.steps.aggregators.iter().flatten().map(Aggregator::sizes) {
            (listed, growth, new) = (listed + entry, growth + largest, new + NEW_GROUP);
        }
        // Any row can make the lists double. It can also make its own group's states grow.
        let free = self.usable_memory.saturating_sub(self.table.size() + groups * listed);
        let rows = (free / (growth + new)).max(free.saturating_sub(groups * growth) / new);
        (groups <= 1 || (rows >= FEWEST_ROWS && groups < MOST_GROUPS)).then_some(rows.max(1))
    }

    fn clear(&mut self) {
        if self.table.groups.len() > 0 {
            self.table.renew(|context| self.steps.new_table(context));
        }
    }
}

impl Node for FusedScan {
    fn next(&mut self, source: &mut Source, row: &mut Vec<Option<Datum>>) -> Result<bool> {
        check_for_interrupts();
        let group = loop {
            if let Some(group) = self.progress.ungiven.next() {
                break group;
            }
            self.clear();
            if self.progress.is_at_end {
                // A query may have thousands of partitions, each with a node.
                self.steps.forget();
                source.with_scratch(|| ());
                return Ok(false);
            }
            self.fill(source)?;
            self.progress.ungiven = 0..self.table.groups.len();
        };
        let Table { groups, states } = &mut *self.table;
        groups.write_keys(group, row);
        let first = row.len();
        source.with_scratch(|| {
            for (index, aggregator) in self.steps.aggregators.iter().enumerate() {
                row.push(match self.plan.methods[index] {
                    Method::SameAs(earlier) => row[first + earlier],
                    _ => aggregator.as_ref().and_then(|it| it.take(&mut states[index], group)),
                });
            }
        });
        Ok(true)
    }

    fn restart(&mut self) {
        self.clear();
        self.steps.forget();
        self.progress = Progress::default();
    }

    fn peak_memory(&self) -> usize {
        self.peak_memory
    }
}

impl Steps {
    fn new_table(&self, context: Context) -> Table {
        let mut states = VecIn::new_in(context);
        states.resize_with(self.aggregators.len(), || States::new(context));
        Table { groups: Groups::new(self.keys.iter().map(Value::of_type), context), states }
    }

    /// Adds the first of some rows that have passed the filter, and returns how many. All values are
    /// evaluated before any state changes, since any of them may prove too large for all the rows.
    /// None is volatile, so those of the other rows can be evaluated again.
    fn add(&mut self, table: &mut Table, offered: Rows<'_>, apart: bool) -> Result<usize> {
        let mut rows = offered;
        let mut keys = Vec::with_capacity(self.keys.len());
        for key in &mut self.keys {
            let column = key.evaluate_within(rows, self.budget);
            rows = rows.take(column.len());
            keys.push(column);
        }
        let mut evaluated = Vec::with_capacity(self.aggregators.len());
        for (aggregator, states) in self.aggregators.iter_mut().zip(&mut table.states) {
            if let Some(aggregator) = aggregator {
                evaluated.push((aggregator.evaluate(&mut rows, self.budget), states));
            }
        }

        let len = rows.len();
        self.numbers.resize(self.numbers.len().max(2 * len), 0);
        let (groups, spare) = self.numbers[..2 * len].split_at_mut(len);
        table.groups.assign(keys.into_iter().map(|key| key.take(len)), groups, spare, apart);
        for (inputs, states) in evaluated {
            check_for_interrupts();
            inputs.add(states, table.groups.len(), rows, groups)?;
        }
        Ok(len)
    }

    fn forget(&mut self) {
        self.filter.forget();
        self.keys.iter_mut().for_each(Value::forget);
        self.aggregators.iter_mut().flatten().for_each(Aggregator::forget);
    }
}
