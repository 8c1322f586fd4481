//! Roll-ups that keep themselves current; see `docs/rollups.md`.
//!
//! A roll-up is made of ordinary objects, so that dumps, renames and grants work as they do for any others: a view
//! with the user's query, called the *source*, a table of *parts*, a view that unites the parts, and triggers. A part
//! is what some rows add to one group, and the parts of a group can be merged in any order.
//!
//! - `definition` takes the query apart into a condition, keys, and the states of its aggregates.
//! - `record` says which objects are a roll-up's, and where it may differ from its table.
//! - `writing` turns written rows into parts, in the writer's own transaction. So a part is seen by just the
//!   snapshots that see its rows.
//! - `history` makes parts from other things than the table's rows, and deletes groups.
//! - `commands` has the functions that users call.
//! - `events` follows what DDL and restores do to a roll-up.
//! - `reading` has the functions that a roll-up's view calls, and `opened` what the planner needs to read the parts.
//!
//! Each of these uses only those before it.

mod commands;
mod definition;
mod events;
mod history;
mod opened;
mod reading;
mod record;
mod writing;

pub use commands::refresh::{REFRESH_STEPS, own_rollups};
pub use definition::{AggregateKind, MergeRule, StateColumn, built_in_aggregate};
pub use opened::OpenRollup;
pub use record::{Rollup, trust};
pub use writing::part::{Part, hash_of};

pub fn install() {
    record::install();
    writing::install();
    events::install();
}
