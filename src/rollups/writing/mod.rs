//! Turning rows into parts, and storing those.
//!
//! The triggers `capture` each row as it is written, for the `target` that they name. Rows are `pending` until their
//! statement ends. A `builder` groups them into a `part` for each group, and `folding` adds those to the table of
//! parts, whose columns `layout` knows. Whatever evaluates the query does so in the roll-up's `context`.

pub mod builder;
mod capture;
pub mod context;
pub mod folding;
pub mod layout;
pub mod part;
pub mod pending;
pub mod target;
pub mod timeline;

pub fn install() {
    capture::DELETES_PRUNE.define();
    target::install();
}
