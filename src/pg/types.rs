//! Recognising types, and reading a value whose type is known only at run time.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};

use super::relation::from_cache;
use super::{Array, Call, FromDatum, text};

/// Whether this is an extension's type of that name, in whatever schema, or a domain over it.
pub fn is_extension_type(type_oid: Oid, extension: &CStr, name: &CStr) -> bool {
    if type_oid.to_u32() < pg_sys::FirstNormalObjectId {
        return false;
    }
    // SAFETY: TYPEOID is a cache of `pg_type`, names are terminated, and any OID may be asked about.
    unsafe {
        let base = pg!(getBaseType(type_oid));
        let tuple = pg!(SearchSysCache1(SysCacheIdentifier::TYPEOID as i32, base.into()));
        let has_name = from_cache(tuple, |row: &pg_sys::FormData_pg_type| {
            CStr::from_ptr(row.typname.data.as_ptr()) == name
        });
        has_name == Some(true) && {
            let owner = pg!(getExtensionOfObject(pg_sys::TypeRelationId, base));
            text::owned(pg!(get_extension_name(owner))).as_deref() == Some(extension)
        }
    }
}

/// The type of an array type's elements, and any other type itself.
pub fn without_array(type_oid: Oid) -> Oid {
    // SAFETY: any OID may be asked about.
    let element = unsafe { pg!(get_base_element_type(type_oid)) };
    if element == Oid::INVALID { type_oid } else { element }
}

/// A value of one of the types that identifiers usually have.
#[derive(Clone, Copy)]
pub enum Identifier<'a> {
    SmallInt(i16),
    Integer(i32),
    BigInt(i64),
    Uuid([u8; 16]),
    Text(&'a [u8]),
}

impl<'a> Identifier<'a> {
    /// A polymorphic argument, if it has such a type and is not NULL.
    pub fn of_argument(call: &'a Call, index: usize) -> Option<Self> {
        // SAFETY: the argument has the type that the call gives for it.
        unsafe { Self::new(call.argument_type(index)?, call.nullable(index)?) }
    }

    /// Those of an array's first `len` elements that have such a type and are not NULL.
    pub fn of_elements(array: &Array<'a>, len: usize) -> Vec<Self> {
        // SAFETY: the elements have the type that the array gives for them.
        unsafe {
            let elements = array.elements().take(len).flatten();
            elements.filter_map(|element| Self::new(array.element_type(), element)).collect()
        }
    }

    unsafe fn new(type_oid: Oid, value: Datum) -> Option<Self> {
        // SAFETY: the caller passes a live value of that type, and each arm reads it as such.
        unsafe {
            Some(match pg!(getBaseType(type_oid)) {
                pg_sys::INT2OID => Self::SmallInt(FromDatum::from_datum(value)),
                pg_sys::INT4OID => Self::Integer(FromDatum::from_datum(value)),
                pg_sys::INT8OID => Self::BigInt(FromDatum::from_datum(value)),
                pg_sys::UUIDOID => Self::Uuid(*value.cast_mut_ptr()),
                pg_sys::TEXTOID | pg_sys::VARCHAROID => Self::Text(FromDatum::from_datum(value)),
                _ => return None,
            })
        }
    }
}
