//! The system catalogs, and an extension's tables that are read and written in the same way.

mod cache;
mod comment;
mod dependency;
mod extended;
mod function;
mod index;
pub mod names;
mod privileges;
mod relation;
mod replication;
mod statistic;
mod store;
mod table;
mod trigger;
mod truncation;
mod types;
mod unique;

pub use dependency::{ObjectAddress, PG_REWRITE, ViewRule};
pub use extended::ExtendedStatistics;
pub use function::{
    AggregateFunctions, Function, has_restriction_estimator, is_btree_comparison, is_btree_equality,
};
pub use index::Index;
pub use names::{find_relation, find_schema};
pub use replication::{PG_SUBSCRIPTION, Publication};
pub use statistic::{ColumnId, McvList, distinct_in};
pub use store::{CatalogTable, Extension};
pub use table::{Attribute, Table, database_pages};
pub use trigger::{Firing, Trigger};
pub use truncation::on_truncation_in_place;
pub use types::{Type, TypeKind, collation_name, is_deterministic, is_pseudo_type, type_exists};
pub use unique::{HoldsFor, UniqueKey};

pub(crate) use cache::{PgAggregate, SysCacheTuple};
pub(crate) use relation::Relation;

use std::ffi::CString;

use pgrx::pg_sys::{self, Oid};

use crate::backend::text;

/// Whether an OID is below `FirstGenbkiObjectId`: assigned in PostgreSQL's source, and so the same in every cluster.
pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstGenbkiObjectId
}

/// Whether an object was made after `initdb`, by a user or an extension.
pub fn is_user_defined(object: Oid) -> bool {
    object.to_u32() >= pg_sys::FirstNormalObjectId
}

/// Returns the name of the extension that an object belongs to, by `getExtensionOfObject`.
fn extension_of(catalog: Oid, object: Oid) -> Option<CString> {
    // SAFETY: both functions accept any OID, and the name is null or a terminated string.
    unsafe { text::owned(pg!(get_extension_name(pg!(getExtensionOfObject(catalog, object))))) }
}

pub fn is_superuser(role: Oid) -> bool {
    // SAFETY: the lookup accepts any OID.
    unsafe { pg!(superuser_arg(role)) }
}

/// Whether `member` has the privileges of `role`, by `has_privs_of_role`. A superuser has those of every role.
pub fn has_privileges_of(member: Oid, role: Oid) -> bool {
    // SAFETY: the lookup accepts any OIDs.
    unsafe { pg!(has_privs_of_role(member, role)) }
}

/// Returns a role's name, by `GetUserNameFromId`, which raises an error if there is no such role.
pub fn role_name(role: Oid) -> CString {
    // SAFETY: the result is a terminated string.
    unsafe { text::owned(pg!(GetUserNameFromId(role, false))) }.unwrap_or_default()
}
