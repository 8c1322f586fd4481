//! Adding rows to the states of their groups.

use allocator_api2::vec::Vec as VecIn;
use hyperbit_core::{Algorithm, Batched, Precision, Shape};
use pg::MemoryContext;
use pg::executor::{self, ExprSetup, OutputRow, Transition};
use pg::heap::{ColumnVector, Rows};
use pg::nodes::Aggref;

use super::filter::Filter;
use super::input::Input;
use super::method::{StateKind, StateMethod};
use super::sketches::{Sketcher, Sketches, only_group};
use crate::error::Result;
use crate::extension::aggregates::constant_precision;

/// What builds one aggregate's states.
pub struct Aggregator<'m> {
    filter: Option<Filter<'m>>,
    /// The groups of the rows that passed the filter.
    groups: Vec<u32>,
    /// The aggregate's arguments, but for a sketch only what it hashes.
    inputs: Vec<Input<'m>>,
    way: Way<'m>,
}

enum Way<'m> {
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

/// The precision for which memory is set aside, if the state is a sketch.
pub fn highest_precision(aggregate: Aggref, method: StateMethod) -> Option<Precision> {
    match method {
        StateMethod::SameAs(_)
        | StateMethod::Count
        | StateMethod::Functions { state: StateKind::Small } => None,
        StateMethod::Functions { state: StateKind::Union, .. } => Some(Precision::MAX),
        _ => Some(constant_precision(aggregate).unwrap_or(Precision::MAX)),
    }
}

/// The most that a sketch takes, whether as tokens, as registers, or as arrays.
pub fn largest_sketch(precision: Precision) -> usize {
    9000 + 3 * precision.substreams()
}

impl<'m> Aggregator<'m> {
    /// The aggregator of the plan's aggregate at `index`, unless that shares another's state.
    pub fn new(setup: &ExprSetup<'m>, index: usize, method: StateMethod) -> Option<Self> {
        let aggregate = setup.aggregates()[index];
        let mut inputs = aggregate.arguments();
        let way = match method {
            StateMethod::SameAs(_) => return None,
            StateMethod::Count => Way::Count,
            StateMethod::Functions { .. } => Way::Functions {
                transition: Transition::new(setup, index),
                largest_state: highest_precision(aggregate, method).map_or(0, largest_sketch),
            },
            StateMethod::Sketch { is_hll, precision } => {
                let algorithm = if is_hll { Algorithm::Hll } else { Algorithm::Hyperbit };
                let precision = Precision::new(precision.into()).expect("the planner checked it");
                let sketcher;
                (sketcher, inputs) =
                    Sketcher::new(aggregate, Shape::new(algorithm, precision), setup.memory);
                Way::Sketch(sketcher)
            }
        };
        Some(Self {
            filter: aggregate.filter().map(|condition| Filter::of_aggregate(setup, condition)),
            groups: Vec::new(),
            inputs: inputs.into_iter().map(|input| Input::new(setup, input)).collect(),
            way,
        })
    }

    /// The bytes that it needs for each group in its list, and the most that one state can grow by.
    pub fn sizes(&self) -> (usize, usize) {
        match &self.way {
            Way::Sketch(sketcher) => {
                (size_of::<Batched<MemoryContext>>(), largest_sketch(sketcher.shape.precision()))
            }
            Way::Count => (size_of::<i64>(), 0),
            Way::Functions { largest_state, .. } => (Transition::STATE_SIZE, *largest_state),
        }
    }

    /// How many values it evaluates for a row.
    pub fn input_count(&self) -> usize {
        self.inputs.len()
    }

    /// Evaluates its filter and its inputs, and changes no state yet. It shortens `rows` as far as
    /// it must to keep each input within `budget` bytes.
    pub fn evaluate<'a>(&'a mut self, rows: &mut Rows<'a>, budget: usize) -> Evaluated<'a, 'm> {
        let mut passed = self.filter.as_mut().map_or(*rows, |filter| filter.apply(*rows));
        let mut inputs = Vec::with_capacity(self.inputs.len());
        for input in &mut self.inputs {
            let column = input.evaluate_within(passed, budget);
            *rows = rows.before(passed, column.len());
            passed = passed.take(column.len());
            inputs.push(column);
        }
        Evaluated { passed, inputs, groups: &mut self.groups, way: &mut self.way }
    }

    pub fn no_states<'a>(&self, memory: MemoryContext<'a>) -> GroupStates<'a> {
        match &self.way {
            Way::Sketch(_) => GroupStates::Sketches(Sketches::new(memory)),
            Way::Count => GroupStates::Counts(VecIn::new_in(memory)),
            Way::Functions { transition, .. } => GroupStates::Others(transition.no_states(memory)),
        }
    }

    /// Gives out a group's state, in the form in which a partial aggregate hands it on.
    pub fn write(&mut self, states: &mut GroupStates, group: usize, row: &mut OutputRow<'_>) {
        match (&mut self.way, states) {
            (Way::Functions { transition, .. }, GroupStates::Others(states)) => {
                transition.finish(states, group, row)
            }
            (_, GroupStates::Counts(counts)) => row.push(&counts[group]),
            (_, GroupStates::Sketches(sketches)) => row.push(&sketches.take(group)),
            _ => unreachable!("an aggregator makes its own states"),
        }
    }

    /// Forgets what it has remembered of this scan.
    pub fn forget(&mut self) {
        self.filter.iter_mut().for_each(Filter::forget);
        self.inputs.iter_mut().for_each(Input::forget);
    }
}

/// What an aggregator is about to add to its states.
pub struct Evaluated<'a, 'm> {
    passed: Rows<'a>,
    inputs: Vec<ColumnVector<'a>>,
    groups: &'a mut Vec<u32>,
    way: &'a mut Way<'m>,
}

impl Evaluated<'_, '_> {
    /// Adds the first of the rows that were evaluated, each of which is in one of `len` groups.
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
        match (self.way, states) {
            (Way::Sketch(sketcher), GroupStates::Sketches(sketches)) => {
                sketcher.add(sketches, len, groups, &self.inputs)?
            }
            (Way::Count, GroupStates::Counts(counts)) => {
                counts.resize(len, 0);
                count(counts, groups, self.inputs.first().filter(|it| it.has_null()));
            }
            (Way::Functions { transition, .. }, GroupStates::Others(states)) => {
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
