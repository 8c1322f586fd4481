//! The tables that hold our statistics, and how their contents pass through a dump and a restore.
//!
//! They are read and written as PostgreSQL's catalogs are, without SQL, so that no setting, policy or
//! isolation level of the user's can change what is found.

pub mod catalog;
pub mod computed;
mod dump;
pub mod join_keys;
pub mod keys;
pub mod removal;
pub mod restore;
pub mod samples;
