//! Samples of the keys that are joined.
//!
//! `analyze_joins` finds the `pairs` of keys among the `equijoins` of a query or of a whole `workload`. The
//! `sampler` chooses the same key values in each table of a key group, so that the samples join as the tables
//! do. `loaded` holds a sample in memory for the planner.

mod analyze_joins;
mod cells;
mod equijoins;
pub mod loaded;
mod pairs;
pub mod sampler;
mod workload;
