//! The running node: it reads rows until its memory is full or the table ends, and gives out groups.

use std::ops::Range;

use allocator_api2::vec::Vec as VecIn;
use pg::backend::check_for_interrupts;
use pg::backend::memory::{Arena, hash_memory_limit};
use pg::executor::{Node, Output, Setup, Source};
use pg::heap::Rows;
use pg::{Memory, Resident};

use super::aggregates::{Aggregator, States};
use super::filter::Filter;
use super::groups::Groups;
use super::input::Input;
use super::plan::{Method, Plan};
use crate::error::Result;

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
    hash_memory_limit() / 8 * 7
}

pub struct FusedScan<'m> {
    steps: Steps<'m>,
    plan: Plan,
    table: Arena<'m, Table<'static>>,
    /// How many groups it has.
    groups: usize,
    usable_memory: usize,
    peak_memory: usize,
    /// How many rows to offer at once. If their values are large only the first are taken, and the
    /// work on the rest is lost, so then it shrinks.
    pace: usize,
    progress: Progress,
}

/// What each row goes through.
struct Steps<'m> {
    filter: Filter<'m>,
    keys: Vec<Input<'m>>,
    /// For each of the plan's aggregates, unless it shares another's state.
    aggregators: Vec<Option<Aggregator<'m>>>,
    numbers: Vec<u32>,
    /// The most bytes that one key or argument may take in the rows in hand.
    budget: usize,
}

/// The groups since the last flush.
struct Table<'m> {
    groups: Groups<'m>,
    /// For each aggregator.
    states: VecIn<Option<States<'m>>, Memory<'m>>,
}

impl Resident for Table<'static> {
    type In<'m> = Table<'m>;
}

#[derive(Default)]
struct Progress {
    /// The groups that are waiting to be given out.
    ungiven: Range<usize>,
    has_flushed: bool,
    is_at_end: bool,
}

impl<'m> FusedScan<'m> {
    pub fn new(setup: &Setup<'_, 'm>) -> Self {
        let plan = Plan::decode(setup.plan);
        let methods = plan.methods.iter().enumerate();
        let keys: Vec<_> = setup.keys.iter().map(|&key| Input::new(setup, key)).collect();
        let aggregators: Vec<_> =
            methods.map(|(index, &method)| Aggregator::new(setup, index, method)).collect();
        let inputs: usize = aggregators.iter().flatten().map(Aggregator::input_count).sum();
        let budget = (usable_memory() / 32 / (keys.len() + inputs).max(1)).max(LEAST_BUDGET);
        let filter = Filter::of_table(setup);
        let steps = Steps { filter, keys, aggregators, numbers: Vec::new(), budget };
        let table = Arena::new(setup.memory, c"hyperbit groups", hash_memory_limit() / 32);
        let (usable_memory, progress) = (usable_memory(), Progress::default());
        Self { steps, plan, table, groups: 0, usable_memory, peak_memory: 0, pace: 1, progress }
    }

    /// Reads rows until the memory is full or there are no more.
    fn fill(&mut self, source: &mut Source) -> Result<()> {
        // A second partial sum would round differently, so from now on the final aggregate is given
        // each row's value by itself. That is slow, but the planner expected no flush.
        let apart = self.plan.keeps_order && self.progress.has_flushed;
        loop {
            while source.remaining() == 0 {
                if !source.read_page(|rows| self.steps.filter.apply(rows)) {
                    self.progress.is_at_end = true;
                    return Ok(());
                }
            }
            let Some(room) = self.room() else {
                self.progress.has_flushed = true;
                source.count_event();
                return Ok(());
            };
            let offered = source.remaining().min(self.pace).min(room);
            let taken = source.take(offered, |rows| self.add(rows, apart))?;
            self.pace = if taken < offered { taken } else { self.pace.max(2 * taken) };
            self.peak_memory = self.peak_memory.max(self.table.size());
        }
    }

    /// How many rows can be added without any risk of passing the limit, or `None` if it is time to
    /// flush. One row is always allowed into an empty table, and one group is never flushed.
    fn room(&self) -> Option<usize> {
        let (groups, keys) = (self.groups, self.steps.keys.len());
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

    /// Adds the first of some rows to the table, and returns how many.
    fn add(&mut self, rows: Rows<'_>, apart: bool) -> Result<usize> {
        self.table.fill(|memory| self.steps.new_table(memory));
        self.table.with(|table| {
            let taken = self.steps.add(table, rows, apart);
            self.groups = table.groups.len();
            taken
        })
    }

    fn clear(&mut self) {
        self.table.clear();
        self.groups = 0;
    }
}

impl<'m> Node<'m> for FusedScan<'m> {
    fn next(&mut self, source: &mut Source<'m>, row: &mut Output<'_>) -> Result<bool> {
        check_for_interrupts();
        let group = loop {
            if let Some(group) = self.progress.ungiven.next() {
                break group;
            }
            self.clear();
            if self.progress.is_at_end {
                // A query may have thousands of partitions, each with a node.
                self.steps.forget();

                return Ok(false);
            }
            self.fill(source)?;
            self.progress.ungiven = 0..self.groups;
        };
        self.table.with(|Table { groups, states }| {
            groups.write_keys(group, row);
            let first = row.filled();
            for (index, aggregator) in self.steps.aggregators.iter_mut().enumerate() {
                if let Method::SameAs(earlier) = self.plan.methods[index] {
                    row.repeat(first + earlier);
                } else if let Some((aggregator, states)) =
                    aggregator.as_mut().zip(states[index].as_mut())
                {
                    aggregator.write(states, group, row);
                }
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

impl<'m> Steps<'m> {
    fn new_table<'a>(&self, memory: Memory<'a>) -> Table<'a> {
        let mut states = VecIn::new_in(memory);
        states.extend(self.aggregators.iter().map(|it| Some(it.as_ref()?.no_states(memory))));
        Table { groups: Groups::new(self.keys.iter().map(Input::of_type), memory), states }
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
            if let (Some(aggregator), Some(states)) = (aggregator, states) {
                evaluated.push((aggregator.evaluate(&mut rows, self.budget), states));
            }
        }

        let len = rows.len();
        self.numbers.resize(self.numbers.len().max(2 * len), 0);
        let (groups, spare) = self.numbers[..2 * len].split_at_mut(len);
        table.groups.assign(keys.into_iter().map(|key| key.slice(0..len)), groups, spare, apart);
        for (inputs, states) in evaluated {
            check_for_interrupts();
            inputs.add(states, table.groups.len(), rows, groups)?;
        }
        Ok(len)
    }

    fn forget(&mut self) {
        self.filter.forget();
        self.keys.iter_mut().for_each(Input::forget);
        self.aggregators.iter_mut().flatten().for_each(Aggregator::forget);
    }
}
