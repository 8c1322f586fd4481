//! The aggregates. Their states live in the aggregate's memory context, and are never dropped.

mod arguments;
mod sketches;
mod split;
mod streams;
mod windows;

pub use arguments::PrecisionArgument;
pub use sketches::{DATASKETCHES, HLL, HYPERBIT, PGHLL};
