//! The functions that run before and after an aggregate that Citus splits; `rewrite::citus` shows how they fit.
//!
//! `hyperbit_split_row` and `hyperbit_split_result` first take an empty sketch, which gives the aggregate's
//! default shape.

use hyperbit_core::{Precision, Sketch, Stored};
use pg::{Call, export};

use super::arguments::{PrecisionArgument, VALUE, precision_mismatch, row_shape};
use crate::error::{CoreResult, Result};
use crate::hashing;

export!(hyperbit_split_row, hyperbit_split_result, hyperbit_precision);

/// Returns the sketch of one row's value. After the empty sketch come the aggregate's own arguments.
fn hyperbit_split_row(call: &Call) -> Result<Vec<u8>> {
    let shape = Stored::new(call.required(0, "shape")?).sql()?.shape();
    let mut sketch = Sketch::with_shape(row_shape::<i32>(call, shape)?);
    if let Some(hash) = hashing::hash_argument(call, VALUE, shape.scheme(), || ())? {
        sketch.add_hash(hash);
    }
    Ok(sketch.to_bytes())
}

/// Returns what the aggregate would give on one server. After the empty sketch come the union of the shards'
/// sketches, and the lowest and highest precision that any row asked for. All three may be NULL if there was no
/// row.
fn hyperbit_split_result(call: &Call) -> Result<Vec<u8>> {
    let shape = Stored::new(call.required(0, "shape")?).sql()?.shape();
    let precision = |index| {
        call.nullable::<i32>(index).map_or(Ok(shape.precision()), |p| Precision::new(p.into()))
    };
    let (lowest, highest) = (precision(2).sql()?, precision(3).sql()?);
    if lowest != highest {
        return Err(precision_mismatch(
            shape.with_precision(lowest),
            shape.with_precision(highest),
        ));
    }
    // A shard with no rows may not know the precision. Its sketch affects the union's precision only if the
    // union is empty, so an empty union is rebuilt.
    Ok(match call.nullable::<&[u8]>(1) {
        Some(united) if !Stored::new(united).sql()?.is_empty() => united.to_vec(),
        _ => Sketch::with_shape(shape.with_precision(lowest)).to_bytes(),
    })
}

/// Returns the precision that an error rate stands for.
fn hyperbit_precision(call: &Call) -> Result<i32> {
    Ok(call.get::<f64>(0).precision().sql()?.get().into())
}
