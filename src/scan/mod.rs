//! The fused scan: one plan node in place of a sequential scan and a partial aggregate; see
//! `docs/scan.md`.
//!
//! PostgreSQL's executor spends several times longer on handing a row to an aggregate than ours
//! spend on counting it. This node takes a page of rows at a time through its `filter`, its
//! `groups` and its aggregates, each in a tight loop. It hands the groups' states to PostgreSQL's
//! own Finalize Aggregate, which merges groups that come more than once. So the node never spills:
//! when its memory is full it *flushes*, which is to give out the groups so far and start afresh.
//!
//! `propose` decides when the node may be used, `cost` what it is worth, and `run` drives it.

mod aggregates;
mod buckets;
mod cost;
mod filter;
mod groups;
mod members;
mod numbering;
mod plan;
mod propose;
mod run;
mod time_unit;
mod value;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::error::Result;
use crate::pg::Call;
use crate::pg::executor::{self, Provider};

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);

export!(sketch_agg_support);

pub fn install() {
    GucRegistry::define_bool_guc(
        c"hyperbit.enable_scan",
        c"Enables the planner's use of the fused scan.",
        c"It reads a table, filters it and feeds hyperbit's aggregates in one plan node.",
        &ENABLED,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    executor::install(Provider {
        is_enabled: || ENABLED.get(),
        propose: propose::propose,
        begin: |setup| Box::new(run::FusedScan::new(setup)),
    });
}

/// The planner support function of the transition functions, which declines every request with a
/// null pointer. Asking it for their cost makes the planner load this library before it chooses
/// how to aggregate, so that even a session's first query can have the node.
fn sketch_agg_support(_: &Call) -> Result<()> {
    Ok(())
}
