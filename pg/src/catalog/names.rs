//! Schemas, and the names of relations in them.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::Oid;

use crate::backend::text;
use crate::nodes;

/// Looks up a schema with `get_namespace_oid`. Returns `InvalidOid` if there is no such schema.
pub fn find_schema(name: &CStr) -> Oid {
    // SAFETY: the name is terminated.
    unsafe { pg!(get_namespace_oid(name.as_ptr(), true)) }
}

/// Looks up a relation in a schema, with `get_relname_relid`.
pub fn find_relation(schema: Oid, name: &CStr) -> Option<Oid> {
    // SAFETY: the name is terminated.
    Some(unsafe { pg!(get_relname_relid(name.as_ptr(), schema)) })
        .filter(|&oid| oid != Oid::INVALID)
}

pub fn schema_name(schema: Oid) -> CString {
    // SAFETY: the result is null or a terminated string.
    unsafe { text::owned(pg!(get_namespace_name(schema))) }.unwrap_or_default()
}

/// Whether a schema is any session's temporary schema, by `isAnyTempNamespace`.
pub fn is_temporary_schema(schema: Oid) -> bool {
    // SAFETY: the lookup accepts any OID.
    unsafe { pg!(isAnyTempNamespace(schema)) }
}

/// Returns the schemas that `search_path` names and that the user may use, by `fetch_search_path`.
pub fn searched_schemas() -> Vec<Oid> {
    // SAFETY: the result is a list of OIDs.
    unsafe { nodes::oids(pg!(fetch_search_path(false))) }
}

/// Parses a name as it is written in SQL, perhaps qualified. Returns the schema in which the relation would be
/// created, by `RangeVarGetCreationNamespace`, and the unqualified name.
pub fn new_relation_name(written: &CStr) -> (Oid, CString) {
    // SAFETY: these functions raise an error for a bad name, and the `RangeVar` has a terminated `relname`.
    unsafe {
        #[cfg(feature = "pg15")]
        let names = pg!(stringToQualifiedNameList(written.as_ptr()));
        #[cfg(not(feature = "pg15"))]
        let names = pg!(stringToQualifiedNameList(written.as_ptr(), std::ptr::null_mut()));
        let name = pg!(makeRangeVarFromNameList(names));
        (pg!(RangeVarGetCreationNamespace(name)), CStr::from_ptr((*name).relname).to_owned())
    }
}

/// Returns a name like `base_label` that no relation in `schema` has, by `ChooseRelationName`.
pub fn unused_relation_name(schema: Oid, base: &CStr, label: &CStr) -> CString {
    // SAFETY: the strings are terminated, and so is the result.
    unsafe {
        CStr::from_ptr(pg!(ChooseRelationName(
            base.as_ptr(),
            std::ptr::null(),
            label.as_ptr(),
            schema,
            false
        )))
        .to_owned()
    }
}
