//! Filtering, grouping and aggregating rows a batch at a time, for the fused scan and for roll-ups.
//!
//! PostgreSQL's executor spends several times longer on handing a row to an aggregate than our aggregates spend
//! on counting it. Here a batch goes through `filter`, `groups` and `aggregates`, each in a tight loop. The
//! same group may be output more than once, so the caller must merge the states. In return nothing ever spills
//! to disk: when the `grouper` is full, the caller takes its groups and empties it.

pub mod aggregates;
pub mod filter;
pub mod grouper;
mod groups;
mod input;
mod members;
pub mod method;
mod numbering;
mod sketches;
