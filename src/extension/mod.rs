//! Recognising and finding the extension's own SQL objects in the current database.
//!
//! The extension can be installed in any schema, and anyone may create a function with one of our names.
//! So an object counts as ours only if `pg_depend` says that it is a member of the extension.

pub mod aggregates;
pub mod functions;

use std::ffi::CStr;

/// The name of the extension and of its library, and the prefix of its GUCs.
pub const NAME: &CStr = c"hyperbit";

/// The schema that holds the extension's private tables and functions.
pub const INTERNAL_SCHEMA: &CStr = c"hyperbit_internal";
