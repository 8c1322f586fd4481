//! The moving-aggregate functions, which PostgreSQL uses for a window whose frame's start moves.
//!
//! PostgreSQL calls the inverse transition function for each row that leaves the frame. If that function
//! returns NULL, PostgreSQL starts a new state and adds the frame's rows again.

use hyperbit_core::{Shape, Sketch, SlidingSketch, SlidingUnion};
use pg::backend::memory::hash_memory_limit;
use pg::fmgr::InternalState;
use pg::{Call, ContextOwned, MemoryContext, export};

use super::arguments::{self, PrecisionArgument, VALUE, hash_value};
use super::sketches::{DATASKETCHES, HLL, HYPERBIT, PGHLL};
use crate::error::{CoreResult, Result};

export!(
    hyperbit_window_add = |call| add_row::<i32>(call, HYPERBIT),
    hyperbit_window_final = |call| finish(call, HYPERBIT),
    hll_window_add = |call| add_row::<i32>(call, HLL),
    hll_window_final = |call| finish(call, HLL),
    pghll_window_add = |call| add_row::<i32>(call, PGHLL),
    pghll_window_final = |call| finish(call, PGHLL),
    datasketches_window_add = |call| add_row::<i32>(call, DATASKETCHES),
    datasketches_window_final = |call| finish(call, DATASKETCHES),
    approx_count_distinct_window_add = |call| add_row::<f64>(call, HYPERBIT),
    approx_count_distinct_window_final,
    sketch_window_remove,
    sketch_union_window_add,
    sketch_union_window_remove,
    sketch_union_window_final,
);

struct Values;

impl ContextOwned for Values {
    type In<'m> = SlidingSketch<MemoryContext<'m>>;
}

struct Unions;

impl ContextOwned for Unions {
    type In<'m> = SlidingUnion<MemoryContext<'m>>;
}

fn add_row<T: PrecisionArgument>(call: &Call, default: Shape) -> Result<InternalState<'_, Values>> {
    let state = call.state_or::<Values>(|memory| {
        Ok(SlidingSketch::new_in(arguments::row_shape::<T>(call, default)?, memory))
    })?;
    state.with(|frame| {
        arguments::check_row_precision::<T>(call, frame.shape())?;
        if let Some(hash) = hash_value(call, default)? {
            frame.add_hash(hash);
        }
        Ok(())
    })?;
    Ok(state)
}

fn sketch_window_remove(call: &Call) -> Result<Option<InternalState<'_, Values>>> {
    let Some(state) = call.nullable::<InternalState<Values>>(0) else { return Ok(None) };
    let hash = hash_value(call, state.with(|frame| frame.shape()))?;
    Ok(hash.is_none_or(|hash| state.with(|frame| frame.remove_hash(hash))).then_some(state))
}

fn finish(call: &Call, default: Shape) -> Result<Vec<u8>> {
    let sketch = match call.nullable::<InternalState<Values>>(0) {
        Some(state) => state.with(|frame| frame.sketch()),
        None => {
            Sketch::with_shape(arguments::shape_without_rows(call, default)?.unwrap_or(default))
        }
    };
    Ok(sketch.to_bytes())
}

fn approx_count_distinct_window_final(call: &Call) -> Result<u64> {
    match call.nullable::<InternalState<Values>>(0) {
        Some(state) => Ok(state.with(|frame| frame.cardinality())),
        None => arguments::shape_without_rows(call, HYPERBIT).map(|_| 0),
    }
}

fn sketch_union_window_add(call: &Call) -> Result<InternalState<'_, Unions>> {
    let state =
        call.state_or::<Unions>(|memory| Ok(SlidingUnion::new_in(hash_memory_limit(), memory)))?;
    if let Some(bytes) = call.nullable(VALUE) {
        state.with(|frame| frame.add(bytes)).sql()?;
    }
    Ok(state)
}

fn sketch_union_window_remove(call: &Call) -> Result<Option<InternalState<'_, Unions>>> {
    let Some(state) = call.nullable::<InternalState<Unions>>(0) else { return Ok(None) };
    let has_sketch = call.nullable::<pg::Value>(VALUE).is_some();
    let is_removed = !has_sketch || state.with(|frame| frame.remove()).sql()?;
    Ok(is_removed.then_some(state))
}

fn sketch_union_window_final(call: &Call) -> Result<Vec<u8>> {
    let union = match call.nullable::<InternalState<Unions>>(0) {
        Some(state) => state.with(|frame| frame.to_bytes()).sql()?,
        None => None,
    };
    Ok(union.unwrap_or_else(|| Sketch::with_shape(HYPERBIT).to_bytes()))
}
