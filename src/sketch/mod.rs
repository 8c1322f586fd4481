//! The `sketch` type, and all that SQL can call to build, unite and read one.
//!
//! A sketch is stored as `hyperbit-core` encodes it, so these functions are thin: they read their arguments,
//! call the core, and turn its errors into SQL errors. Only the aggregates keep a decoded sketch between calls.

mod aggregates;
mod functions;
mod io;
mod overlaps;
mod typmod;
mod warnings;

pub use aggregates::{DATASKETCHES, HLL, HYPERBIT, PGHLL, PrecisionArgument};
pub use io::has_parsed_a_sketch;
pub use warnings::{CountingFunction, warn_if_sketch};
