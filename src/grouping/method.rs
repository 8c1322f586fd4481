//! How each aggregate's state is built.

use hyperbit_core::Precision;
use pg::builtin;
use pg::catalog::{AggregateFunctions, is_user_defined};
use pg::nodes::{Aggref, Expr};
use serde::{Deserialize, Serialize};

use crate::exprs::ExprProperties;
use crate::extension::aggregates::{OwnAggregate, built_in_name, constant_precision};
use crate::extension::functions::own_symbol;
use crate::sketch::{HLL, HYPERBIT};

/// How the fused scan or a roll-up builds one aggregate's transition state.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum StateMethod {
    /// We hash the values and add them to sketches ourselves.
    Sketch { is_hll: bool, precision: u8 },
    /// We count the rows, or the values that are not NULL.
    Count,
    /// We call the aggregate's own transition function.
    Functions { state: StateKind },
    /// The aggregate shares the state of the earlier aggregate at this index.
    SameAs(usize),
}

/// What a transition function builds.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum StateKind {
    /// The state of a built-in aggregate, which is no larger than one row's value.
    Small,
    /// A sketch of the rows' values.
    Sketch,
    /// A union of the rows' sketches. A single row can make it as large as a sketch can be.
    Union,
    /// A union of sketches that are known to have this precision.
    UnionAt(u8),
}

impl StateMethod {
    /// Whether the aggregate unites sketches.
    pub fn is_union(&self) -> bool {
        matches!(self, Self::Functions { state: StateKind::Union | StateKind::UnionAt(_) })
    }

    /// Returns the method for an aggregate, or `None` if we can't build partial states for it that can be merged.
    pub fn of(aggregate: Aggref) -> Option<Self> {
        if [builtin::F_COUNT_, builtin::F_COUNT_ANY].contains(&aggregate.function().to_u32()) {
            return Some(Self::Count);
        }
        let definition = AggregateFunctions::get(aggregate.function())?;
        let symbol = own_symbol(definition.transition);
        // A superuser can pair our transition function with a serialisation function that is not ours.
        if symbol.is_some() && own_symbol(definition.serialization).is_none() {
            return None;
        }
        let own = symbol.as_deref().and_then(OwnAggregate::of_transition);
        let shape = own.and_then(OwnAggregate::shape).filter(|it| [HYPERBIT, HLL].contains(it));
        if let Some((shape, precision)) = shape.zip(plain_precision(aggregate)) {
            return Some(Self::Sketch { is_hll: shape == HLL, precision: precision.get() });
        }
        if symbol.is_none() {
            return is_known(aggregate).then_some(Self::Functions { state: StateKind::Small });
        }
        // The transition function can warn of a precision that comes from a column only under an Agg node.
        if aggregate.arguments().iter().skip(1).any(|it| !it.is_fixed()) {
            return None;
        }
        let is_union = own == Some(OwnAggregate::Union);
        Some(Self::Functions { state: if is_union { StateKind::Union } else { StateKind::Sketch } })
    }
}

/// Returns the precision of one of our aggregates, if it is a valid constant and the counted type is built in.
/// Anything else is left to the transition function, which has the errors and warnings for it.
fn plain_precision(aggregate: Aggref) -> Option<Precision> {
    aggregate.arguments().first().filter(|it| !is_user_defined(it.of_type().oid()))?;
    constant_precision(aggregate)
}

/// Whether an aggregate is built in, has a small state, and can be split into partial aggregates.
fn is_known(aggregate: Aggref) -> bool {
    match built_in_name(aggregate).as_deref().unwrap_or_default() {
        b"sum" | b"avg" | b"min" | b"max" => true,
        b"bool_and" | b"bool_or" | b"every" | b"bit_and" | b"bit_or" | b"bit_xor" => true,
        name if name.starts_with(b"stddev") || name.starts_with(b"var") => !takes_floats(aggregate),
        _ => false,
    }
}

pub fn takes_floats(aggregate: Aggref) -> bool {
    let is_float =
        |it: &Expr| [builtin::FLOAT4OID, builtin::FLOAT8OID].contains(&it.of_type().oid());
    aggregate.arguments().iter().any(is_float)
}
