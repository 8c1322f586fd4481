//! The native scheme: which way each type is hashed.

use allocator_api2::boxed::Box;
use hyperbit_core::hash::{self, Sequence};
use pgrx::pg_sys::{self, Datum, Oid};

use super::containers::{self, RangeHasher, RowHasher};
use super::text::{EnumHasher, TextHasher, is_deterministic};
use super::{Function, Simple, documents, numeric};
use crate::error::{ERRCODE_UNDEFINED_FUNCTION, Result, SqlError};
use crate::pg::{Context, FromDatum, text, varlena};

/// How to hash the values of one type. All that it owns is in the context that it was given.
pub enum Hasher {
    Simple(Simple),
    Oid,
    Float4,
    Float8,
    Byte,
    Text(TextHasher),
    Numeric,
    Interval,
    TimeTz,
    Bits,
    Jsonb,
    TsVector,
    TsQuery,
    Enum(Box<EnumHasher, Context>),
    Array(Box<Hasher, Context>),
    Row(Box<RowHasher, Context>),
    Range(Box<RangeHasher, Context>),
    Multirange(Box<RangeHasher, Context>),
    /// The type's own hash function, with 64 bits or only 32.
    Own {
        function: Function,
        collation: Oid,
        is_wide: bool,
    },
}

impl Hasher {
    pub fn resolve(type_oid: Oid, collation: Oid, context: Context) -> Result<Self> {
        // SAFETY: these raise an error if the stack is too deep or there is no such type.
        let base = unsafe {
            pg!(check_stack_depth());
            pg!(getBaseType(type_oid))
        };
        Ok(match base {
            pg_sys::INT2OID => Self::Simple(Simple::Integer { unused_bits: 48 }),
            pg_sys::INT4OID | pg_sys::DATEOID => Self::Simple(Simple::Integer { unused_bits: 32 }),
            pg_sys::INT8OID
            | pg_sys::TIMEOID
            | pg_sys::TIMESTAMPOID
            | pg_sys::TIMESTAMPTZOID
            | pg_sys::MONEYOID
            | pg_sys::PG_LSNOID
            | pg_sys::XID8OID => Self::Simple(Simple::Integer { unused_bits: 0 }),
            pg_sys::OIDOID => Self::Oid,
            pg_sys::FLOAT4OID => Self::Float4,
            pg_sys::FLOAT8OID => Self::Float8,
            pg_sys::BOOLOID | pg_sys::CHAROID => Self::Byte,
            pg_sys::UUIDOID => Self::Simple(Simple::Uuid),
            pg_sys::BYTEAOID => Self::Simple(Simple::Bytes),
            pg_sys::TEXTOID | pg_sys::VARCHAROID
                if is_deterministic(collation) && text::server_is_utf8() =>
            {
                Self::Simple(Simple::Bytes)
            }
            // A literal in a row keeps the type "unknown".
            pg_sys::TEXTOID
            | pg_sys::VARCHAROID
            | pg_sys::BPCHAROID
            | pg_sys::NAMEOID
            | pg_sys::UNKNOWNOID => Self::Text(TextHasher::new(base, collation)),
            pg_sys::NUMERICOID => Self::Numeric,
            pg_sys::INTERVALOID => Self::Interval,
            pg_sys::TIMETZOID => Self::TimeTz,
            pg_sys::BITOID | pg_sys::VARBITOID => Self::Bits,
            pg_sys::JSONBOID => Self::Jsonb,
            pg_sys::TSVECTOROID => Self::TsVector,
            pg_sys::TSQUERYOID => Self::TsQuery,
            pg_sys::RECORDOID => Self::Row(Box::new_in(RowHasher::anonymous(context), context)),
            _ => Self::resolve_by_kind(base, collation, context)?,
        })
    }

    fn resolve_by_kind(base: Oid, collation: Oid, context: Context) -> Result<Self> {
        // SAFETY: any OID may be asked about.
        let (kind, element, range) = unsafe {
            (
                pg!(get_typtype(base)) as u8,
                pg!(get_element_type(base)),
                pg!(get_multirange_range(base)),
            )
        };
        Ok(match kind {
            _ if element != Oid::INVALID => {
                Self::Array(Box::new_in(Self::resolve(element, collation, context)?, context))
            }
            pg_sys::TYPTYPE_ENUM => Self::Enum(Box::new_in(EnumHasher::default(), context)),
            pg_sys::TYPTYPE_COMPOSITE => {
                Self::Row(Box::new_in(RowHasher::named(base, context)?, context))
            }
            pg_sys::TYPTYPE_RANGE => {
                Self::Range(Box::new_in(RangeHasher::new(base, context)?, context))
            }
            pg_sys::TYPTYPE_MULTIRANGE => {
                Self::Multirange(Box::new_in(RangeHasher::new(range, context)?, context))
            }
            _ => Self::resolve_own(base, collation, context)?,
        })
    }

    fn resolve_own(base: Oid, collation: Oid, context: Context) -> Result<Self> {
        let wanted = pg_sys::TYPECACHE_EQ_OPR
            | pg_sys::TYPECACHE_HASH_PROC
            | pg_sys::TYPECACHE_HASH_EXTENDED_PROC;
        // SAFETY: entries of the type cache last as long as the backend.
        let entry = unsafe { &*pg!(lookup_type_cache(base, wanted as i32)) };
        let is_wide = entry.hash_extended_proc != Oid::INVALID;
        let function = if is_wide { entry.hash_extended_proc } else { entry.hash_proc };
        if function != Oid::INVALID {
            return Ok(Self::Own {
                function: Function::new(function, context),
                collation,
                is_wide,
            });
        }
        // Nothing says which of such a type's values are equal, so any guess could count twice.
        let missing =
            if entry.eq_opr == Oid::INVALID { "an equality operator" } else { "a hash function" };
        let hint = match base {
            pg_sys::JSONOID => "Cast the value to jsonb or to text.",
            _ => "Cast the value to text to count its distinct spellings.",
        };
        let name = text::display(&type_name(base, 0));
        let message = format!("could not identify {missing} for type {name}");
        Err(SqlError::new(ERRCODE_UNDEFINED_FUNCTION, message).hint(hint))
    }

    /// # Safety
    /// `value` must be a live value of the type that this was resolved for.
    pub unsafe fn hash(&mut self, value: Datum) -> Result<u64> {
        // SAFETY: each arm reads the datum as the types that lead to it are stored.
        unsafe {
            Ok(match self {
                Self::Simple(simple) => simple.hash(value),
                Self::Oid => hash::integer(Oid::from_datum(value).to_u32().into()),
                Self::Float4 => hash::float(f32::from_bits(value.value() as u32).into()),
                Self::Float8 => hash::float(f64::from_datum(value)),
                Self::Byte => hash::bytes(&[value.value() as u8]),
                Self::Text(hasher) => hasher.hash(value),
                Self::Numeric => numeric::hash(varlena::content(value)),
                Self::Interval => interval(&*value.cast_mut_ptr()),
                Self::TimeTz => time_with_zone(value.cast_mut_ptr()),
                Self::Bits => bits(varlena::content(value)),
                Self::Jsonb => documents::jsonb(value),
                Self::TsVector => documents::tsvector(value),
                Self::TsQuery => documents::tsquery(value),
                Self::Enum(hasher) => hasher.hash(Oid::from_datum(value)),
                Self::Array(element) => containers::array(element, value)?,
                Self::Row(hasher) => hasher.hash(value)?,
                Self::Range(hasher) => hasher.range(value)?,
                Self::Multirange(hasher) => hasher.multirange(value)?,
                Self::Own { function, collation, is_wide: true } => {
                    let own = pg!(FunctionCall2Coll(function.0, *collation, value, Datum::from(0)));
                    hash::integer(i64::from_datum(own))
                }
                Self::Own { function, collation, is_wide: false } => {
                    let own = pg!(FunctionCall1Coll(function.0, *collation, value));
                    hash::integer(i32::from_datum(own).into())
                }
            })
        }
    }
}

/// Intervals are equal if their spans are, with 30 days to a month and 24 hours to a day.
fn interval(value: &pg_sys::Interval) -> u64 {
    let days = i128::from(value.month) * 30 + i128::from(value.day);
    hash::bytes(&(days * 86_400_000_000 + i128::from(value.time)).to_le_bytes())
}

/// # Safety
/// `value` must point to a `timetz`, which is stored without the struct's trailing padding.
unsafe fn time_with_zone(value: *const pg_sys::TimeTzADT) -> u64 {
    // SAFETY: both fields lie within the stored bytes.
    let (time, zone) = unsafe { ((*value).time, (*value).zone) };
    Sequence::new().then(hash::integer(time)).then(hash::integer(zone.into())).finish()
}

/// A bit string is its length, and its bits padded with zeros.
fn bits(content: &[u8]) -> u64 {
    let (len, bits) = content.split_first_chunk().expect("a bit string begins with its length");
    Sequence::new()
        .then(hash::integer(i32::from_ne_bytes(*len).into()))
        .then(hash::bytes(bits))
        .finish()
}

fn type_name(type_oid: Oid, flags: u32) -> Vec<u8> {
    // SAFETY: the result is a terminated string.
    unsafe { text::owned(pg!(format_type_extended(type_oid, -1, flags as u16))) }
        .unwrap_or_default()
        .into_bytes()
}

/// A name that two types share if values that are equal across them have one hash. It is stored
/// with the planner's sketches, so it holds no OID.
pub fn family(type_oid: Oid, collation: Oid) -> Vec<u8> {
    // SAFETY: it raises an error if there is no such type.
    let mut name = match unsafe { pg!(getBaseType(type_oid)) } {
        pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID | pg_sys::NUMERICOID => {
            b"number".to_vec()
        }
        pg_sys::FLOAT4OID | pg_sys::FLOAT8OID => b"float".to_vec(),
        pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID | pg_sys::NAMEOID => {
            b"text".to_vec()
        }
        base => type_name(base, pg_sys::FORMAT_TYPE_FORCE_QUALIFY),
    };
    if !is_deterministic(collation) {
        name.extend(b" collate ");
        // SAFETY: the result is null or a terminated string.
        name.extend(
            unsafe { text::owned(pg!(get_collation_name(collation))) }
                .unwrap_or_default()
                .as_bytes(),
        );
    }
    name
}
