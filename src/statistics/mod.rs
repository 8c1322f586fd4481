//! Measuring, keeping, dumping and refreshing statistics; see `docs/planner.md`.
//!
//! `analyze` measures distinct counts, which take effect through PostgreSQL's own statistics, and
//! keeps sketches in the `catalog`. `analyze_joins` finds `keys`, of which the `sampler` makes
//! `samples`. The planner reads both through the `cache`.
//!
//! One rule shapes all of it: nothing here may make a backup, a restore or someone else's statement
//! fail, and measuring must work wherever ANALYZE does.

mod access;
mod analyze;
mod analyze_joins;
pub mod cache;
pub mod catalog;
mod distinct_option;
mod dump;
mod elsewhere;
mod expressions;
mod forget;
pub mod freshness;
mod join_keys;
mod join_rows;
mod keys;
pub mod loaded;
mod measure;
mod overlap;
mod refresh;
mod restore;
mod sampler;
pub mod samples;
mod worker;

pub fn install() {
    cache::install();
    distinct_option::install();
    expressions::install();
    restore::install();
    worker::install();
}
