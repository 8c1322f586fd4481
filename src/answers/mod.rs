//! Answering a table's queries from its roll-ups, as an index would; see `docs/answers.md`.
//!
//! The node `HyperbitRollup` stands where a fused scan would, and likewise hands partial states to PostgreSQL's
//! Finalize Aggregate. A query's bounds are seldom aligned with a roll-up's buckets, and its time zone may be another.
//! So we never prove that one bucket nests in another. Each part has the least and the greatest time of its rows, as a
//! BRIN index has (Moerkotte, VLDB 1998), and the node decides as it runs:
//!
//! > A *period*, which is one of the roll-up's buckets, is taken from its parts if it is trusted, and if the query's
//! > conditions and keys are constant over it. Every other period is read from the table.
//!
//! `translate` and `states` put a query in terms of the parts. `propose` offers the node to the planner, at the price
//! that `cost` gives. `run` executes it: `periods` decides, and `from_parts` and `from_table` make the groups.

mod cost;
mod from_parts;
mod from_table;
mod periods;
mod propose;
mod run;
mod states;
mod translate;

pub use propose::propose;

pub fn install() {
    propose::ENABLED.define();
    run::PROVIDER.register();
}
