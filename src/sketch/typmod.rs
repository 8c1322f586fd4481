//! Type modifiers: `sketch(hyperbit, 12)`, `sketch(hll)` and `sketch(14)`.

use hyperbit_core::{Algorithm, HashScheme, Precision, Sketch, Stored};
use pg::fmgr::Array;
use pg::{Call, Value, export};

use crate::error::{CoreResult, ERRCODE_INVALID_PARAMETER_VALUE, Result, SqlError, to_sql};

export!(sketch_typmod_in, sketch_typmod_out, sketch_apply_typmod);

/// A typmod is 256 × the algorithm's position in this array, counting from 1, plus the precision. Catalogs
/// store typmods, so this order must not change.
const ALGORITHMS: [Algorithm; 2] = [Algorithm::Hyperbit, Algorithm::Hll];

fn invalid() -> SqlError {
    SqlError::new(ERRCODE_INVALID_PARAMETER_VALUE, "invalid type modifier for type sketch")
        .hint("Write an algorithm and a precision, as in sketch(hyperbit, 12).")
}

fn decode(typmod: i32) -> Result<(Algorithm, Precision)> {
    let (_, algorithm) =
        (1..).zip(ALGORITHMS).find(|&(code, _)| code == typmod >> 8).ok_or_else(invalid)?;
    Ok((algorithm, Precision::new((typmod & 255).into()).sql()?))
}

fn sketch_typmod_in(call: &Call) -> Result<i32> {
    // A third word is enough to refuse a list of any length.
    let words: Vec<String> =
        call.get::<Array>(0).elements().take(3).flatten().map(Value::get).collect();
    let (algorithm, precision) = match words.as_slice() {
        [word] => match word.parse() {
            Ok(p) => (Algorithm::Hyperbit, Precision::new(p).sql()?),
            Err(_) => (word.parse().sql()?, Precision::DEFAULT),
        },
        [algorithm, p] => {
            (algorithm.parse().sql()?, Precision::new(p.parse().map_err(|_| invalid())?).sql()?)
        }
        _ => return Err(invalid()),
    };
    let (code, _) =
        (1..).zip(ALGORITHMS).find(|&(_, known)| known == algorithm).ok_or_else(invalid)?;
    Ok(code << 8 | i32::from(precision.get()))
}

fn sketch_typmod_out(call: &Call) -> Result<Vec<u8>> {
    let output = match call.get(0) {
        ..0 => String::new(),
        typmod => decode(typmod).map(|(algorithm, p)| format!("({algorithm},{p})"))?,
    };
    Ok(output.into_bytes())
}

fn sketch_apply_typmod(call: &Call) -> Result<Value<'_>> {
    Ok(fit(call.get(0), call.get(1))?.map_or_else(|| call.get(0), |fitted| call.value_of(&fitted)))
}

/// Coerces a stored sketch to a typmod. Returns `None` if the sketch needs no change.
pub fn fit(bytes: &[u8], typmod: i32) -> Result<Option<Vec<u8>>> {
    if typmod < 0 {
        return Ok(None);
    }
    let (algorithm, precision) = decode(typmod)?;
    let shape = Stored::new(bytes).sql()?.shape();
    if (shape.algorithm(), shape.precision()) == (algorithm, precision) {
        return Ok(None);
    }
    let mut sketch = Sketch::from_bytes(bytes).sql()?;
    sketch.fit(algorithm, precision).map_err(|error| {
        to_sql(error).hint(match (shape.scheme(), algorithm) {
            (HashScheme::Murmur3, Algorithm::Hyperbit) => {
                "A sketch that is hashed as postgresql-hll hashes can only be hll.".to_owned()
            }
            (HashScheme::DataSketches, Algorithm::Hyperbit) => {
                "A sketch that is hashed as DataSketches hashes can only be hll.".to_owned()
            }
            _ => format!(
                "A dense sketch can't be made finer. Build every part of it as sketch({algorithm}, \
                 {precision}), since a union is as coarse as its coarsest part."
            ),
        })
    })?;
    Ok(Some(sketch.to_bytes()))
}
