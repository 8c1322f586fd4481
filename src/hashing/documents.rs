//! `jsonb`, `tsvector` and `tsquery`.
//!
//! The text search types have no hash function, and `jsonb_hash` gives `1` and `-1` the same hash, as it does
//! `[]` and `{}`. Keys and lexemes are stored in an order that depends on the server's encoding, so their
//! hashes are summed.

use hyperbit_core::hash::{self, Sequence};
use pg::Value;
use pg::backend::check_stack_depth;
use pg::fmgr::{Json, JsonToken, Lexeme, QueryItem};

use super::numeric;
use super::text::hash_text;

fn tagged(tag: i64) -> Sequence {
    Sequence::new().then(hash::integer(tag))
}

pub fn jsonb(value: Value<'_>) -> u64 {
    next_json(&mut value.get()).unwrap_or_default()
}

/// Returns the hash of the next whole value or key, or `None` at the end of its container.
fn next_json(json: &mut Json<'_>) -> Option<u64> {
    check_stack_depth();
    let token = json.next_token();
    let mut next = || next_json(json);
    let sequence = match token {
        JsonToken::End => return None,
        JsonToken::BeginArray => std::iter::from_fn(next).fold(tagged(4), Sequence::then),
        JsonToken::BeginObject => {
            let pair = || Some(Sequence::new().then(next()?).then(next()?).finish());
            tagged(5).then(std::iter::from_fn(pair).fold(0, u64::wrapping_add))
        }
        scalar => json_scalar(scalar),
    };
    Some(sequence.finish())
}

/// Hashes a scalar. This is not inlined, so that the stack frames of `next_json` stay small.
#[inline(never)]
fn json_scalar(token: JsonToken<'_>) -> Sequence {
    match token {
        JsonToken::String(text) => tagged(1).then(hash_text(text)),
        JsonToken::Number(number) => tagged(2).then(numeric::hash(number.bytes())),
        JsonToken::Boolean(truth) => tagged(3).then(hash::bytes(&[truth.into()])),
        _ => tagged(0),
    }
}

pub fn tsvector(value: Value<'_>) -> u64 {
    let lexeme = |Lexeme { text, positions }| {
        let positions = positions.iter().map(|&it| hash::integer(it.into()));
        positions.fold(Sequence::new().then(hash_text(text)), Sequence::then).finish()
    };
    Sequence::new().then(value.lexemes().map(lexeme).fold(0, u64::wrapping_add)).finish()
}

/// Hashes a `tsquery`'s tree and lexemes. Weights and prefix marks are ignored, as they are by `=`.
pub fn tsquery(value: Value<'_>) -> u64 {
    let item = |item| match item {
        QueryItem::Lexeme(text) => tagged(0).then(hash_text(text)).finish(),
        QueryItem::Operator { code, distance } => {
            tagged(code.into()).then(hash::integer(distance.into())).finish()
        }
    };
    value.query_items().map(item).fold(Sequence::new(), Sequence::then).finish()
}
