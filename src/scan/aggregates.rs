//! Adding rows to the states of their groups.

use allocator_api2::vec::Vec as VecIn;
use hyperbit_core::{Algorithm, Batched, Precision, Shape, Sketch};
use pgrx::pg_sys::Datum;

use super::filter::Filter;
use super::plan::{Method, StateKind};
use super::value::Value;
use crate::aggregates::Argument;
use crate::error::Result;
use crate::hashing::RowsHasher;
use crate::pg::executor::{Aggregate, Column, Expr, Form, Rows, Setup, State, Transition};
use crate::pg::{Context, IntoDatum};

/// What builds one aggregate's states.
pub struct Aggregator {
    filter: Option<Filter>,
    /// The groups of the rows that passed the filter.
    groups: Vec<u32>,
    /// The aggregate's arguments, but for a sketch only what it hashes.
    inputs: Vec<Value>,
    way: Way,
}

enum Way {
    Sketch(Sketcher),
    Functions { transition: Transition, largest_state: usize },
}

struct Sketcher {
    shape: Shape,
    hasher: RowsHasher,
    /// Whether the inputs are the fields of a `ROW(…)`, which then need not be built.
    is_row: bool,
}

/// One aggregate's state in each group. Only the list for its way is used.
pub struct States {
    sketches: VecIn<Option<Batched<Context>>, Context>,
    others: VecIn<State, Context>,
}

impl States {
    pub fn new(context: Context) -> Self {
        Self { sketches: VecIn::new_in(context), others: VecIn::new_in(context) }
    }
}

/// The precision of one of our aggregates, if it is known without a row.
pub fn constant_precision(aggregate: Aggregate) -> Option<Precision> {
    let Some(&argument) = aggregate.arguments().get(1) else { return Some(Precision::DEFAULT) };
    match argument.integer() {
        Some(precision) => Precision::new(precision).ok(),
        None => argument.float()?.precision().ok(),
    }
}

/// The precision for which memory is set aside, if the state is a sketch.
pub fn highest_precision(aggregate: Aggregate, method: Method) -> Option<Precision> {
    match method {
        Method::SameAs(_) | Method::Functions { state: StateKind::Small, .. } => None,
        Method::Functions { state: StateKind::Union, .. } => Some(Precision::MAX),
        _ => Some(constant_precision(aggregate).unwrap_or(Precision::MAX)),
    }
}

/// The most that a sketch takes, whether as tokens, as registers, or as arrays.
pub fn largest_sketch(precision: Precision) -> usize {
    9000 + 3 * precision.substreams()
}

impl Aggregator {
    /// The aggregator of the plan's aggregate at `index`, unless that shares another's state.
    pub fn new(setup: &Setup<'_>, index: usize, method: Method) -> Option<Self> {
        let aggregate = setup.aggregates[index];
        let mut inputs = aggregate.arguments();
        let way = match method {
            Method::SameAs(_) => return None,
            Method::Functions { transition, serialization, .. } => Way::Functions {
                transition: setup.transition(index, transition.into(), serialization.into()),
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
                    hasher: RowsHasher::new(collations),
                    is_row,
                })
            }
        };
        Some(Self {
            filter: aggregate.filter().map(|condition| Filter::of_aggregate(setup, condition)),
            groups: Vec::new(),
            inputs: inputs.into_iter().map(|input| Value::new(setup, input)).collect(),
            way,
        })
    }

    /// The bytes that it needs for each group in its list, and the most that one state can grow by.
    pub fn sizes(&self) -> (usize, usize) {
        match &self.way {
            Way::Sketch(sketcher) => {
                (size_of::<Batched<Context>>(), largest_sketch(sketcher.shape.precision()))
            }
            Way::Functions { largest_state, .. } => (size_of::<State>(), *largest_state),
        }
    }

    /// How many values it evaluates for a row.
    pub fn input_count(&self) -> usize {
        self.inputs.len()
    }

    /// Evaluates its filter and its inputs, and changes no state yet. It shortens `rows` as far as
    /// it must to keep each input within `budget` bytes.
    pub fn evaluate<'a>(&'a mut self, rows: &mut Rows<'a>, budget: usize) -> Evaluated<'a> {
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

    /// Takes a group's state, in the form in which a partial aggregate hands it on.
    pub fn take(&self, states: &mut States, group: usize) -> Option<Datum> {
        match &self.way {
            Way::Sketch(_) => states.sketches[group].take()?.sketch().to_bytes().into_datum(),
            Way::Functions { transition, .. } => transition.finish(states.others[group]),
        }
    }

    /// Forgets what it has remembered of this scan.
    pub fn forget(&mut self) {
        self.filter.iter_mut().for_each(Filter::forget);
        self.inputs.iter_mut().for_each(Value::forget);
    }
}

/// What an aggregator is about to add to its states.
pub struct Evaluated<'a> {
    passed: Rows<'a>,
    inputs: Vec<Column<'a>>,
    groups: &'a mut Vec<u32>,
    way: &'a mut Way,
}

impl Evaluated<'_> {
    /// Adds the first of the rows that were evaluated, each of which is in one of `len` groups.
    pub fn add(
        mut self,
        states: &mut States,
        len: usize,
        rows: Rows<'_>,
        groups: &[u32],
    ) -> Result<()> {
        let passed = self.passed.as_far_as(rows);
        self.inputs.iter_mut().for_each(|column| *column = column.take(passed.len()));
        let groups = if passed.len() == rows.len() {
            groups
        } else {
            rows.pick(passed, groups, self.groups)
        };
        match self.way {
            Way::Sketch(sketcher) => {
                states.sketches.resize_with(len, || None);
                if !passed.is_empty() {
                    sketcher.add(&mut states.sketches, passed, groups, &self.inputs)?;
                }
            }
            Way::Functions { transition, .. } => {
                transition.extend(&mut states.others, len);
                transition.advance(&mut states.others, passed, groups, &self.inputs);
            }
        }
        Ok(())
    }
}

impl Sketcher {
    fn add(
        &mut self,
        sketches: &mut VecIn<Option<Batched<Context>>, Context>,
        rows: Rows<'_>,
        groups: &[u32],
        inputs: &[Column<'_>],
    ) -> Result<()> {
        let (hashes, nulls) = match self.is_row {
            true => (self.hasher.hash_rows(inputs, rows.len())?, &[][..]),
            false => (self.hasher.hash(inputs[0])?, inputs[0].nulls()),
        };
        let nulls =
            if nulls.iter().fold(false, |any, is_null| any | is_null) { nulls } else { &[] };
        let (shape, context) = (self.shape, *sketches.allocator());
        // Even a NULL makes a sketch, which tells the final aggregate the precision.
        let new = || Batched::new(Sketch::new_in(shape, context));
        let is_null = |row| nulls.get(row) == Some(&true);
        if groups.iter().fold(true, |all, &group| all & (group == groups[0])) {
            let len = if nulls.is_empty() {
                hashes.len()
            } else {
                keep_where(hashes, |row| !is_null(row))
            };
            sketches[groups[0] as usize].get_or_insert_with(new).add_hashes(&hashes[..len]);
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

/// Moves the wanted hashes to the front, without a branch, and returns how many they are.
fn keep_where(hashes: &mut [u64], is_wanted: impl Fn(usize) -> bool) -> usize {
    (0..hashes.len()).fold(0, |len, row| {
        hashes[len] = hashes[row];
        len + usize::from(is_wanted(row))
    })
}
