//! Sedgewick's one-pass counters. They can't merge, so they have no combine function.

use hyperbit_core::Shape;
use hyperbit_core::stream::{HyperBit, HyperBitBit};

use super::{State, hash_value, precision};
use crate::error::Result;
use crate::pg::{Call, Context};

export!(
    hyperbit_stream_count_trans,
    hyperbit_stream_count_final,
    hyperbitbit_count_trans,
    hyperbitbit_count_final,
);

struct Stream {
    counter: HyperBit<Context>,
    /// The counter samples half the values, so by itself it can miss the first few.
    has_value: bool,
}

fn hyperbit_stream_count_trans(call: &Call) -> Result<State<'_, Stream>> {
    let default = Shape::default();
    let state = State::or_new(call, |context| {
        let precision = precision::row_shape::<i32>(call, default)?.precision();
        Ok(Stream { counter: HyperBit::new_in(precision, context), has_value: false })
    })?;
    precision::check_row::<i32>(call, default.with_precision(state.0.counter.precision()))?;
    if let Some(hash) = hash_value(call, default)? {
        state.0.counter.add_hash(hash);
        state.0.has_value = true;
    }
    Ok(state)
}

fn hyperbit_stream_count_final(call: &Call) -> Result<u64> {
    match call.nullable::<State<Stream>>(0) {
        Some(State(stream)) => {
            Ok((stream.counter.estimate().round() as u64).max(stream.has_value.into()))
        }
        None => precision::without_rows(call, Shape::default()).map(|_| 0),
    }
}

fn hyperbitbit_count_trans(call: &Call) -> Result<Option<State<'_, HyperBitBit>>> {
    let Some(hash) = hash_value(call, Shape::default())? else {
        return Ok(call.nullable(0));
    };
    let state = State::or_new(call, |_| Ok(HyperBitBit::default()))?;
    state.0.add_hash(hash);
    Ok(Some(state))
}

fn hyperbitbit_count_final(call: &Call) -> Result<u64> {
    Ok(call.nullable(0).map_or(0, |state: State<HyperBitBit>| state.0.estimate().round() as u64))
}
