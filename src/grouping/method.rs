//! How each aggregate's state is built.

use hyperbit_core::Precision;
use pg::catalog::{AggregateFunctions, Function, is_built_in, is_user_defined};
use pg::nodes::{Aggregate, Expr};
use pg::{Oid, builtin};
use serde::{Deserialize, Serialize};

use crate::exprs::Traits;
use crate::sketch::Argument;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Method {
    /// We hash the values and add them to sketches ourselves.
    Sketch { is_hll: bool, precision: u8 },
    /// We count the rows, or the values that are not NULL.
    Count,
    /// We call the aggregate's own functions.
    Functions { state: StateKind },
    /// It is the state of the earlier aggregate at this index.
    SameAs(usize),
}

/// What a transition function builds.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum StateKind {
    /// One of PostgreSQL's states, which is no larger than a row's value.
    Small,
    /// A sketch of the rows' values.
    Sketch,
    /// A union of the rows' sketches, which one row can make as large as any.
    Union,
}

impl Method {
    /// That of an aggregate whose states we can build, and can be merged.
    pub fn of(aggregate: Aggregate) -> Option<Self> {
        if [builtin::F_COUNT_, builtin::F_COUNT_ANY].contains(&aggregate.function().to_u32()) {
            return Some(Self::Count);
        }
        let definition = AggregateFunctions::get(aggregate.function())?;
        let symbol = own_symbol(definition.transition);
        // A superuser can pair our transition function with another way to hand on its state.
        if symbol.is_some() && own_symbol(definition.serialization).is_none() {
            return None;
        }
        Some(match (symbol.as_deref(), plain_precision(aggregate).map(Precision::get)) {
            (Some(b"hyperbit_agg_trans" | b"approx_count_distinct_trans"), Some(precision)) => {
                Self::Sketch { is_hll: false, precision }
            }
            (Some(b"hll_agg_trans"), Some(precision)) => Self::Sketch { is_hll: true, precision },
            // Only under a plain aggregate can the transition function warn of a precision from a column.
            (Some(_), _) if aggregate.arguments().iter().skip(1).any(|it| !it.is_fixed()) => {
                return None;
            }
            (None, _) if !is_known(aggregate) => return None,
            _ => Self::Functions {
                state: match symbol.as_deref() {
                    None => StateKind::Small,
                    Some(b"sketch_union_agg_trans") => StateKind::Union,
                    Some(_) => StateKind::Sketch,
                },
            },
        })
    }
}

/// A function's name in C, if it is in this library.
pub fn own_symbol(function: Oid) -> Option<Vec<u8>> {
    Function::symbol(function, c"hyperbit")
}

/// An aggregate's name, if it is one of PostgreSQL's own.
pub fn built_in_name(aggregate: Aggregate) -> Option<Vec<u8>> {
    let function = Some(aggregate.function()).filter(|&it| is_built_in(it))?;
    Some(Function::get(function)?.name.into_bytes())
}

/// The precision of one of our aggregates, if it is a valid constant and a built-in type is counted.
/// Anything else is left to the transition function, which has the errors and warnings for it.
fn plain_precision(aggregate: Aggregate) -> Option<Precision> {
    aggregate.arguments().first().filter(|it| !is_user_defined(it.of_type().oid()))?;
    constant_precision(aggregate)
}

/// Whether an aggregate is one of PostgreSQL's that have a small state and can be split exactly.
fn is_known(aggregate: Aggregate) -> bool {
    match built_in_name(aggregate).as_deref().unwrap_or_default() {
        b"sum" | b"avg" | b"min" | b"max" => true,
        b"bool_and" | b"bool_or" | b"every" | b"bit_and" | b"bit_or" | b"bit_xor" => true,
        name if name.starts_with(b"stddev") || name.starts_with(b"var") => !takes_floats(aggregate),
        _ => false,
    }
}

pub fn takes_floats(aggregate: Aggregate) -> bool {
    let is_float =
        |it: &Expr| [builtin::FLOAT4OID, builtin::FLOAT8OID].contains(&it.of_type().oid());
    aggregate.arguments().iter().any(is_float)
}

/// The precision of one of our aggregates, if it is known without a row.
pub fn constant_precision(aggregate: Aggregate) -> Option<Precision> {
    let Some(&argument) = aggregate.arguments().get(1) else { return Some(Precision::DEFAULT) };
    match argument.integer() {
        Some(precision) => Precision::new(precision).ok(),
        None => argument.constant_of(&[builtin::FLOAT8OID])?.get::<f64>().precision().ok(),
    }
}
