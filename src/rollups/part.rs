//! A part: what some rows add to one group of a roll-up, as a row of its table of parts.

use hyperbit_core::hash::{self, Sequence};
use pg::builtin::*;
use pg::catalog::{AggregateFunctions, Table};
use pg::executor::BinaryFunction;
use pg::fmgr::ToValue;
use pg::heap::HeapRow;
use pg::nodes::Expr;
use pg::{MemoryContext, Value};

use super::aggregates::{Kind, State};
use crate::extension::functions::own_function;

/// The columns that come before the keys and the states.
pub const COUNTS: [&str; 4] = ["group_hash", "row_count", "updated_rows", "deleted_rows"];

/// The number of the column `group_hash`, by which a group's parts are found.
pub const KEY: i16 = 1;

/// What has happened to some rows of the table.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    /// They were inserted, or are what an update has left.
    Added,
    /// An update has changed them.
    Replaced,
    /// An update has changed only columns that the roll-up doesn't read.
    Touched,
    Deleted,
}

#[derive(Clone)]
pub struct Part<'a> {
    /// Of the keys' bytes. Equal keys that have other bytes are merged only as the view is read.
    pub hash: i64,
    pub rows: i64,
    pub updated: i64,
    pub deleted: i64,
    pub keys: Vec<Option<Value<'a>>>,
    /// NULL adds nothing.
    states: Vec<Option<Value<'a>>>,
}

impl<'a> Part<'a> {
    /// Whether a table begins with the counts.
    pub fn fits(table: &Table) -> bool {
        (1..=COUNTS.len() as i16)
            .all(|number| table.column(number).is_some_and(|it| it.type_oid == INT8OID))
    }

    pub fn read(row: &HeapRow<'a>, keys: usize, states: usize) -> Self {
        let count = |index: usize| row.values[index].map_or(0, Value::get);
        let (keys, rest) = row.values[COUNTS.len()..].split_at(keys);
        let (keys, states) = (keys.to_vec(), rest[..states].to_vec());
        Self { hash: count(0), rows: count(1), updated: count(2), deleted: count(3), keys, states }
    }

    /// Another part of the same roll-up.
    pub fn read_alike<'b>(&self, row: &HeapRow<'b>) -> Part<'b> {
        Part::read(row, self.keys.len(), self.states.len())
    }

    pub fn columns(&self) -> Vec<&dyn ToValue> {
        let counts =
            [&self.hash, &self.rows, &self.updated, &self.deleted].map(|it| it as &dyn ToValue);
        let values = self.keys.iter().chain(&self.states).map(|it| it as &dyn ToValue);
        counts.into_iter().chain(values).collect()
    }

    /// The bytes of its states.
    pub fn size(&self) -> usize {
        self.states
            .iter()
            .flatten()
            .filter(|it| it.of_type().is_varlena())
            .map(|it| it.size())
            .sum()
    }

    pub fn has_keys_of(&self, other: &Part<'_>) -> bool {
        self.keys.iter().zip(&other.keys).all(|pair| match pair {
            (Some(a), Some(b)) => a.is_same_as(*b),
            (a, b) => a.is_none() && b.is_none(),
        })
    }
}

fn hash_of(keys: &[Option<Value<'_>>]) -> i64 {
    let then = |all: Sequence, key: &Option<Value>| match key {
        Some(key) if key.of_type().is_by_value() => all.then(hash::integer(key.integer())),
        Some(key) => all.then(hash::bytes(key.bytes())),
        None => all.then_null(),
    };
    keys.iter().fold(Sequence::new(), then).finish() as i64
}

/// The arithmetic of one roll-up's parts.
pub struct Merger<'m> {
    pub keys: usize,
    states: Vec<Arithmetic<'m>>,
}

struct Arithmetic<'m> {
    kind: Kind,
    merge: BinaryFunction<'m>,
    /// A total has one.
    subtract: Option<BinaryFunction<'m>>,
}

impl<'m> Merger<'m> {
    /// Each state comes with an expression that is like its column.
    pub fn new(keys: usize, states: impl Iterator<Item = (State<'m>, Expr<'m>)>) -> Self {
        let arithmetic = |(State { aggregate, kind }, like): (State<'m>, Expr<'m>)| {
            let (merge, subtract) = match kind {
                Kind::Total => {
                    let (add, subtract) = operators_of(like.type_oid());
                    (add.into(), Some(BinaryFunction::new(subtract.into(), like)))
                }
                Kind::Extreme => (
                    AggregateFunctions::get(aggregate.function()).expect("it is one").transition,
                    None,
                ),
                Kind::Sketch => (
                    own_function(c"sketch_union").expect("a roll-up needs the extension").oid,
                    None,
                ),
            };
            Arithmetic { kind, merge: BinaryFunction::new(merge, like), subtract }
        };
        Self { keys, states: states.map(arithmetic).collect() }
    }

    pub fn read<'a>(&self, row: &HeapRow<'a>) -> Part<'a> {
        Part::read(row, self.keys, self.states.len())
    }

    /// The part for a group's keys, its number of rows, and its states.
    pub fn make<'a>(
        &mut self,
        mut values: Vec<Option<Value<'a>>>,
        effect: Effect,
        memory: MemoryContext<'a>,
    ) -> Part<'a> {
        let mut states = values.split_off(self.keys + 1);
        let count: i64 = values.pop().flatten().expect("a count is not NULL").get();
        let (rows, updated, deleted) = match effect {
            Effect::Added => (count, 0, 0),
            Effect::Replaced => (-count, count, 0),
            Effect::Touched => (0, count, 0),
            Effect::Deleted => (0, 0, count),
        };
        for (state, arithmetic) in states.iter_mut().zip(&mut self.states) {
            *state = match (effect, &mut arithmetic.subtract, *state) {
                (Effect::Added, ..) => *state,
                (Effect::Replaced, Some(subtract), Some(total)) => {
                    let zero = subtract.call([total, total], memory);
                    zero.and_then(|zero| subtract.call([zero, total], memory))
                }
                _ => None,
            };
        }
        Part { hash: hash_of(&values), rows, updated, deleted, keys: values, states }
    }

    /// One part in place of two with the same keys, unless a sum would overflow or the sketches can't be
    /// united. That is for the view's reader to hear of, as it would be without a roll-up.
    pub fn merge<'a>(
        &mut self,
        a: &Part<'a>,
        b: &Part<'a>,
        memory: MemoryContext<'a>,
    ) -> Option<Part<'a>> {
        let (rows, updated, deleted) =
            (a.rows + b.rows, a.updated + b.updated, a.deleted + b.deleted);
        let mut merged = Part { rows, updated, deleted, ..a.clone() };
        for ((state, &other), arithmetic) in
            merged.states.iter_mut().zip(&b.states).zip(&mut self.states)
        {
            *state = match (*state, other) {
                (Some(a), Some(b)) if arithmetic.kind == Kind::Extreme => {
                    arithmetic.merge.call([a, b], memory)
                }
                (Some(a), Some(b)) => arithmetic.merge.try_call([a, b], memory).ok()?,
                (a, b) => a.or(b),
            };
        }
        Some(merged)
    }
}

/// The addition and the subtraction of a type that `sum` gives.
fn operators_of(total: Oid) -> (u32, u32) {
    match total {
        INT8OID => (F_INT8PL, F_INT8MI),
        NUMERICOID => (F_NUMERIC_ADD, F_NUMERIC_SUB),
        FLOAT4OID => (F_FLOAT4PL, F_FLOAT4MI),
        FLOAT8OID => (F_FLOAT8PL, F_FLOAT8MI),
        INTERVALOID => (F_INTERVAL_PL, F_INTERVAL_MI),
        MONEYOID => (F_CASH_PL, F_CASH_MI),
        _ => unreachable!("sum gives no other type"),
    }
}
