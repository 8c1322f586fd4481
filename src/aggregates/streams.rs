//! Sedgewick's one-pass counters. They can't merge, so they have no combine function.

use hyperbit_core::stream::{HyperBit, HyperBitBit};
use hyperbit_core::{HashScheme, Precision};

use super::{State, VALUE, check_row_precision, no_rows, row_precision};
use crate::error::Result;
use crate::hashing::hash_argument;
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
    let state = State::or_new(call, |context| {
        let counter = HyperBit::new_in(row_precision(call, Precision::DEFAULT)?, context);
        Ok(Stream { counter, has_value: false })
    })?;
    check_row_precision(call, state.0.counter.precision())?;
    if let Some(hash) = hash_argument(call, VALUE, HashScheme::Xxh3)? {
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
        None => no_rows::precision(call).map(|_| 0),
    }
}

fn hyperbitbit_count_trans(call: &Call) -> Result<Option<State<'_, HyperBitBit>>> {
    let Some(hash) = hash_argument(call, VALUE, HashScheme::Xxh3)? else {
        return Ok(call.nullable(0));
    };
    let state = State::or_new(call, |_| Ok(HyperBitBit::default()))?;
    state.0.add_hash(hash);
    Ok(Some(state))
}

fn hyperbitbit_count_final(call: &Call) -> Result<u64> {
    Ok(call.nullable(0).map_or(0, |state: State<HyperBitBit>| state.0.estimate().round() as u64))
}
