//! The two ends of an aggregate that Citus splits; `planner::rewrite::citus` shows how they fit.
//!
//! Each takes an empty sketch, which gives the shape that the aggregate has by default.

use hyperbit_core::{Precision, Sketch, Stored};

use super::{VALUE, different_precisions, row_precision};
use crate::error::Result;
use crate::hashing;
use crate::pg::Call;

export!(hyperbit_split_row, hyperbit_split_result);

/// The sketch of one row's value. After the empty sketch come the aggregate's own arguments.
fn hyperbit_split_row(call: &Call) -> Result<Sketch> {
    let shape = Stored::new(call.required(0, "shape")?)?.shape();
    let mut sketch =
        Sketch::with_shape(shape.with_precision(row_precision(call, shape.precision())?));
    if let Some(hash) = hashing::hash_argument(call, VALUE, shape.scheme())? {
        sketch.add_hash(hash);
    }
    Ok(sketch)
}

/// What one server would give, from the union of the shards' sketches and the lowest and highest
/// precision that any row asked for. All three may be NULL if there was no row.
fn hyperbit_split_result(call: &Call) -> Result<Vec<u8>> {
    let shape = Stored::new(call.required(0, "shape")?)?.shape();
    let precision = |index| {
        call.nullable::<i32>(index).map_or(Ok(shape.precision()), |p| Precision::new(p.into()))
    };
    let (lowest, highest) = (precision(2)?, precision(3)?);
    if lowest != highest {
        return Err(different_precisions(lowest, highest));
    }
    // A shard with no rows may not know the precision. That shows in a union only if it is empty.
    Ok(match call.nullable::<&[u8]>(1) {
        Some(united) if !Stored::new(united)?.is_empty() => united.to_vec(),
        _ => Sketch::with_shape(shape.with_precision(lowest)).to_bytes(),
    })
}
