//! Recognising types, and reading a value whose type is known only at run time.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};

use super::relation::{Table, from_cache};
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

/// Whether a type's values are equal just if their parts are, at every depth. A superuser can give an
/// enum, a row or a range an equality of its own, and anyone can choose how a range orders its bounds.
pub fn compares_by_parts(type_oid: Oid) -> bool {
    let wanted = pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_RANGE_INFO;
    // SAFETY: entries of the type cache last as long as the backend, and a range's has its subtype's.
    unsafe {
        pg!(check_stack_depth());
        let base = pg!(getBaseType(type_oid));
        let entry = &*pg!(lookup_type_cache(base, wanted as i32));
        let parts = match entry.typtype as u8 {
            pg_sys::TYPTYPE_ENUM => Vec::new(),
            pg_sys::TYPTYPE_MULTIRANGE => vec![pg!(get_multirange_range(base))],
            pg_sys::TYPTYPE_COMPOSITE => {
                let columns = Table::get(entry.typrelid).into_iter();
                columns
                    .flat_map(|it| it.columns().collect::<Vec<_>>())
                    .map(|it| it.type_oid)
                    .collect()
            }
            pg_sys::TYPTYPE_RANGE => {
                let subtype = (*entry.rngelemtype).type_id;
                let usual = pg!(lookup_type_cache(subtype, pg_sys::TYPECACHE_CMP_PROC as i32));
                if (*usual).cmp_proc != entry.rng_cmp_proc_finfo.fn_oid {
                    return false;
                }
                vec![subtype]
            }
            _ if without_array(base) != base => vec![without_array(base)],
            _ => return true,
        };
        entry.eq_opr.to_u32() < pg_sys::FirstGenbkiObjectId
            && parts.into_iter().all(compares_by_parts)
    }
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
