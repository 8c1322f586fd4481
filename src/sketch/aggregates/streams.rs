//! Sedgewick's one-pass counters. They can't merge, so they have no combine function.

use hyperbit_core::Shape;
use hyperbit_core::stream::{HyperBit, HyperBitBit};
use pg::fmgr::InternalState;
use pg::{Call, ContextOwned, MemoryContext, export};

use super::arguments::{self, hash_value};
use crate::error::Result;

export!(
    hyperbit_stream_count_trans,
    hyperbit_stream_count_final,
    hyperbitbit_count_trans,
    hyperbitbit_count_final,
);

struct Stream<'m> {
    counter: HyperBit<MemoryContext<'m>>,
    /// The counter samples half the values, so by itself it can miss the first few.
    has_value: bool,
}

impl ContextOwned for Stream<'static> {
    type In<'m> = Stream<'m>;
}

struct TwoLevels;

impl ContextOwned for TwoLevels {
    type In<'m> = HyperBitBit;
}

fn hyperbit_stream_count_trans(call: &Call) -> Result<InternalState<'_, Stream<'static>>> {
    let default = Shape::default();
    let state = call.state_or::<Stream>(|memory| {
        let precision = arguments::row_shape::<i32>(call, default)?.precision();
        Ok(Stream { counter: HyperBit::new_in(precision, memory), has_value: false })
    })?;
    state.with(|stream| {
        arguments::check_row_precision::<i32>(
            call,
            default.with_precision(stream.counter.precision()),
        )?;
        if let Some(hash) = hash_value(call, default)? {
            stream.counter.add_hash(hash);
            stream.has_value = true;
        }
        Ok(())
    })?;
    Ok(state)
}

fn hyperbit_stream_count_final(call: &Call) -> Result<u64> {
    match call.nullable::<InternalState<Stream>>(0) {
        Some(state) => {
            Ok(state.with(|it| (it.counter.estimate().round() as u64).max(it.has_value.into())))
        }
        None => arguments::shape_without_rows(call, Shape::default()).map(|_| 0),
    }
}

fn hyperbitbit_count_trans(call: &Call) -> Result<Option<InternalState<'_, TwoLevels>>> {
    let Some(hash) = hash_value(call, Shape::default())? else {
        return Ok(call.nullable(0));
    };
    let state = call.state_or::<TwoLevels>(|_| Ok(HyperBitBit::default()))?;
    state.with(|counter| counter.add_hash(hash));
    Ok(Some(state))
}

fn hyperbitbit_count_final(call: &Call) -> Result<u64> {
    Ok(call
        .nullable(0)
        .map_or(0, |state: InternalState<TwoLevels>| state.with(|it| it.estimate()).round() as u64))
}
