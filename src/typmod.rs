//! Type modifiers: `sketch(hyperbit, 12)`, `sketch(hll)` and `sketch(14)`.

use std::ffi::CStr;

use hyperbit_core::{Algorithm, HashScheme, Precision, Sketch, Stored};
use pgrx::pg_sys::Datum;

use crate::error::{ERRCODE_INVALID_PARAMETER_VALUE, Result, SqlError};
use crate::pg::{Array, Call, text, varlena};

export!(sketch_typmod_in, sketch_typmod_out, sketch_apply_typmod);

/// A modifier is 256 × the algorithm's place here, from 1, plus the precision. Catalogs keep it.
const ALGORITHMS: [Algorithm; 2] = [Algorithm::Hyperbit, Algorithm::Hll];

fn invalid() -> SqlError {
    SqlError::new(ERRCODE_INVALID_PARAMETER_VALUE, "invalid type modifier for type sketch")
        .hint("Write an algorithm and a precision, as in sketch(hyperbit, 12).")
}

fn decode(modifier: i32) -> Result<(Algorithm, Precision)> {
    let (_, algorithm) =
        (1..).zip(ALGORITHMS).find(|&(code, _)| code == modifier >> 8).ok_or_else(invalid)?;
    Ok((algorithm, Precision::new((modifier & 255).into())?))
}

fn sketch_typmod_in(call: &Call) -> Result<i32> {
    // SAFETY: the argument is a cstring[].
    let words = unsafe { call.get::<Array>(0).elements::<&CStr>() };
    let words: Option<Vec<_>> = words.map(|word| Some(text::display(word?.to_bytes()))).collect();
    let (algorithm, precision) = match words.ok_or_else(invalid)?.as_slice() {
        [word] => match word.parse() {
            Ok(p) => (Algorithm::Hyperbit, Precision::new(p)?),
            Err(_) => (word.parse()?, Precision::DEFAULT),
        },
        [algorithm, p] => (algorithm.parse()?, Precision::new(p.parse().map_err(|_| invalid())?)?),
        _ => return Err(invalid()),
    };
    let (code, _) =
        (1..).zip(ALGORITHMS).find(|&(_, known)| known == algorithm).ok_or_else(invalid)?;
    Ok(code << 8 | i32::from(precision.get()))
}

fn sketch_typmod_out(call: &Call) -> Result<Datum> {
    let output = match call.get(0) {
        ..0 => String::new(),
        modifier => decode(modifier).map(|(algorithm, p)| format!("({algorithm},{p})"))?,
    };
    Ok(text::cstring(output.as_bytes()))
}

fn sketch_apply_typmod(call: &Call) -> Result<Datum> {
    Ok(fit(call.get(0), call.get(1))?.map_or_else(|| call.get(0), |bytes| varlena::new(&bytes)))
}

/// What a column with this modifier stores for a sketch, if that is not the sketch itself.
pub fn fit(bytes: &[u8], modifier: i32) -> Result<Option<Vec<u8>>> {
    if modifier < 0 {
        return Ok(None);
    }
    let (algorithm, precision) = decode(modifier)?;
    let shape = Stored::new(bytes)?.shape();
    if (shape.algorithm(), shape.precision()) == (algorithm, precision) {
        return Ok(None);
    }
    let mut sketch = Sketch::from_bytes(bytes)?;
    sketch.fit(algorithm, precision).map_err(|error| {
        SqlError::from(error).hint(match (shape.scheme(), algorithm) {
            (HashScheme::Murmur3, Algorithm::Hyperbit) => {
                "A sketch that is hashed as postgresql-hll hashes can only be hll.".to_owned()
            }
            _ => format!(
                "A dense sketch can't be made finer. Build every part of it as sketch({algorithm}, \
                 {precision}), since a union is as coarse as its coarsest part."
            ),
        })
    })?;
    Ok(Some(sketch.to_bytes()))
}
