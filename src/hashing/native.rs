//! The native hash scheme, `xxh3`: how each type is hashed.

use allocator_api2::vec::Vec as VecIn;
use hyperbit_core::hash::{self, Sequence};
use pg::backend::text::{display, server_is_utf8};
use pg::backend::{check_for_interrupts, check_stack_depth, memory};
use pg::catalog::{TypeKind, is_deterministic};
use pg::fmgr::{HashFunction, Interval, Row};
use pg::heap::ColumnVector;
use pg::{MemoryContext, Oid, Type, Value, builtin};

use super::text::{EnumHasher, TextHasher};
use super::{containers, documents, numeric};
use crate::error::{ERRCODE_UNDEFINED_FUNCTION, Result, SqlError};

/// How to hash the values of one type. Everything that the hasher owns is in the memory context that it was given.
pub enum NativeHasher<'m> {
    Integer,
    Uuid,
    /// `bytea`, and text that is already UTF-8 and is compared byte by byte.
    Bytes,
    /// A type whose hash function needs nothing but the value.
    With(fn(Value<'_>) -> u64),
    Text(TextHasher),
    Enum(&'m mut EnumHasher),
    Array(&'m mut Self),
    /// The type, collation and hasher of each field of the last row that was hashed. Anonymous rows can differ
    /// from one value to the next, and a named composite type can be altered.
    Row(VecIn<(Type, Oid, Self), MemoryContext<'m>>),
    Range(&'m mut Self),
    Multirange(&'m mut Self),
    /// The type's own hash support function, and the collation to call it with.
    Own(HashFunction<'m>, Oid),
}

/// Returns an error unless the native scheme can hash the values of a type.
pub fn check_type(of_type: Type, collation: Oid) -> Result<()> {
    let is_container = |it: Type| {
        matches!(it.kind(), TypeKind::Row | TypeKind::Range | TypeKind::Multirange)
            || it.element().is_some()
    };
    let mut leaves = of_type.nested(collation).into_iter().filter(|it| !is_container(it.0));
    memory::scratch(|memory| {
        leaves.try_for_each(|(leaf, collation)| {
            NativeHasher::resolve(leaf, collation, memory).map(drop)
        })
    })
}

impl<'m> NativeHasher<'m> {
    pub fn resolve(of_type: Type, collation: Oid, memory: MemoryContext<'m>) -> Result<Self> {
        use builtin::*;
        pg::backend::check_stack_depth();
        Ok(match of_type.oid() {
            INT2OID | INT4OID | INT8OID | MONEYOID | PG_LSNOID | XID8OID => Self::Integer,
            DATEOID | TIMEOID | TIMESTAMPOID | TIMESTAMPTZOID => Self::Integer,
            OIDOID => Self::With(|it| hash::integer(it.get::<Oid>().to_u32().into())),
            FLOAT4OID => Self::With(|it| hash::float(it.get::<f32>().into())),
            FLOAT8OID => Self::With(|it| hash::float(it.get())),
            BOOLOID | CHAROID => Self::With(|it| hash::bytes(&[it.integer() as u8])),
            UUIDOID => Self::Uuid,
            BYTEAOID => Self::Bytes,
            TEXTOID | VARCHAROID if is_deterministic(collation) && server_is_utf8() => Self::Bytes,
            // A literal in a row keeps the type "unknown".
            TEXTOID | VARCHAROID | BPCHAROID | NAMEOID | UNKNOWNOID => {
                Self::Text(TextHasher::new(collation))
            }
            NUMERICOID => Self::With(|it| numeric::hash(it.bytes())),
            INTERVALOID => Self::With(interval),
            TIMETZOID => Self::With(time_with_zone),
            BITOID | VARBITOID => Self::With(bits),
            JSONBOID => Self::With(documents::jsonb),
            TSVECTOROID => Self::With(documents::tsvector),
            TSQUERYOID => Self::With(documents::tsquery),
            _ => Self::resolve_by_kind(of_type, collation, memory)?,
        })
    }

    fn resolve_by_kind(of_type: Type, collation: Oid, memory: MemoryContext<'m>) -> Result<Self> {
        let part = |(of_type, collation)| {
            Self::resolve(of_type, collation, memory).map(|it| memory.keep(it))
        };
        Ok(match (of_type.kind(), of_type.element()) {
            (_, Some(element)) => Self::Array(part((element, collation))?),
            (TypeKind::Enum, _) => Self::Enum(memory.keep(EnumHasher::default())),
            (TypeKind::Range, _) => Self::Range(part(of_type.range_subtype())?),
            (TypeKind::Multirange, _) => Self::Multirange(part(of_type.range_subtype())?),
            // A named composite type fails at once if a field's type can't be hashed. The fields' own hashers
            // are made later, when a value with those fields arrives.
            (TypeKind::Row, _) => {
                check_type(of_type, collation)?;
                Self::Row(VecIn::new_in(memory))
            }
            _ => Self::Own(
                HashFunction::of(of_type, memory).ok_or_else(|| refusal(of_type))?,
                collation,
            ),
        })
    }

    /// Returns the hash of a value of one of the commonest types. Returns `None` for any other type, and for a
    /// value that is compressed or out of line.
    #[inline(always)]
    pub fn hash_plain(&self, value: Value<'_>) -> Option<u64> {
        match self {
            Self::Integer => Some(hash::integer(value.integer())),
            Self::Uuid => value.plain_bytes().map(uuid),
            Self::Bytes => value.plain_bytes().map(hash::bytes),
            _ => None,
        }
    }

    pub fn hash(&mut self, value: Value<'_>) -> Result<u64> {
        Ok(match self {
            Self::Integer => hash::integer(value.integer()),
            Self::Uuid => uuid(value.bytes()),
            Self::Bytes => hash::bytes(value.bytes()),
            Self::With(function) => function(value),
            Self::Text(hasher) => hasher.hash(value),
            Self::Enum(hasher) => hasher.hash(value),
            Self::Array(element) => containers::array(value, |it| element.hash(it))?,
            Self::Row(fields) => Self::hash_row(fields, value)?,
            Self::Range(bound) => containers::range(value, |it| bound.hash(it))?,
            Self::Multirange(bound) => containers::multirange(value, |it| bound.hash(it))?,
            Self::Own(function, collation) => hash::integer(function.hash(value, *collation)),
        })
    }

    /// Appends the hash of each value, and an arbitrary number for a NULL. The commonest types have loops of
    /// their own.
    pub fn hash_all(&mut self, column: ColumnVector<'_>, hashes: &mut Vec<u64>) -> Result<()> {
        match self {
            Self::Integer => {
                let first = hashes.len();
                hashes.extend(column.integers().map(|(it, _)| it as u64));
                hash::integers(&mut hashes[first..]);
            }
            Self::Uuid => hashes.extend(column.bytes().map(|it| it.map_or(0, uuid))),
            Self::Bytes => hashes.extend(column.bytes().map(|it| it.map_or(0, hash::bytes))),
            _ => {
                for value in column.values() {
                    check_for_interrupts();
                    hashes.push(value.map_or(Ok(0), |it| self.hash(it))?);
                }
            }
        }
        Ok(())
    }

    fn hash_row(
        known: &mut VecIn<(Type, Oid, Self), MemoryContext<'m>>,
        row: Value<'_>,
    ) -> Result<u64> {
        check_stack_depth();
        let mut sequence = Sequence::new();
        for (index, field) in row.get::<Row>().fields().enumerate() {
            let (of_type, collation) = (field.of_type, field.collation);
            if known.get(index).is_none_or(|it| (it.0, it.1) != (of_type, collation)) {
                let new =
                    (of_type, collation, Self::resolve(of_type, collation, *known.allocator())?);
                match known.get_mut(index) {
                    Some(old) => *old = new,
                    None => known.push(new),
                }
            }
            sequence = containers::append(sequence, field.value, |it| known[index].2.hash(it))?;
        }
        Ok(sequence.finish())
    }
}

/// Returns the error for a type that has no hash function. Nothing says which of its values are equal, so any
/// guess could count a value twice.
fn refusal(of_type: Type) -> SqlError {
    let missing =
        if of_type.equality().is_none() { "an equality operator" } else { "a hash function" };
    let hint = match of_type.oid() {
        builtin::JSONOID => "Cast the value to jsonb or to text.",
        _ => "Cast the value to text to count its distinct spellings.",
    };
    let name = display(of_type.name(false).as_bytes());
    let message = format!("could not identify {missing} for type {name}");
    SqlError::new(ERRCODE_UNDEFINED_FUNCTION, message).hint(hint)
}

/// Hashes a UUID. The constant length lets the compiler drop the hash function's branches on length.
#[inline(always)]
fn uuid(bytes: &[u8]) -> u64 {
    hash::bytes(&bytes[..16])
}

/// Hashes an interval's span, with 30 days to a month and 24 hours to a day, which is what `interval_eq` compares.
fn interval(value: Value<'_>) -> u64 {
    let Interval { time, day, month } = value.get();
    let days = i128::from(month) * 30 + i128::from(day);
    hash::bytes(&(days * 86_400_000_000 + i128::from(time)).to_le_bytes())
}

fn time_with_zone(value: Value<'_>) -> u64 {
    let (time, rest) = value.bytes().split_first_chunk().expect("a timetz begins with its time");
    let zone = i32::from_ne_bytes(*rest.first_chunk().expect("a timetz ends with its zone"));
    Sequence::new()
        .then(hash::integer(i64::from_ne_bytes(*time)))
        .then(hash::integer(zone.into()))
        .finish()
}

/// Hashes a bit string as its length, followed by its bits padded with zeros.
fn bits(value: Value<'_>) -> u64 {
    let (len, bits) =
        value.bytes().split_first_chunk().expect("a bit string begins with its length");
    Sequence::new()
        .then(hash::integer(i32::from_ne_bytes(*len).into()))
        .then(hash::bytes(bits))
        .finish()
}
