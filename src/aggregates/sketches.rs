//! The aggregates that build and unite sketches.
//!
//! Workers pass a state on in the stored format, which is versioned, small and checked in full.

use hyperbit_core::{Algorithm, Batched, Precision, Shape, Sketch, Stored, pghll};
use pgrx::pg_sys::Datum;

use super::precision::{self, Argument};
use super::{State, VALUE, hash_value};
use crate::error::Result;
use crate::hashing;
use crate::pg::{Call, Context, IntoDatum};

pub const HYPERBIT: Shape = Shape::new(Algorithm::Hyperbit, Precision::DEFAULT);
pub const HLL: Shape = Shape::new(Algorithm::Hll, Precision::DEFAULT);
pub const PGHLL: Shape = Shape::pghll(pghll::DEFAULT_PRECISION);

export!(
    hyperbit_agg_trans = |call| add_row::<i32>(call, HYPERBIT) => add_simple_row::<i32>,
    hyperbit_agg_serial = |call| serialize(call, HYPERBIT),
    hyperbit_agg_final = |call| finish(call, HYPERBIT),
    hll_agg_trans = |call| add_row::<i32>(call, HLL) => add_simple_row::<i32>,
    hll_agg_serial = |call| serialize(call, HLL),
    hll_agg_final = |call| finish(call, HLL),
    pghll_agg_trans = |call| add_row::<i32>(call, PGHLL),
    pghll_agg_serial = |call| serialize(call, PGHLL),
    pghll_agg_final = |call| finish(call, PGHLL),
    approx_count_distinct_trans = |call| add_row::<f64>(call, HYPERBIT) => add_simple_row::<f64>,
    approx_count_distinct_final,
    sketch_agg_combine,
    sketch_agg_deserial,
    sketch_union_agg_trans,
    sketch_union_agg_combine,
);

type SketchState<'a> = State<'a, Batched<Context>>;

// A byte more would double the size of its chunk.
const _: () = assert!(size_of::<Batched<Context>>() <= 128);

/// The shortcut that most rows take.
#[inline(always)]
fn add_simple_row<T: Argument>(call: &Call) -> Option<Datum> {
    let state = call.nullable::<SketchState>(0)?;
    if !precision::row_has::<T>(call, state.0.shape().precision()) {
        return None;
    }
    let hash = hashing::hash_simple_argument(call, VALUE)?;
    state.0.try_add_hash(hash).then_some(state).into_datum()
}

#[inline(always)]
fn add_row<T: Argument>(call: &Call, default: Shape) -> Result<SketchState<'_>> {
    let state = State::or_new(call, |context| {
        let shape = precision::row_shape::<T>(call, default)?;
        Ok(Batched::new(Sketch::new_in(shape, context)))
    })?;
    precision::check_row::<T>(call, state.0.shape())?;
    if let Some(hash) = hash_value(call, default)? {
        state.0.add_hash(hash);
    }
    Ok(state)
}

/// The first argument, or a new state of this shape.
fn union_state(call: &Call, shape: Shape) -> Result<SketchState<'_>> {
    State::or_new(call, |context| Ok(Batched::new(Sketch::new_in(shape, context))))
}

fn sketch_union_agg_trans(call: &Call) -> Result<Option<SketchState<'_>>> {
    let Some(bytes) = call.nullable(VALUE) else {
        return Ok(call.nullable(0));
    };
    let stored = Stored::new(bytes)?;
    let state = union_state(call, stored.shape())?;
    state.0.sketch().union_stored(&stored)?;
    Ok(Some(state))
}

/// As for a union, but workers that were given different precisions are an error, as rows are.
fn sketch_agg_combine(call: &Call) -> Result<Option<SketchState<'_>>> {
    let shape = |index| call.nullable(index).map(|state: SketchState| state.0.shape());
    match (shape(0), shape(1)) {
        (Some(a), Some(b)) if a.precision() != b.precision() => Err(precision::differs(a, b)),
        _ => sketch_union_agg_combine(call),
    }
}

fn sketch_union_agg_combine(call: &Call) -> Result<Option<SketchState<'_>>> {
    let Some(State(other)): Option<SketchState> = call.nullable(1) else {
        return Ok(call.nullable(0));
    };
    // The second state is short-lived, so even the first to arrive is copied.
    let state = union_state(call, other.shape())?;
    state.0.sketch().union(other.sketch())?;
    Ok(Some(state))
}

/// Not strict: a worker that saw no row still tells the leader the precision, which the leader's
/// own plan node doesn't have.
fn serialize(call: &Call, default: Shape) -> Result<Option<Vec<u8>>> {
    Ok(match call.nullable::<SketchState>(0) {
        Some(state) => Some(state.0.sketch().to_bytes()),
        None => precision::without_rows(call, default)?
            .map(|shape| Sketch::with_shape(shape).to_bytes()),
    })
}

fn sketch_agg_deserial(call: &Call) -> Result<SketchState<'_>> {
    call.aggregate_context()?;
    let context = Context::current();
    Ok(State(context.leak(Batched::new(Stored::new(call.get(0))?.decode_in(context)?))))
}

fn finish(call: &Call, default: Shape) -> Result<Vec<u8>> {
    Ok(serialize(call, default)?.unwrap_or_else(|| Sketch::with_shape(default).to_bytes()))
}

fn approx_count_distinct_final(call: &Call) -> Result<u64> {
    match call.nullable::<SketchState>(0) {
        Some(state) => Ok(state.0.sketch().cardinality()),
        None => precision::without_rows(call, HYPERBIT).map(|_| 0),
    }
}
