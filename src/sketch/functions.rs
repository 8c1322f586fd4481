//! The scalar functions of sketches.

use hyperbit_core::classic::Method;
use hyperbit_core::datasketches;
use hyperbit_core::pghll::{self, Converted, RegisterWidth};
use hyperbit_core::{
    Algorithm, Bounds, Confidence, Error, FORMAT_VERSION, Precision, Shape, Sketch, Stored,
};
use pg::fmgr::Array;
use pg::{Call, Value, export};

use super::warnings::{self, CountingFunction};
use crate::error::{
    CoreResult, ERRCODE_INVALID_PARAMETER_VALUE, ERRCODE_WARNING, Result, SqlError,
    invalid_datasketches, invalid_pghll, methods_hint,
};
use crate::hashing;

export!(
    sketch_empty,
    sketch_add,
    sketch_add_all,
    sketch_union,
    sketch_reduce,
    sketch_to_hll,
    sketch_cardinality,
    sketch_bounds,
    sketch_info,
    sketch_estimate,
    sketch_from_pghll,
    sketch_to_pghll,
    sketch_from_datasketches,
    sketch_to_datasketches,
);

fn sketch_empty(call: &Call) -> Result<Vec<u8>> {
    let algorithm = call.required::<String>(0, "algorithm")?.parse().sql()?;
    Ok(Sketch::new(algorithm, precision(call, 1)?).to_bytes())
}

fn sketch_add(call: &Call) -> Result<Option<Value<'_>>> {
    let stored = call.nullable(0).map(Stored::new).transpose().sql()?;
    let scheme = stored.map_or_else(Shape::default, |stored| stored.shape()).scheme();
    let warn = || warnings::warn_if_sketch(call.argument_type(1), CountingFunction::Adder);
    match hashing::hash_argument(call, 1, scheme, warn)? {
        Some(hash) if !stored.is_some_and(|stored| stored.plainly_covers(hash)) => {
            update(call, stored, |sketch| {
                warnings::warn_of_lookalikes(sketch, call.nullable(1));
                Ok(sketch.add_hash(hash))
            })
        }
        _ => Ok(call.nullable(0)),
    }
}

fn sketch_add_all(call: &Call) -> Result<Option<Value<'_>>> {
    /// Only this many elements are checked for lookalikes, since each has a small chance of a false warning.
    const CHECKED_ELEMENTS: usize = 16;
    let Some(array) = call.nullable::<Array>(1) else {
        return Ok(call.nullable(0));
    };
    warnings::warn_if_sketch(call.argument_type(1), CountingFunction::Adder);
    update(call, call.nullable(0).map(Stored::new).transpose().sql()?, |sketch| {
        warnings::warn_of_lookalikes(sketch, array.elements().take(CHECKED_ELEMENTS).flatten());
        let mut changed = false;
        hashing::hash_elements(call, &array, sketch.shape().scheme(), |hash| {
            changed |= sketch.add_hash(hash)
        })?;
        Ok(changed)
    })
}

/// Applies `add` to the sketch in the first argument, where NULL means an empty sketch. If `add` reports no
/// change, the argument is returned as it came, so it is neither encoded nor toasted again.
fn update<'a>(
    call: &'a Call,
    stored: Option<Stored<'_>>,
    add: impl FnOnce(&mut Sketch) -> Result<bool>,
) -> Result<Option<Value<'a>>> {
    let mut sketch =
        Sketch::with_shape(stored.map_or_else(Shape::default, |stored| stored.shape()));
    if let Some(stored) = stored {
        sketch.union_stored(&stored).sql()?;
    }
    Ok(if add(&mut sketch)? { Some(call.value_of(&sketch.to_bytes())) } else { call.nullable(0) })
}

fn sketch_union(call: &Call) -> Result<Option<Value<'_>>> {
    if let (only, None) | (None, only) = (call.nullable(0), call.nullable(1)) {
        return Ok(only);
    }
    let mut union = Sketch::from_bytes(call.get(0)).sql()?;
    union.union_stored(&Stored::new(call.get(1)).sql()?).sql()?;
    Ok(Some(call.value_of(&union.to_bytes())))
}

fn sketch_reduce(call: &Call) -> Result<Option<Vec<u8>>> {
    let precision = precision(call, 1)?;
    let Some(bytes) = call.nullable(0) else {
        return Ok(None);
    };
    let mut sketch = Sketch::from_bytes(bytes).sql()?;
    // An empty sketch may be given any precision, since a union of no rows has the default precision, whatever
    // the rows would have had.
    let change = if sketch.is_empty() { Sketch::fit } else { Sketch::convert };
    let algorithm = sketch.shape().algorithm();
    change(&mut sketch, algorithm, precision).sql()?;
    Ok(Some(sketch.to_bytes()))
}

fn sketch_to_hll(call: &Call) -> Result<Vec<u8>> {
    let mut sketch = Sketch::from_bytes(call.get(0)).sql()?;
    sketch.convert(Algorithm::Hll, sketch.shape().precision()).sql()?;
    Ok(sketch.to_bytes())
}

fn sketch_cardinality(call: &Call) -> Result<u64> {
    Ok(Stored::new(call.get(0)).sql()?.summary().sql()?.cardinality())
}

fn sketch_bounds(call: &Call) -> Result<Option<Value<'_>>> {
    let confidence = confidence(call, 1)?;
    let Some(bytes) = call.nullable(0) else {
        return Ok(None);
    };
    Ok(Some(bounds_record(call, Stored::new(bytes).sql()?.summary().sql()?.bounds(confidence))))
}

fn sketch_info(call: &Call) -> Result<String> {
    let bytes = call.get::<&[u8]>(0);
    let stored = Stored::new(bytes).sql()?;
    Ok(format!(
        r#"{{"algorithm": "{}", "precision": {}, "representation": "{}", "hash_scheme": "{}",
            "format_version": {FORMAT_VERSION}, "bytes": {}, "standard_error": {:.6}}}"#,
        stored.shape().algorithm(),
        stored.shape().precision(),
        stored.representation(),
        stored.shape().scheme(),
        bytes.len(),
        stored.summary().sql()?.standard_error(),
    ))
}

fn sketch_estimate(call: &Call) -> Result<Option<f64>> {
    let sketch = Sketch::from_bytes(call.get(0)).sql()?;
    let method: Method = call.get::<String>(1).parse().map_err(|error: Error| {
        SqlError::new(ERRCODE_INVALID_PARAMETER_VALUE, error.to_string())
            .hint(methods_hint(sketch.shape().algorithm()))
    })?;
    method.estimate(&sketch).sql()
}

fn sketch_from_pghll(call: &Call) -> Result<Option<Vec<u8>>> {
    let hint = "Counts that include this value may be too low.";
    let imported = pghll::import(call.get(0)).map_err(|error| invalid_pghll(call.get(0), error))?;
    Ok(imported.map(|imported| warn_if_saturated(imported, hint).to_bytes()))
}

fn sketch_to_pghll(call: &Call) -> Result<Option<Vec<u8>>> {
    let width = RegisterWidth::new(call.required::<i32>(1, "register width")?.into()).sql()?;
    let Some(bytes) = call.nullable(0) else {
        return Ok(None);
    };
    let exported = pghll::export(&Sketch::from_bytes(bytes).sql()?, width).sql()?;
    Ok(Some(warn_if_saturated(exported, "A register width of 6 loses nothing.")))
}

fn sketch_from_datasketches(call: &Call) -> Result<Vec<u8>> {
    // Bytes that are far too long are refused before they are fetched or decompressed.
    if call.get::<Value>(0).size() > datasketches::MAX_BYTES {
        return Err(Error::MalformedDataSketches("data is longer than any sketch")).sql();
    }
    let bytes = call.get(0);
    Ok(datasketches::import(bytes).map_err(|error| invalid_datasketches(bytes, error))?.to_bytes())
}

fn sketch_to_datasketches(call: &Call) -> Result<Vec<u8>> {
    datasketches::export(&Sketch::from_bytes(call.get(0)).sql()?).sql()
}

fn warn_if_saturated<T>(converted: Converted<T>, hint: &str) -> T {
    if converted.saturated > 0 {
        let (count, width) = (converted.saturated, converted.width.get());
        let message = format!("{count} of the {width}-bit registers are saturated");
        SqlError::new(ERRCODE_WARNING, message).hint(hint).warn();
    }
    converted.value
}

fn precision(call: &Call, index: usize) -> Result<Precision> {
    Precision::new(call.required::<i32>(index, "precision")?.into()).sql()
}

pub fn confidence(call: &Call, index: usize) -> Result<Confidence> {
    Confidence::new(call.required(index, "confidence")?).sql()
}

/// Builds the function's result row from an estimate and its bounds.
pub fn bounds_record(call: &Call, bounds: Bounds) -> Value<'_> {
    let Bounds { lower, estimate, upper } = bounds;
    call.record(&[("lower", &lower), ("estimate", &estimate), ("upper", &upper)])
}
