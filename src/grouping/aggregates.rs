//! Adding rows to the states of their groups.

use allocator_api2::vec::Vec as VecIn;
use hyperbit_core::{Algorithm, Batched, Precision, Shape};
use pg::MemoryContext;
use pg::executor::{self, ExprSetup, OutputRow, Transition};
use pg::heap::{ColumnVector, Rows};
use pg::nodes::Aggref;

use super::filter::Filter;
use super::input::BatchInput;
use super::method::{StateKind, StateMethod};
use super::sketches::{Sketcher, Sketches, only_group};
use crate::error::Result;
use crate::extension::aggregates::constant_precision;

/// Evaluates one aggregate's FILTER and arguments, and advances its state in each group.
pub struct Aggregator<'m> {
    filter: Option<Filter<'m>>,
    /// The group of each row that passed the FILTER.
    groups: Vec<u32>,
    /// The aggregate's arguments. If we build the sketch ourselves, these are only the values to be hashed.
    inputs: Vec<BatchInput<'m>>,
    builder: StateBuilder<'m>,
}

enum StateBuilder<'m> {
    Sketch(Sketcher<'m>),
    Count,
    Functions { transition: Transition<'m>, largest_state: usize },
}

/// One aggregate's state in each group.
pub enum GroupStates<'a> {
    Sketches(Sketches<'a>),
    Counts(VecIn<i64, MemoryContext<'a>>),
    Others(executor::TransitionStates<'a>),
}

/// Returns the precision for which memory must be set aside, or `None` if the aggregate has no sketch of its own.
pub fn highest_precision(aggregate: Aggref, method: StateMethod) -> Option<Precision> {
    match method {
        StateMethod::SameAs(_)
        | StateMethod::Count
        | StateMethod::Functions { state: StateKind::Small } => None,
        StateMethod::Functions { state: StateKind::Union, .. } => Some(Precision::MAX),
        StateMethod::Functions { state: StateKind::UnionAt(precision) } => {
            Precision::new(precision.into()).ok()
        }
        _ => Some(constant_precision(aggregate).unwrap_or(Precision::MAX)),
    }
}

/// Returns the most bytes that a sketch takes in memory, whether as tokens, as registers, or as arrays.
pub fn largest_sketch(precision: Precision) -> usize {
    9000 + 3 * precision.substreams()
}

impl<'m> Aggregator<'m> {
    /// Returns the aggregator for the aggregate at `index`, or `None` if that aggregate shares another's state.
    pub fn new(setup: &ExprSetup<'m>, index: usize, method: StateMethod) -> Option<Self> {
        let aggregate = setup.aggregates()[index];
        let mut inputs = aggregate.arguments();
        let builder = match method {
            StateMethod::SameAs(_) => return None,
            StateMethod::Count => StateBuilder::Count,
            StateMethod::Functions { .. } => StateBuilder::Functions {
                transition: Transition::new(setup, index),
                largest_state: highest_precision(aggregate, method).map_or(0, largest_sketch),
            },
            StateMethod::Sketch { is_hll, precision } => {
                let algorithm = if is_hll { Algorithm::Hll } else { Algorithm::Hyperbit };
                let precision = Precision::new(precision.into()).expect("the planner checked it");
                let sketcher;
                (sketcher, inputs) =
                    Sketcher::new(aggregate, Shape::new(algorithm, precision), setup.memory);
                StateBuilder::Sketch(sketcher)
            }
        };
        Some(Self {
            filter: aggregate.filter().map(|condition| Filter::of_aggregate(setup, condition)),
            groups: Vec::new(),
            inputs: inputs.into_iter().map(|input| BatchInput::new(setup, input)).collect(),
            builder,
        })
    }

    /// Returns the bytes that each group takes in the array of states, and the most bytes that one state can
    /// grow by.
    pub fn sizes(&self) -> (usize, usize) {
        match &self.builder {
            StateBuilder::Sketch(sketcher) => {
                (size_of::<Batched<MemoryContext>>(), largest_sketch(sketcher.shape.precision()))
            }
            StateBuilder::Count => (size_of::<i64>(), 0),
            StateBuilder::Functions { largest_state, .. } => {
                (Transition::STATE_SIZE, *largest_state)
            }
        }
    }

    /// Returns how many expressions are evaluated for each row, apart from the FILTER.
    pub fn input_count(&self) -> usize {
        self.inputs.len()
    }

    /// Evaluates the FILTER and the inputs, and changes no state yet. Shortens `rows` as far as is needed to
    /// keep each input within `budget` bytes.
    pub fn evaluate<'a>(&'a mut self, rows: &mut Rows<'a>, budget: usize) -> Evaluated<'a, 'm> {
        let mut passed = self.filter.as_mut().map_or(*rows, |filter| filter.apply(*rows));
        let mut inputs = Vec::with_capacity(self.inputs.len());
        for input in &mut self.inputs {
            let column = input.evaluate_within(passed, budget);
            *rows = rows.before(passed, column.len());
            passed = passed.take(column.len());
            inputs.push(column);
        }
        Evaluated { passed, inputs, groups: &mut self.groups, builder: &mut self.builder }
    }

    pub fn empty_states<'a>(&self, memory: MemoryContext<'a>) -> GroupStates<'a> {
        match &self.builder {
            StateBuilder::Sketch(_) => GroupStates::Sketches(Sketches::new(memory)),
            StateBuilder::Count => GroupStates::Counts(VecIn::new_in(memory)),
            StateBuilder::Functions { transition, .. } => {
                GroupStates::Others(transition.new_states(memory))
            }
        }
    }

    /// Appends a group's state to an output row, in the form that a Partial Aggregate would output.
    pub fn write(&mut self, states: &mut GroupStates, group: usize, row: &mut OutputRow<'_>) {
        match (&mut self.builder, states) {
            (StateBuilder::Functions { transition, .. }, GroupStates::Others(states)) => {
                transition.finish(states, group, row)
            }
            (_, GroupStates::Counts(counts)) => row.push(&counts[group]),
            (_, GroupStates::Sketches(sketches)) => row.push(&sketches.take(group)),
            _ => unreachable!("an aggregator makes its own states"),
        }
    }

    /// Discards cached values, which may be different in the next scan.
    pub fn forget(&mut self) {
        self.filter.iter_mut().for_each(Filter::forget);
        self.inputs.iter_mut().for_each(BatchInput::forget);
    }
}

/// An aggregate's inputs for a batch, which have been evaluated but not yet added to its states.
pub struct Evaluated<'a, 'm> {
    passed: Rows<'a>,
    inputs: Vec<ColumnVector<'a>>,
    groups: &'a mut Vec<u32>,
    builder: &'a mut StateBuilder<'m>,
}

impl Evaluated<'_, '_> {
    /// Advances the states for `rows`, which must be the leading rows of the batch that was evaluated. `groups`
    /// has each row's group, and `len` is the number of groups.
    pub fn add(
        mut self,
        states: &mut GroupStates,
        len: usize,
        rows: Rows<'_>,
        groups: &[u32],
    ) -> Result<()> {
        let passed = self.passed.as_far_as(rows);
        self.inputs.iter_mut().for_each(|column| *column = column.slice(0..passed.len()));
        let groups = if passed.len() == rows.len() {
            groups
        } else {
            rows.pick(passed, groups, self.groups)
        };
        match (self.builder, states) {
            (StateBuilder::Sketch(sketcher), GroupStates::Sketches(sketches)) => {
                sketcher.add(sketches, len, groups, &self.inputs)?
            }
            (StateBuilder::Count, GroupStates::Counts(counts)) => {
                counts.resize(len, 0);
                count(counts, groups, self.inputs.first().filter(|it| it.has_null()));
            }
            (StateBuilder::Functions { transition, .. }, GroupStates::Others(states)) => {
                transition.advance(states, len, groups, &self.inputs)
            }
            _ => unreachable!("an aggregator makes its own states"),
        }
        Ok(())
    }
}

fn count(counts: &mut [i64], groups: &[u32], with_nulls: Option<&ColumnVector<'_>>) {
    match (with_nulls, only_group(groups)) {
        (None, Some(group)) => counts[group] += groups.len() as i64,
        (None, None) => groups.iter().for_each(|&group| counts[group as usize] += 1),
        (Some(values), _) => {
            for (&group, &is_null) in groups.iter().zip(values.nulls()) {
                counts[group as usize] += i64::from(!is_null);
            }
        }
    }
}
