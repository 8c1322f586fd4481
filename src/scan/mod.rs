//! The fused scan: one plan node in place of a sequential scan and a partial aggregate; see
//! `docs/scan.md`.
//!
//! The node takes a page of rows at a time through `grouping`, and hands the groups' states to
//! PostgreSQL's own Finalize Aggregate, which merges groups that come more than once. When its memory
//! is full it *flushes*, which is to give out the groups so far and start afresh.
//!
//! `propose` decides when the node may be used, `early` how it goes below a join, `extra_rows` what it
//! may evaluate there, and `cost` what it is worth. `run` drives it.

mod cost;
mod early;
mod extra_rows;
mod group_count;
mod plan;
mod propose;
mod run;

use pg::backend::settings::{BoolGuc, GucDescription};
use pg::executor::CustomScanProvider;
use pg::planner::{Grouping, install_custom_scan};
use pg::{Call, export};

use crate::error::Result;

static ENABLED: BoolGuc = BoolGuc::new(
    true,
    GucDescription {
        name: c"hyperbit.enable_scan",
        summary: c"Enables the planner's use of the fused scan.",
        detail: c"It reads a table, filters it and feeds hyperbit's aggregates in one plan node.",
    },
);

export!(sketch_agg_support);

pub fn install() {
    ENABLED.define();
    let propose = |query: Grouping<'_>| {
        if ENABLED.is_on() {
            propose::propose(query);
        }
    };
    let provider = CustomScanProvider {
        name: c"HyperbitScan",
        events: c"Flushes",
        sets: c"HyperbitSets",
        begin: |plan, setup| Box::new(run::FusedScan::new(plan, setup)),
    };
    install_custom_scan(propose, provider);
}

/// The planner support function of the transition functions, which declines every request with a
/// null pointer. Asking it for their cost makes the planner load this library before it chooses
/// how to aggregate, so that even a session's first query can have the node.
fn sketch_agg_support(_: &Call) -> Result<()> {
    Ok(())
}
