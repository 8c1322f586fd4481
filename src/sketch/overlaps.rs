//! The functions that compare sketches: intersections, differences and similarity.

use hyperbit_core::{Confidence, Intersection, Overlap, Sketch};
use pg::fmgr::Array;
use pg::{Call, Value, export};

use super::functions::{bounds_record, confidence};
use crate::error::{CoreResult, Result};

export!(
    sketch_intersection_count,
    sketch_difference_count,
    sketch_jaccard,
    sketch_intersection_bounds,
    sketch_array_intersection_count,
    sketch_array_intersection_bounds,
);

fn sketch_intersection_count(call: &Call) -> Result<Option<u64>> {
    Ok(overlap(call)?.map(|overlap| overlap.intersection()))
}

fn sketch_difference_count(call: &Call) -> Result<Option<u64>> {
    Ok(overlap(call)?.map(|overlap| overlap.difference()))
}

fn sketch_jaccard(call: &Call) -> Result<Option<f64>> {
    Ok(overlap(call)?.map(|overlap| overlap.jaccard()))
}

fn sketch_intersection_bounds(call: &Call) -> Result<Option<Value<'_>>> {
    let confidence = confidence(call, 2)?;
    Ok(overlap(call)?.map(|overlap| bounds_record(call, overlap.intersection_bounds(confidence))))
}

fn overlap(call: &Call) -> Result<Option<Overlap>> {
    let (Some(a), Some(b)) = (call.nullable(0), call.nullable(1)) else {
        return Ok(None);
    };
    Ok(Some(Overlap::of(&Sketch::from_bytes(a).sql()?, &Sketch::from_bytes(b).sql()?).sql()?))
}

fn sketch_array_intersection_count(call: &Call) -> Result<Option<u64>> {
    Ok(intersection(call)?.map(|intersection| intersection.count()))
}

fn sketch_array_intersection_bounds(call: &Call) -> Result<Option<Value<'_>>> {
    let confidence = if call.has_argument(1) { confidence(call, 1)? } else { Confidence::DEFAULT };
    Ok(intersection(call)?.map(|intersection| bounds_record(call, intersection.bounds(confidence))))
}

/// Estimates the intersection of an array of sketches. As with two sketches, any NULL makes the result NULL.
fn intersection(call: &Call) -> Result<Option<Intersection>> {
    let Some(array) = call.nullable::<Array>(0) else {
        return Ok(None);
    };
    Intersection::check_len(array.elements().len()).sql()?;
    let Some(stored) = array.elements().collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };
    let sketches: Result<Vec<_>, _> =
        stored.into_iter().map(|it| Sketch::from_bytes(it.bytes())).collect();
    Ok(Some(Intersection::of(&sketches.sql()?).sql()?))
}
