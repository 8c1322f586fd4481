//! Hashing arrays, ranges and multiranges from the hashes of their elements or bounds.

use hyperbit_core::hash::{self, Sequence};
use pg::Value;
use pg::backend::check_stack_depth;
use pg::fmgr::Array;

use crate::error::Result;

pub fn append(
    sequence: Sequence,
    part: Option<Value>,
    hash: impl FnOnce(Value) -> Result<u64>,
) -> Result<Sequence> {
    Ok(match part {
        Some(value) => sequence.then(hash(value)?),
        None => sequence.then_null(),
    })
}

/// Hashes an array's dimensions and lower bounds as well as its elements, since `array_eq` compares them all.
pub fn array(value: Value, mut hash_element: impl FnMut(Value) -> Result<u64>) -> Result<u64> {
    let array: Array = value.get();
    let mut sequence = Sequence::new().then(hash::integer(array.dimensions.len() as i64 / 2));
    for &number in array.dimensions {
        sequence = sequence.then(hash::integer(number.into()));
    }
    for element in array.elements() {
        sequence = append(sequence, element, &mut hash_element)?;
    }
    Ok(sequence.finish())
}

pub fn range(value: Value, mut hash_bound: impl FnMut(Value) -> Result<u64>) -> Result<u64> {
    check_stack_depth();
    let mut sequence = Sequence::new();
    for bound in value.bounds().into_iter().flatten() {
        sequence = append(sequence, bound.value, &mut hash_bound)?;
        sequence = sequence.then(hash::bytes(&[bound.is_inclusive.into()]));
    }
    Ok(sequence.finish())
}

pub fn multirange(value: Value, mut hash_bound: impl FnMut(Value) -> Result<u64>) -> Result<u64> {
    let mut sequence = Sequence::new();
    for part in value.ranges() {
        sequence = sequence.then(range(part, &mut hash_bound)?);
    }
    Ok(sequence.finish())
}
