//! Adding rows to their groups, for as long as there is memory.

use allocator_api2::vec::Vec as VecIn;
use pg::backend::check_for_interrupts;
use pg::backend::memory::{Arena, scratch};
use pg::executor::{ExprSetup, OutputRow};
use pg::heap::Rows;
use pg::{ContextOwned, MemoryContext, Type, Value};

use super::aggregates::{Aggregator, GroupStates};
use super::groups::Groups;
use super::input::BatchInput;
use super::method::StateMethod;
use crate::error::Result;

/// With more groups than this, an array with an entry for each could exceed `MaxAllocSize`.
const MOST_GROUPS: usize = 3_000_000;
/// When there is memory for fewer rows than this, it is faster to flush than to go on.
pub const FEWEST_ROWS: usize = 4;
/// The most bytes that a row which starts a new group adds for each key and each state.
const NEW_GROUP: usize = 512;
/// The smallest budget in bytes for a key or an argument. The values stored in one page fit within it, so only
/// larger values make a page's rows be split into several batches.
const LEAST_BUDGET: usize = 8192;

/// Performs a partial hash aggregation of batches of rows, within a limit on memory.
pub struct Grouper<'m> {
    pipeline: Pipeline<'m>,
    methods: Vec<StateMethod>,
    table: Arena<'m, GroupTable<'static>>,
    /// The number of groups in `table`.
    groups: usize,
    usable_memory: usize,
    pub peak_memory: usize,
    /// The most rows to take in one batch. If their values are large, only the leading rows are added and the
    /// work on the rest is wasted, so this number then shrinks.
    batch_rows: usize,
}

/// The keys and aggregates that are evaluated for each row.
struct Pipeline<'m> {
    keys: Vec<BatchInput<'m>>,
    /// An entry for each aggregate, which is `None` if the aggregate shares another's state.
    aggregators: Vec<Option<Aggregator<'m>>>,
    numbers: Vec<u32>,
    /// The most bytes that the values of one key or argument may take in a batch.
    budget: usize,
}

/// The groups and states that have been built since the grouper was last emptied.
struct GroupTable<'m> {
    groups: Groups<'m>,
    /// An entry for each aggregate, which is `None` if the aggregate shares another's state.
    states: VecIn<Option<GroupStates<'m>>, MemoryContext<'m>>,
}

impl ContextOwned for GroupTable<'static> {
    type In<'m> = GroupTable<'m>;
}

impl<'m> Grouper<'m> {
    /// Creates a grouper whose groups may take `usable_memory` bytes. `methods` has an entry for each aggregate.
    pub fn new(setup: &ExprSetup<'m>, methods: Vec<StateMethod>, usable_memory: usize) -> Self {
        let keys: Vec<_> = setup.keys.iter().map(|&key| BatchInput::new(setup, key)).collect();
        let aggregator = |(index, &method)| Aggregator::new(setup, index, method);
        let aggregators: Vec<_> = methods.iter().enumerate().map(aggregator).collect();
        let inputs: usize = aggregators.iter().flatten().map(Aggregator::input_count).sum();
        let budget = (usable_memory / 32 / (keys.len() + inputs).max(1)).max(LEAST_BUDGET);
        let pipeline = Pipeline { keys, aggregators, numbers: Vec::new(), budget };
        let table = Arena::new(setup.memory, c"hyperbit groups", usable_memory / 28);
        Self { pipeline, methods, table, groups: 0, usable_memory, peak_memory: 0, batch_rows: 1 }
    }

    pub fn groups(&self) -> usize {
        self.groups
    }

    /// Returns how many rows can be added next with no risk of exceeding the memory limit, or `None` if the
    /// grouper must be emptied first. At least one row is allowed while there is at most one group.
    pub fn rows_that_fit(&self) -> Option<usize> {
        let (groups, keys) = (self.groups, self.pipeline.keys.len());
        if keys == 0 {
            return Some(self.batch_rows);
        }
        let (mut listed, mut growth, mut new) = (keys * Groups::GROWTH, 0, keys * NEW_GROUP);
        for (entry, largest) in self.pipeline.aggregators.iter().flatten().map(Aggregator::sizes) {
            (listed, growth, new) = (listed + entry, growth + largest, new + NEW_GROUP);
        }
        // Any row can make the arrays with an entry for each group double. It can also make its own group's
        // states grow.
        let free = self.usable_memory.saturating_sub(self.table.size() + groups * listed);
        let rows = (free / (growth + new)).max(free.saturating_sub(groups * growth) / new);
        (groups <= 1 || (rows >= FEWEST_ROWS && groups < MOST_GROUPS))
            .then_some(rows.clamp(1, self.batch_rows))
    }

    /// Adds the leading rows of a batch, and returns how many it added. With `group_per_row`, each row is a group of
    /// its own.
    pub fn add(&mut self, rows: Rows<'_>, group_per_row: bool) -> Result<usize> {
        self.table.fill(|memory| self.pipeline.new_table(memory));
        let taken = self.table.with(|table| {
            let taken = self.pipeline.add(table, rows, group_per_row);
            self.groups = table.groups.len();
            taken
        })?;
        self.batch_rows = if taken < rows.len() { taken } else { self.batch_rows.max(2 * taken) };
        self.peak_memory = self.peak_memory.max(self.table.size());
        Ok(taken)
    }

    /// Adds all of some rows. Whenever the memory is full, `empty` is called, which must take the groups and
    /// [`Self::clear`] the grouper.
    pub fn add_all(&mut self, mut rows: Rows<'_>, mut empty: impl FnMut(&mut Self)) -> Result<()> {
        while !rows.is_empty() {
            match self.rows_that_fit() {
                Some(room) => rows = rows.skip(self.add(rows.take(room.min(rows.len())), false)?),
                None => empty(self),
            }
        }
        Ok(())
    }

    /// Calls `visit` with the keys and states of each group, which have these `types`, and then drops the groups.
    pub fn drain(
        &mut self,
        types: &[Type],
        mut visit: impl for<'a> FnMut(Vec<Option<Value<'a>>>, MemoryContext<'a>),
    ) {
        for group in 0..self.groups {
            check_for_interrupts();
            scratch(|memory| {
                visit(OutputRow::collect(types, memory, |row| self.write(group, row)), memory)
            });
        }
        self.clear();
    }

    /// Appends a group's keys and then its partial states to an output row. A group can be written only once.
    pub fn write(&mut self, group: usize, row: &mut OutputRow<'_>) {
        self.table.with(|GroupTable { groups, states }| {
            groups.write_keys(group, row);
            let first = row.filled();
            for (index, aggregator) in self.pipeline.aggregators.iter_mut().enumerate() {
                if let StateMethod::SameAs(earlier) = self.methods[index] {
                    row.repeat(first + earlier);
                } else if let Some((aggregator, states)) =
                    aggregator.as_mut().zip(states[index].as_mut())
                {
                    aggregator.write(states, group, row);
                }
            }
        });
    }

    /// Drops the groups.
    pub fn clear(&mut self) {
        self.table.clear();
        self.groups = 0;
    }

    /// Discards the cached values of expressions, which may have other values from now on.
    pub fn forget(&mut self) {
        self.pipeline.keys.iter_mut().for_each(BatchInput::forget);
        self.pipeline.aggregators.iter_mut().flatten().for_each(Aggregator::forget);
    }
}

impl<'m> Pipeline<'m> {
    fn new_table<'a>(&self, memory: MemoryContext<'a>) -> GroupTable<'a> {
        let mut states = VecIn::new_in(memory);
        states.extend(self.aggregators.iter().map(|it| Some(it.as_ref()?.empty_states(memory))));
        GroupTable {
            groups: Groups::new(self.keys.iter().map(BatchInput::of_type), memory),
            states,
        }
    }

    /// Adds the leading rows of a batch that has passed the quals, and returns how many it added. All keys and
    /// arguments are evaluated before any state changes, since any of them may exceed its budget and shorten
    /// the batch. None is volatile, so the rows that are left over can safely be evaluated again.
    fn add(
        &mut self,
        table: &mut GroupTable,
        offered: Rows<'_>,
        group_per_row: bool,
    ) -> Result<usize> {
        let mut rows = offered;
        let mut keys = Vec::with_capacity(self.keys.len());
        for key in &mut self.keys {
            let values = key.evaluate_key(rows, self.budget);
            rows = rows.take(values.len());
            keys.push(values);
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
        table.groups.assign(&keys, groups, spare, group_per_row);
        for (inputs, states) in evaluated {
            check_for_interrupts();
            inputs.add(states, table.groups.len(), rows, groups)?;
        }
        Ok(len)
    }
}
