//! The aggregates that build and unite sketches.
//!
//! Parallel workers serialise a state in the stored format, which is versioned, small and checked in full.

use hyperbit_core::{Algorithm, Batched, Precision, Shape, Sketch, Stored, datasketches, pghll};
use pg::fmgr::InternalState;
use pg::{Call, ContextOwned, MemoryContext, export};

use super::arguments::{self, PrecisionArgument, VALUE, hash_value};
use crate::error::{CoreResult, Result};
use crate::hashing::hash_plain_argument;

pub const HYPERBIT: Shape = Shape::new(Algorithm::Hyperbit, Precision::DEFAULT);
pub const HLL: Shape = Shape::new(Algorithm::Hll, Precision::DEFAULT);
pub const PGHLL: Shape = Shape::pghll(pghll::DEFAULT_PRECISION);
pub const DATASKETCHES: Shape = Shape::datasketches(datasketches::DEFAULT_PRECISION);

export!(
    hyperbit_agg_trans = |call| add_row::<i32>(call, HYPERBIT),
    hyperbit_agg_serial = |call| serialize(call, HYPERBIT),
    hyperbit_agg_final = |call| finish(call, HYPERBIT),
    hll_agg_trans = |call| add_row::<i32>(call, HLL),
    hll_agg_serial = |call| serialize(call, HLL),
    hll_agg_final = |call| finish(call, HLL),
    pghll_agg_trans = |call| add_row::<i32>(call, PGHLL),
    pghll_agg_serial = |call| serialize(call, PGHLL),
    pghll_agg_final = |call| finish(call, PGHLL),
    datasketches_agg_trans = |call| add_row::<i32>(call, DATASKETCHES),
    datasketches_agg_serial = |call| serialize(call, DATASKETCHES),
    datasketches_agg_final = |call| finish(call, DATASKETCHES),
    approx_count_distinct_trans = |call| add_row::<f64>(call, HYPERBIT),
    approx_count_distinct_final,
    sketch_agg_combine,
    sketch_agg_deserial,
    sketch_union_agg_trans,
    sketch_union_agg_combine,
);

struct Sketches;

impl ContextOwned for Sketches {
    type In<'m> = Batched<MemoryContext<'m>>;
}

type SketchState<'a> = InternalState<'a, Sketches>;

// AllocSet rounds a chunk's size up to a power of 2, so one byte more would double the memory for a state.
const _: () = assert!(SketchState::SIZE <= 128);

/// The transition function of the aggregates that build sketches. Most rows only put a hash in the state's
/// queue. Everything else is kept out of line in `add_any_row`, so that this path needs only CPU registers.
#[inline(always)]
fn add_row<T: PrecisionArgument>(call: &Call, default: Shape) -> Result<SketchState<'_>> {
    if let Some(state) = call.nullable::<SketchState>(0)
        && state.with(
            #[inline(always)]
            |sketch| {
                arguments::row_has_precision::<T>(call, sketch.shape().precision())
                    && hash_plain_argument(call, VALUE)
                        .is_some_and(|hash| sketch.try_add_hash(hash))
            },
        )
    {
        return Ok(state);
    }
    add_any_row::<T>(call, default)
}

#[inline(never)]
fn add_any_row<T: PrecisionArgument>(call: &Call, default: Shape) -> Result<SketchState<'_>> {
    let state = call.state_or::<Sketches>(|memory| {
        let shape = arguments::row_shape::<T>(call, default)?;
        Ok(Batched::new(Sketch::new_in(shape, memory)))
    })?;
    state.with(|sketch| {
        arguments::check_row_precision::<T>(call, sketch.shape())?;
        if let Some(hash) = hash_value(call, default)? {
            sketch.add_hash(hash);
        }
        Ok(())
    })?;
    Ok(state)
}

/// Returns the state in the first argument, or a new state of this shape if that is NULL.
fn union_state(call: &Call, shape: Shape) -> Result<SketchState<'_>> {
    call.state_or::<Sketches>(|memory| Ok(Batched::new(Sketch::new_in(shape, memory))))
}

fn sketch_union_agg_trans(call: &Call) -> Result<Option<SketchState<'_>>> {
    let Some(bytes) = call.nullable(VALUE) else {
        return Ok(call.nullable(0));
    };
    let stored = Stored::new(bytes).sql()?;
    let state = union_state(call, stored.shape())?;
    state.with(|it| it.sketch().union_stored(&stored)).sql()?;
    Ok(Some(state))
}

/// Combines two states as `sketch_union_agg_combine` does, but fails if the workers were given different
/// precisions, as it would for two rows.
fn sketch_agg_combine(call: &Call) -> Result<Option<SketchState<'_>>> {
    let shape = |index| call.nullable(index).map(|state: SketchState| state.with(|it| it.shape()));
    match (shape(0), shape(1)) {
        (Some(a), Some(b)) if a.precision() != b.precision() => {
            Err(arguments::precision_mismatch(a, b))
        }
        _ => sketch_union_agg_combine(call),
    }
}

fn sketch_union_agg_combine(call: &Call) -> Result<Option<SketchState<'_>>> {
    let Some(other) = call.nullable::<SketchState>(1) else {
        return Ok(call.nullable(0));
    };
    // The second state is in a short-lived memory context, so it is copied even when the first state is NULL.
    let state = union_state(call, other.with(|it| it.shape()))?;
    state.with(|it| other.with(|other| it.sketch().union(other.sketch()))).sql()?;
    Ok(Some(state))
}

/// The serialisation function. It is not strict, so that a worker that saw no row still tells the leader the
/// precision, which the leader's own plan node doesn't have.
fn serialize(call: &Call, default: Shape) -> Result<Option<Vec<u8>>> {
    Ok(match call.nullable::<SketchState>(0) {
        Some(state) => Some(state.with(|it| it.sketch().to_bytes())),
        None => arguments::shape_without_rows(call, default)?
            .map(|shape| Sketch::with_shape(shape).to_bytes()),
    })
}

fn sketch_agg_deserial(call: &Call) -> Result<SketchState<'_>> {
    call.deserialized_state::<Sketches>(|memory| {
        Ok(Batched::new(Stored::new(call.get(0)).sql()?.decode_in(memory).sql()?))
    })
}

fn finish(call: &Call, default: Shape) -> Result<Vec<u8>> {
    Ok(serialize(call, default)?.unwrap_or_else(|| Sketch::with_shape(default).to_bytes()))
}

fn approx_count_distinct_final(call: &Call) -> Result<u64> {
    match call.nullable::<SketchState>(0) {
        Some(state) => Ok(state.with(|it| it.sketch().cardinality())),
        None => arguments::shape_without_rows(call, HYPERBIT).map(|_| 0),
    }
}
