//! `jsonb`, `tsvector` and `tsquery`.
//!
//! The text search types have no hash function, and `jsonb`'s gives `1` and `-1` one hash, as it
//! does `[]` and `{}`. Keys and lexemes are stored in an order that depends on the server's
//! encoding, so their hashes are summed.

use std::slice::from_raw_parts;

use hyperbit_core::hash::{self, Sequence};
use pgrx::pg_sys::JsonbIteratorToken::{
    WJB_BEGIN_ARRAY, WJB_BEGIN_OBJECT, WJB_ELEM, WJB_KEY, WJB_VALUE,
};
use pgrx::pg_sys::{self, Datum, JsonbIterator, JsonbValue, jbvType};

use super::numeric;
use super::text::hash_text;
use crate::pg::{self, varlena};

fn tagged(tag: i64) -> Sequence {
    Sequence::new().then(hash::integer(tag))
}

/// # Safety
/// `value` must be a live `jsonb`.
pub(super) unsafe fn jsonb(value: Datum) -> u64 {
    // SAFETY: the caller vouches for the type.
    unsafe {
        let document = varlena::aligned::<pg_sys::Jsonb>(value);
        let mut iterator = pg!(JsonbIteratorInit(&raw mut (*document).root));
        next_json(&mut iterator).unwrap_or_default()
    }
}

enum JsonStep {
    Scalar(u64),
    Array,
    Object,
    End,
}

/// The hash of the next whole value or key, or `None` at the end of its container.
unsafe fn next_json(iterator: &mut *mut JsonbIterator) -> Option<u64> {
    // SAFETY: the caller passes a live iterator.
    let step = unsafe { json_step(iterator) };
    // SAFETY: as above.
    let mut next = || unsafe { next_json(iterator) };
    match step {
        JsonStep::Scalar(hash) => Some(hash),
        JsonStep::Array => Some(std::iter::from_fn(next).fold(tagged(4), Sequence::then).finish()),
        JsonStep::Object => {
            let pair = || Some(Sequence::new().then(next()?).then(next()?).finish());
            Some(tagged(5).then(std::iter::from_fn(pair).fold(0, u64::wrapping_add)).finish())
        }
        JsonStep::End => None,
    }
}

/// Not inlined, so that the recursion's frames stay small.
#[inline(never)]
unsafe fn json_step(iterator: &mut *mut JsonbIterator) -> JsonStep {
    pg::check_for_interrupts();
    let mut value = JsonbValue::default();
    // SAFETY: the iterator is live, and its token says which part of `value` it filled in.
    unsafe {
        pg!(check_stack_depth());
        match pg!(JsonbIteratorNext(iterator, &mut value, false)) {
            WJB_KEY | WJB_VALUE | WJB_ELEM => JsonStep::Scalar(json_scalar(&value).finish()),
            // A document that is one scalar is stored as an array of it.
            WJB_BEGIN_ARRAY if value.val.array.rawScalar => json_step(iterator),
            WJB_BEGIN_ARRAY => JsonStep::Array,
            WJB_BEGIN_OBJECT => JsonStep::Object,
            _ => JsonStep::End,
        }
    }
}

unsafe fn json_scalar(value: &JsonbValue) -> Sequence {
    // SAFETY: `type_` says which member of the union is set.
    unsafe {
        match value.type_ {
            jbvType::jbvString => {
                let string = value.val.string;
                tagged(1).then(hash_text(from_raw_parts(string.val.cast(), string.len as usize)))
            }
            jbvType::jbvNumeric => {
                tagged(2).then(numeric::hash(varlena::content(value.val.numeric.into())))
            }
            jbvType::jbvBool => tagged(3).then(hash::bytes(&[value.val.boolean.into()])),
            _ => tagged(0),
        }
    }
}

/// # Safety
/// `value` must be a live `tsvector`.
pub(super) unsafe fn tsvector(value: Datum) -> u64 {
    // SAFETY: the entries are followed by their lexemes, and a lexeme that has positions by their
    // number and then themselves, 16 bits each and aligned.
    unsafe {
        let vector = varlena::aligned::<pg_sys::TSVectorData>(value);
        let entries = (*vector).entries.as_slice((*vector).size as usize);
        let strings = entries.as_ptr_range().end.cast::<u8>();
        let lexeme = |entry: &pg_sys::WordEntry| {
            let (start, len) = (entry.pos() as usize, entry.len() as usize);
            let mut sequence =
                Sequence::new().then(hash_text(from_raw_parts(strings.add(start), len)));
            if entry.haspos() != 0 {
                let count = strings.add((start + len).next_multiple_of(2)).cast::<u16>();
                for &position in from_raw_parts(count.add(1), usize::from(*count)) {
                    sequence = sequence.then(hash::integer(position.into()));
                }
            }
            sequence.finish()
        };
        Sequence::new().then(entries.iter().map(lexeme).fold(0, u64::wrapping_add)).finish()
    }
}

/// Queries are equal if their trees and lexemes are. Weights and prefix marks play no part.
///
/// # Safety
/// `value` must be a live `tsquery`.
pub(super) unsafe fn tsquery(value: Datum) -> u64 {
    // SAFETY: the items, in prefix order, are followed by their lexemes; `type_` says which member
    // of an item's union is set.
    unsafe {
        let query = varlena::aligned::<pg_sys::TSQueryData>(value);
        let items = from_raw_parts(
            (*query).data.as_ptr().cast::<pg_sys::QueryItem>(),
            (*query).size as usize,
        );
        let strings = items.as_ptr_range().end.cast::<u8>();
        let item = |item: &pg_sys::QueryItem| {
            if item.type_ as u32 == pg_sys::QI_VAL {
                let (start, len) =
                    (item.qoperand.distance() as usize, item.qoperand.length() as usize);
                return tagged(0).then(hash_text(from_raw_parts(strings.add(start), len))).finish();
            }
            let operator = item.qoperator;
            let distance =
                if operator.oper as u32 == pg_sys::OP_PHRASE { operator.distance } else { 0 };
            tagged(operator.oper.into()).then(hash::integer(distance.into())).finish()
        };
        items.iter().map(item).fold(Sequence::new(), Sequence::then).finish()
    }
}
