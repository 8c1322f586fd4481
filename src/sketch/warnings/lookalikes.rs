//! Noticing a value that a sketch already holds under another type, such as `'42'` and `42`.
//!
//! A sketch doesn't record its values' type, and an untyped parameter arrives as ordinary text. So
//! the only evidence is the sketch itself. Tokens say almost surely whether a value is present.
//! Arrays and registers can't, so a dense sketch gives no warning.

use hyperbit_core::hash::Value as _;
use hyperbit_core::{HashScheme, Representation, Sketch};
use pg::{Value, builtin};

use super::once::warn_once;
use Identifier::{BigInt, Integer, SmallInt, Text, Uuid};

/// A value of one of the types that identifiers usually have.
#[derive(Clone, Copy)]
enum Identifier<'a> {
    SmallInt(i16),
    Integer(i32),
    BigInt(i64),
    Uuid([u8; 16]),
    Text(&'a [u8]),
}

fn identifier(value: Value<'_>) -> Option<Identifier<'_>> {
    Some(match value.of_type().oid() {
        builtin::INT2OID => SmallInt(value.get()),
        builtin::INT4OID => Integer(value.get()),
        builtin::INT8OID => BigInt(value.get()),
        builtin::UUIDOID => Uuid(value.bytes().try_into().ok()?),
        builtin::TEXTOID | builtin::VARCHAROID => Text(value.bytes()),
        _ => return None,
    })
}

/// Warns if one of `values`, which are about to be added, is in the sketch only as another type.
pub fn warn_of_lookalikes<'a>(sketch: &Sketch, values: impl IntoIterator<Item = Value<'a>>) {
    if sketch.representation() != Representation::Sparse || sketch.is_empty() {
        return;
    }
    let holds = |value: &Identifier| sketch.may_contain(hash(value, sketch.shape().scheme()));
    for value in values.into_iter().filter_map(identifier).filter(|value| !holds(value)) {
        let spelling = spelling(&value);
        if let Some(held) = readings(&spelling).find(holds) {
            let (given, held) = (type_name(&value), type_name(&held));
            return warn_once("a value is counted again, because its type has changed", |it| {
                it.detail(format!("It is added as {given}, and the sketch holds it as {held}."))
                    .hint(format!("Cast every value to one type, as in sketch_add(s, $1::{held})."))
            });
        }
    }
}

/// Returns the text that PostgreSQL prints for a value.
fn spelling(value: &Identifier<'_>) -> String {
    match *value {
        SmallInt(number) => number.to_string(),
        Integer(number) => number.to_string(),
        BigInt(number) => number.to_string(),
        Uuid(bytes) => {
            [0..4, 4..6, 6..8, 8..10, 10..16].map(|part| hex::encode(&bytes[part])).join("-")
        }
        // Longer text is neither a number nor a UUID.
        Text(text) if text.len() > 40 => String::new(),
        Text(text) => String::from_utf8_lossy(text).into_owned(),
    }
}

/// Returns the value of each type that this text can stand for, if the text is an integer or a UUID.
fn readings(text: &str) -> impl Iterator<Item = Identifier<'_>> {
    let uuid = hex::FromHex::from_hex(text.replace('-', "")).ok();
    let number = text.parse().ok();
    [
        number.map(BigInt),
        text.parse().ok().map(Integer),
        text.parse().ok().map(SmallInt),
        uuid.map(Uuid),
        (number.is_some() || uuid.is_some()).then_some(Text(text.as_bytes())),
    ]
    .into_iter()
    .flatten()
}

fn hash(value: &Identifier<'_>, scheme: HashScheme) -> u64 {
    match value {
        SmallInt(number) => number.hash_as(scheme),
        Integer(number) => number.hash_as(scheme),
        BigInt(number) => number.hash_as(scheme),
        Uuid(bytes) => bytes.hash_as(scheme),
        Text(text) => text.hash_as(scheme),
    }
}

fn type_name(value: &Identifier<'_>) -> &'static str {
    match value {
        SmallInt(_) => "smallint",
        Integer(_) => "integer",
        BigInt(_) => "bigint",
        Uuid(_) => "uuid",
        Text(_) => "text",
    }
}
