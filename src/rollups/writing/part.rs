//! A part, which is what some rows add to one group of a roll-up, and the arithmetic of parts.

use std::cell::RefCell;

use hyperbit_core::hash::{self, Sequence};
use hyperbit_core::{Sketch, Stored};
use pg::backend::memory;
use pg::builtin::{
    F_CASH_MI, F_CASH_PL, F_FLOAT4MI, F_FLOAT4PL, F_FLOAT8MI, F_FLOAT8PL, F_INT8MI, F_INT8PL,
    F_INTERVAL_MI, F_INTERVAL_PL, F_NUMERIC_ADD, F_NUMERIC_SUB, FLOAT4OID, FLOAT8OID, INT8OID,
    INTERVALOID, MONEYOID, NUMERICOID,
};
use pg::catalog::{AggregateFunctions, Attribute};
use pg::executor::BinaryFunction;
use pg::nodes::Expr;
use pg::{MemoryContext, Oid, Value};

use crate::buckets::position_of;
use crate::rollups::definition::{Definition, MergeRule, StateColumn};

#[derive(Clone)]
pub struct Part<'a> {
    /// The hash of the keys' bytes. Equal keys that have other bytes are merged only as the view is read.
    pub hash: i64,
    /// How many rows it adds to its group. That is negative for the rows that an update has taken out.
    pub rows: i64,
    /// In format 1, how many of the group's rows have been updated and deleted. Format 2 has marks instead.
    pub changed_rows: [i64; 2],
    pub keys: Vec<Option<Value<'a>>>,
    /// A NULL state adds nothing. A count or a sketch that is NULL in all a group's parts is not known.
    pub states: Vec<Option<Value<'a>>>,
    /// The least and the greatest value of the time column in its rows, if those are known and not NULL.
    pub bounds: Option<[Value<'a>; 2]>,
    /// Whether its group may need folding. A group has at most one part that isn't extra, unless two writers began
    /// the group at the same instant.
    pub is_extra: bool,
}

impl<'a> Part<'a> {
    /// Makes a part that has no bounds, and is not extra.
    pub fn new(keys: Vec<Option<Value<'a>>>, rows: i64, states: Vec<Option<Value<'a>>>) -> Self {
        Self {
            hash: hash_of(&keys),
            rows,
            changed_rows: [0; 2],
            keys,
            states,
            bounds: None,
            is_extra: false,
        }
    }

    /// Returns its bounds as positions in the time column.
    pub fn times(&self) -> Option<[i64; 2]> {
        Some(self.bounds?.map(|it| position_of(Some(it))))
    }

    /// Returns the bytes of its sketches, which are the states that grow as rows are added.
    pub fn sketch_bytes(&self, merger: &Merger<'_>) -> usize {
        let sketches =
            self.states.iter().zip(&merger.states).filter(|it| it.1.rule == MergeRule::Unite);
        sketches.filter_map(|it| *it.0).map(Value::size).sum()
    }
}

/// Whether two values of one type are both NULL, or have the same bytes.
#[inline]
pub fn is_same(a: Option<Value<'_>>, b: Option<Value<'_>>) -> bool {
    match (a, b) {
        (Some(a), Some(b)) => a.is_same_as(b),
        (a, b) => a.is_none() && b.is_none(),
    }
}

/// Returns [`Part::hash`] for some keys. It is stored, so it must never change.
pub fn hash_of(keys: &[Option<Value<'_>>]) -> i64 {
    let then = |all: Sequence, key: &Option<Value>| match key {
        Some(key) if key.of_type().is_by_value() => all.then(hash::integer(key.integer())),
        Some(key) => all.then(hash::bytes(key.bytes())),
        None => all.then_null(),
    };
    keys.iter().fold(Sequence::new(), then).finish() as i64
}

/// Merges and negates the parts of one roll-up.
pub struct Merger<'m> {
    pub states: Vec<StateMerger<'m>>,
}

/// The arithmetic of one column of states.
pub struct StateMerger<'m> {
    pub rule: MergeRule,
    /// The addition of a total, or the transition function of an extreme.
    combine: Option<RefCell<BinaryFunction<'m>>>,
    subtract: Option<RefCell<BinaryFunction<'m>>>,
}

/// A sum has overflowed, or some sketches can't be united. The parts then stay apart, and the view's reader gets the
/// error, as the reader of the query would.
pub struct Unmergeable;

impl<'m> Merger<'m> {
    /// `columns` are the states' columns in the table of parts.
    pub fn new(definition: &Definition<'m>, columns: &[Attribute]) -> Self {
        let merger = |(&StateColumn { aggregate, rule, .. }, column): (_, &Attribute)| {
            let like = Expr::of_column(column, definition.memory);
            let [combine, subtract] = match rule {
                MergeRule::Add => operators_of(like.type_oid()).map(|it| Some(it.into())),
                MergeRule::KeepExtreme => {
                    [AggregateFunctions::get(aggregate.function()).map(|it| it.transition), None]
                }
                MergeRule::Unite => [None, None],
            }
            .map(|function| Some(RefCell::new(BinaryFunction::new(function?, like))));
            StateMerger { rule, combine, subtract }
        };
        Self { states: definition.states.iter().zip(columns).map(merger).collect() }
    }

    /// Returns the part that takes another's rows out of its counts and sums. No other state can forget a row.
    pub fn negated<'a>(&self, part: &Part<'a>, memory: MemoryContext<'a>) -> Part<'a> {
        let negate = |(&state, merger): (&Option<Value<'a>>, &StateMerger)| {
            let (total, mut subtract) = (state?, merger.subtract.as_ref()?.borrow_mut());
            let zero = subtract.call([total, total], memory)?;
            subtract.call([zero, total], memory)
        };
        Part {
            rows: -part.rows,
            states: part.states.iter().zip(&self.states).map(negate).collect(),
            ..part.clone()
        }
    }

    /// Returns one part in place of some that have the same keys, or those parts as they are if they can't be merged.
    pub fn merge_if_possible<'a>(
        &self,
        parts: Vec<Part<'a>>,
        memory: MemoryContext<'a>,
    ) -> Vec<Part<'a>> {
        self.merge(&parts, memory).map_or(parts, |merged| vec![merged])
    }

    /// Returns one part in place of some that have the same keys. There must be at least one.
    pub fn merge<'a>(
        &self,
        parts: &[Part<'a>],
        memory: MemoryContext<'a>,
    ) -> Result<Part<'a>, Unmergeable> {
        let mut merged = parts[0].clone();
        for part in &parts[1..] {
            merged.rows += part.rows;
            merged.changed_rows =
                [0, 1].map(|index| merged.changed_rows[index] + part.changed_rows[index]);
            merged.is_extra &= part.is_extra;
            merged.bounds = merged.bounds.zip(part.bounds).map(|([a, b], [c, d])| {
                [
                    std::cmp::min_by_key(a, c, |it| it.integer()),
                    std::cmp::max_by_key(b, d, |it| it.integer()),
                ]
            });
        }
        for (index, merger) in self.states.iter().enumerate().filter(|_| parts.len() > 1) {
            merged.states[index] =
                merger.merge(parts.iter().filter_map(|it| it.states[index]), memory)?;
        }
        Ok(merged)
    }
}

impl StateMerger<'_> {
    pub fn merge<'a>(
        &self,
        mut states: impl Iterator<Item = Value<'a>>,
        memory: MemoryContext<'a>,
    ) -> Result<Option<Value<'a>>, Unmergeable> {
        let Some(combine) = &self.combine else {
            return unite(states.collect(), memory).map_err(|_| Unmergeable);
        };
        let mut combine = combine.borrow_mut();
        states.try_fold(None, |merged, state| match merged {
            None => Ok(Some(state)),
            // A comparison may be a user's code, from whose errors only a subtransaction could recover.
            Some(merged) if self.rule == MergeRule::KeepExtreme => {
                Ok(combine.call([merged, state], memory))
            }
            Some(merged) => combine.try_call([merged, state], memory).map_err(|_| Unmergeable),
        })
    }

    /// Returns `a - b` for two totals, or `None` if that overflows.
    pub fn difference<'a>(
        &self,
        a: Value<'a>,
        b: Value<'a>,
        memory: MemoryContext<'a>,
    ) -> Option<Value<'a>> {
        self.subtract.as_ref()?.borrow_mut().try_call([a, b], memory).ok()?
    }
}

fn unite<'a>(
    mut sketches: Vec<Value<'a>>,
    memory: MemoryContext<'a>,
) -> Result<Option<Value<'a>>, hyperbit_core::Error> {
    // Small sketches are quicker to unite before the large ones.
    sketches.sort_by_key(|it| it.size());
    let [first, rest @ ..] = &sketches[..] else { return Ok(None) };
    if rest.is_empty() {
        return Ok(Some(*first));
    }
    let mut union = Sketch::from_bytes(first.bytes())?;
    for sketch in rest {
        match sketch.plain_bytes() {
            Some(bytes) => union.union_stored(&Stored::new(bytes)?)?,
            None => memory::scratch(|memory| {
                union.union_stored(&Stored::new(sketch.copy(memory).bytes())?)
            })?,
        }
    }
    Ok(Value::of(&union.to_bytes(), first.of_type(), memory))
}

/// Returns the addition and the subtraction of a type that `sum` gives.
fn operators_of(total: Oid) -> [u32; 2] {
    match total {
        INT8OID => [F_INT8PL, F_INT8MI],
        NUMERICOID => [F_NUMERIC_ADD, F_NUMERIC_SUB],
        FLOAT4OID => [F_FLOAT4PL, F_FLOAT4MI],
        FLOAT8OID => [F_FLOAT8PL, F_FLOAT8MI],
        INTERVALOID => [F_INTERVAL_PL, F_INTERVAL_MI],
        MONEYOID => [F_CASH_PL, F_CASH_MI],
        _ => unreachable!("sum gives no other type"),
    }
}
