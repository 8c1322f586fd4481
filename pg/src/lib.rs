//! Safe types over PostgreSQL's C interfaces, in modules that are named for PostgreSQL's own parts.
//!
//! All of the extension's `unsafe` code is here, and none of its policy. Each rule that C leaves to
//! the caller is put in a type, in one of three ways:
//!
//! - Whatever points into a memory context, a pinned page or a plan has the lifetime of its owner; see
//!   [`MemoryContext`]. PostgreSQL lends us these only for the length of a call or a hook.
//! - A datum travels with its type, as a [`Value`]. Reading or passing a datum as another type is a
//!   panic, which the client sees as an internal error, and never a wild pointer.
//! - State that must be restored, such as a GUC or a lock, is changed around a closure or by a guard.
//!
//! Any function here may raise an SQL error, which unwinds as a panic does; see `backend::bridge`.
//! `tests/misuse` has programs that these rules must keep from compiling.
//!
//! The types do not check the following, which are taken for granted:
//!
//! - A backend has one thread, and our functions are called inside a transaction.
//! - PostgreSQL's catalogs, heap pages and node trees are intact. In particular, `sql/hyperbit.sql`
//!   declares each exported function truthfully, and a binary-coercible cast joins types that are
//!   stored alike.
//! - Bytes become a value of an extension's varlena type without a check, so that type's functions
//!   must check what they read, as those of `sketch` do. Bytes that become `text` or a `name` must be in
//!   the server's encoding.
//! - An expression that is put into a query or given to a planner mentions only that query's
//!   relations. An expression's lifetime does not tell which query it came from.
//! - A table is locked while a `catalog::Table` is used to read it. If the table is dropped meanwhile, the
//!   result is a panic.

// `pg!` declares a function without its signature, which it then takes from pgrx.
#![allow(clashing_extern_declarations)]

#[macro_use]
pub mod backend;

pub mod catalog;
pub mod executor;
pub mod fmgr;
pub mod heap;
pub mod nodes;
pub mod planner;

pub use backend::memory::{ContextOwned, MemoryContext};
pub use backend::report::{Result, SqlError};
pub use catalog::Type;
pub use fmgr::{Call, Value};
pub use pgrx::PgSqlErrorCode as SqlState;
pub use pgrx::pg_sys::Oid;

/// The fixed OIDs of PostgreSQL's own types and functions, such as `INT4OID` and `F_INT4EQ`.
///
/// This module has the rest of pgrx's bindings too, none of whose functions can be called without `unsafe`.
pub use pgrx::pg_sys as builtin;
