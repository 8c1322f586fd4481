//! The table of our aggregates whose partial results can be merged, and how to recognise a call of one.

use std::ffi::CStr;

use hyperbit_core::{Precision, Shape};
use pg::builtin::FLOAT8OID;
use pg::catalog::{Function, is_built_in};
use pg::nodes::Aggref;

use super::functions::is_ours;
use crate::exprs::ExprProperties;
use crate::sketch::{DATASKETCHES, HLL, HYPERBIT, PGHLL, PrecisionArgument};

/// What one of our aggregates computes.
#[derive(Clone, Copy, PartialEq)]
pub enum OwnAggregate {
    /// The estimated number of distinct values, from a sketch of the shape [`HYPERBIT`].
    Estimate,
    /// A sketch of the values. It has this shape unless the call gives a precision.
    Sketch(Shape),
    /// The union of the sketches that it is given.
    Union,
}

/// Each aggregate's SQL name, and the C symbol of its transition function. Two overloads of
/// `approx_count_distinct` use `hyperbit_agg_trans` instead, which builds the same state.
const TABLE: [(&CStr, &[u8], OwnAggregate); 6] = [
    (c"approx_count_distinct", b"approx_count_distinct_trans", OwnAggregate::Estimate),
    (c"hyperbit_agg", b"hyperbit_agg_trans", OwnAggregate::Sketch(HYPERBIT)),
    (c"hll_agg", b"hll_agg_trans", OwnAggregate::Sketch(HLL)),
    (c"pghll_agg", b"pghll_agg_trans", OwnAggregate::Sketch(PGHLL)),
    (c"datasketches_agg", b"datasketches_agg_trans", OwnAggregate::Sketch(DATASKETCHES)),
    (c"sketch_union_agg", b"sketch_union_agg_trans", OwnAggregate::Union),
];

impl OwnAggregate {
    /// Returns which of our aggregates a function is, or `None` if it is not in the table or not a member of
    /// the extension.
    pub fn of(function: &Function) -> Option<Self> {
        let &(.., found) = TABLE.iter().find(|(name, ..)| *name == function.name.as_c_str())?;
        is_ours(function).then_some(found)
    }

    /// Returns the aggregate whose state is built by the transition function with this C symbol. Other
    /// aggregates may share that function.
    pub fn of_transition(symbol: &[u8]) -> Option<Self> {
        TABLE.iter().find(|(_, transition, _)| *transition == symbol).map(|&(.., found)| found)
    }

    /// Returns the SQL name, or `None` for a shape that is no aggregate's default.
    pub fn name(self) -> Option<&'static CStr> {
        TABLE.iter().find(|(.., listed)| *listed == self).map(|&(name, ..)| name)
    }

    /// Returns the default shape of the sketch that values are added to. A union has none.
    pub fn shape(self) -> Option<Shape> {
        match self {
            Self::Estimate => Some(HYPERBIT),
            Self::Sketch(shape) => Some(shape),
            Self::Union => None,
        }
    }
}

/// Returns the precision in a call of one of our aggregates, if it is omitted or a valid constant.
pub fn constant_precision(aggregate: Aggref) -> Option<Precision> {
    let Some(&argument) = aggregate.arguments().get(1) else { return Some(Precision::DEFAULT) };
    match argument.integer() {
        Some(precision) => Precision::new(precision).ok(),
        None => argument.constant_of(&[FLOAT8OID])?.get::<f64>().precision().ok(),
    }
}

/// Returns an aggregate's name, if it is one of PostgreSQL's own.
pub fn built_in_name(aggregate: Aggref) -> Option<Vec<u8>> {
    let function = Some(aggregate.function()).filter(|&it| is_built_in(it))?;
    Some(Function::get(function)?.name.into_bytes())
}
