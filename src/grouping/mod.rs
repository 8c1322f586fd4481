//! Filtering, grouping and aggregating rows a batch at a time, for the fused scan and for roll-ups.
//!
//! PostgreSQL's executor spends several times longer on handing a row to an aggregate than ours spend on
//! counting it. Here a batch goes through a `filter`, its `groups` and its `aggregates`, each in a tight
//! loop. The same group may come out more than once, so whoever takes the states must merge them. In
//! return nothing ever spills: a `grouper` that is full is emptied, and starts afresh.

pub mod aggregates;
pub mod filter;
pub mod grouper;
mod groups;
mod input;
mod members;
pub mod method;
mod numbering;
mod sketches;
