//! Roll-ups that keep themselves current; see `docs/rollups.md`.
//!
//! A roll-up is made of ordinary `objects`, so that dumps, renames, dependencies and grants work as they
//! do for any others: a view with the user's query, a table of *parts*, a view that unites the parts, and
//! three triggers. A `part` is what some rows add to one group, and the parts of a group can be merged in
//! any order. The query's `definition` says what a part holds, and `statements` writes the SQL for it all.
//!
//! The triggers `capture` each row as it is written, and a `maker` turns them into parts, in the writer's
//! own transaction. So a part is seen by just the snapshots that see its rows. `folding` keeps parts few
//! without ever making anyone wait, and the view is left little `uniting` to do.
//!
//! `commands` creates and drops a roll-up, `rebuild` fills it from the table, and `ddl` follows what other
//! commands do to it.

mod aggregates;
mod capture;
mod commands;
mod ddl;
mod definition;
mod detached;
mod folding;
mod listing;
mod maker;
mod objects;
mod part;
mod pending;
mod rebuild;
mod stability;
mod statements;
mod uniting;

pub use maker::fold;
pub use objects::Rollup;

pub fn install() {
    pending::install();
}
