//! Measuring, keeping and dumping statistics; see `docs/planner.md`.
//!
//! `counts` measures distinct counts, which take effect through PostgreSQL's own statistics, and `samples`
//! samples join keys. Both keep their results in the `store`, which the planner reads through the `cache`.
//!
//! One rule shapes all of it: nothing here may make a backup, a restore or someone else's statement
//! fail, and measuring must work wherever ANALYZE does.

pub mod access;
pub mod cache;
pub mod counts;
mod forget;
pub mod freshness;
mod join_rows;
mod overlap;
pub mod samples;
mod sources;
pub mod store;

pub fn install() {
    cache::install();
    counts::distinct_option::install();
    counts::expressions::install();
    store::restore::install();
}
