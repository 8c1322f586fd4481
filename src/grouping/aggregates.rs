//! Adding rows to the states of their groups.

use allocator_api2::vec::Vec as VecIn;
use hyperbit_core::{Algorithm, Batched, Precision, Shape, Sketch};
use pg::Memory;
use pg::executor::{self, Output, Setup, Transition};
use pg::heap::{Column, Rows};
use pg::nodes::{Aggregate, Expr, Form};

use super::filter::Filter;
use super::input::Input;
use super::method::{Method, StateKind, constant_precision};
use crate::error::Result;
use crate::hashing::BatchHasher;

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

struct Sketcher<'m> {
    shape: Shape,
    hasher: BatchHasher<'m>,
    /// Whether the inputs are the fields of a `ROW(…)`, which then need not be built.
    is_row: bool,
}

/// One aggregate's state in each group.
pub enum States<'a> {
    Sketches(Sketches<'a>),
    Counts(VecIn<i64, Memory<'a>>),
    Others(executor::States<'a>),
}

type Sketches<'a> = VecIn<Option<Batched<Memory<'a>>>, Memory<'a>>;

/// The precision for which memory is set aside, if the state is a sketch.
pub fn highest_precision(aggregate: Aggregate, method: Method) -> Option<Precision> {
    match method {
        Method::SameAs(_) | Method::Count | Method::Functions { state: StateKind::Small } => None,
        Method::Functions { state: StateKind::Union, .. } => Some(Precision::MAX),
        _ => Some(constant_precision(aggregate).unwrap_or(Precision::MAX)),
    }
}

/// The most that a sketch takes, whether as tokens, as registers, or as arrays.
pub fn largest_sketch(precision: Precision) -> usize {
    9000 + 3 * precision.substreams()
}

impl<'m> Aggregator<'m> {
    /// The aggregator of the plan's aggregate at `index`, unless that shares another's state.
    pub fn new(setup: &Setup<'_, 'm>, index: usize, method: Method) -> Option<Self> {
        let aggregate = setup.aggregates()[index];
        let mut inputs = aggregate.arguments();
        let way = match method {
            Method::SameAs(_) => return None,
            Method::Count => Way::Count,
            Method::Functions { .. } => Way::Functions {
                transition: Transition::new(setup, index),
                largest_state: highest_precision(aggregate, method).map_or(0, largest_sketch),
            },
            Method::Sketch { is_hll, precision } => {
                let algorithm = if is_hll { Algorithm::Hll } else { Algorithm::Hyperbit };
                let precision = Precision::new(precision.into()).expect("the planner checked it");
                inputs.truncate(1);
                let (collations, is_row) = match inputs[0].form() {
                    Form::Row(fields) => {
                        inputs = fields;
                        (inputs.iter().copied().map(Expr::collation).collect(), true)
                    }
                    _ => (vec![aggregate.collation()], false),
                };
                Way::Sketch(Sketcher {
                    shape: Shape::new(algorithm, precision),
                    hasher: BatchHasher::new(collations, setup.memory),
                    is_row,
                })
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
                (size_of::<Batched<Memory>>(), largest_sketch(sketcher.shape.precision()))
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

    pub fn no_states<'a>(&self, memory: Memory<'a>) -> States<'a> {
        match &self.way {
            Way::Sketch(_) => States::Sketches(VecIn::new_in(memory)),
            Way::Count => States::Counts(VecIn::new_in(memory)),
            Way::Functions { transition, .. } => States::Others(transition.no_states(memory)),
        }
    }

    /// Gives out a group's state, in the form in which a partial aggregate hands it on.
    pub fn write(&mut self, states: &mut States, group: usize, row: &mut Output<'_>) {
        match (&mut self.way, states) {
            (Way::Functions { transition, .. }, States::Others(states)) => {
                transition.finish(states, group, row)
            }
            (_, States::Counts(counts)) => row.push(&counts[group]),
            (_, States::Sketches(sketches)) => {
                row.push(&sketches[group].take().map(|mut it| it.sketch().to_bytes()))
            }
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
    inputs: Vec<Column<'a>>,
    groups: &'a mut Vec<u32>,
    way: &'a mut Way<'m>,
}

impl Evaluated<'_, '_> {
    /// Adds the first of the rows that were evaluated, each of which is in one of `len` groups.
    pub fn add(
        mut self,
        states: &mut States,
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
            (Way::Sketch(sketcher), States::Sketches(sketches)) => {
                sketches.resize_with(len, || None);
                if !passed.is_empty() {
                    sketcher.add(sketches, passed, groups, &self.inputs)?;
                }
            }
            (Way::Count, States::Counts(counts)) => {
                counts.resize(len, 0);
                count(counts, groups, self.inputs.first().filter(|it| it.has_null()));
            }
            (Way::Functions { transition, .. }, States::Others(states)) => {
                transition.advance(states, len, groups, &self.inputs)
            }
            _ => unreachable!("an aggregator makes its own states"),
        }
        Ok(())
    }
}

impl Sketcher<'_> {
    fn add(
        &mut self,
        sketches: &mut Sketches<'_>,
        rows: Rows<'_>,
        groups: &[u32],
        inputs: &[Column<'_>],
    ) -> Result<()> {
        let (hashes, nulls) = match self.is_row {
            true => (self.hasher.rows(inputs, rows.len())?, &[][..]),
            false if inputs[0].has_null() => (self.hasher.values(inputs[0])?, inputs[0].nulls()),
            false => (self.hasher.values(inputs[0])?, &[][..]),
        };
        let (shape, memory) = (self.shape, *sketches.allocator());
        // Even a NULL makes a sketch, which tells the final aggregate the precision.
        let new = || Batched::new(Sketch::new_in(shape, memory));
        let is_null = |row| nulls.get(row) == Some(&true);
        if let Some(group) = only_group(groups) {
            let len = if nulls.is_empty() {
                hashes.len()
            } else {
                keep_where(hashes, |row| !is_null(row))
            };
            sketches[group].get_or_insert_with(new).add_hashes(&hashes[..len]);
            return Ok(());
        }
        for (row, (&group, &hash)) in groups.iter().zip(&*hashes).enumerate() {
            let sketch = sketches[group as usize].get_or_insert_with(new);
            if !is_null(row) {
                sketch.add_hash(hash);
            }
        }
        Ok(())
    }
}

fn count(counts: &mut [i64], groups: &[u32], with_nulls: Option<&Column<'_>>) {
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

fn only_group(groups: &[u32]) -> Option<usize> {
    let &first = groups.first()?;
    groups.iter().fold(true, |all, &group| all & (group == first)).then_some(first as usize)
}

/// Moves the wanted hashes to the front, without a branch, and returns how many they are.
fn keep_where(hashes: &mut [u64], is_wanted: impl Fn(usize) -> bool) -> usize {
    (0..hashes.len()).fold(0, |len, row| {
        hashes[len] = hashes[row];
        len + usize::from(is_wanted(row))
    })
}
