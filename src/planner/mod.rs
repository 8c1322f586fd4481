//! The planner's hooks. They read statistics, and never write them.
//!
//! Before a search for a join order, `classes` finds the columns that the query makes equal, and
//! `links` the sampled keys among them. `filter` tries the query's conditions on the samples,
//! `overlaps` consults the sketches, and `estimator` sizes each join as the search meets it,
//! allowing for `changes` since the samples were made.
//! `costs` makes the rest of what the planner believes agree with that. All of them work within one
//! `budget`.
//!
//! Apart from all that, `rewrite` changes some aggregates before a query is planned.

mod budget;
mod changes;
mod classes;
mod costs;
mod estimator;
mod filter;
mod links;
mod overlaps;
mod rewrite;
mod sampled;
mod tables;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::pg::planner::{explain, search};

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);

pub fn install() {
    GucRegistry::define_bool_guc(
        c"hyperbit.enable_planner",
        c"Estimates joins from samples of their keys and from the overlap of their columns.",
        c"Applies to what hyperbit_analyze_joins has sampled or hyperbit_analyze has measured.",
        &ENABLED,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    search::install(|planner, rels| {
        Ok(if ENABLED.get() { estimator::begin(planner, rels) } else { None })
    });
    explain::install();
    rewrite::install();
}
