//! The fused scan: one plan node in place of a sequential or bitmap heap scan and a partial aggregate; see
//! `docs/scan.md`.
//!
//! The node takes a batch of rows at a time through `grouping`, and hands the groups' states to PostgreSQL's own
//! Finalize Aggregate, which merges groups that come more than once. When the node's memory is full it
//! *flushes*: it outputs the groups that it has, and starts again with none.
//!
//! `propose` and `fitness` decide when the node may be used, `access` how it reads a table, `early` how it goes below a
//! join, `extra_rows` what it may evaluate on rows that PostgreSQL would skip, and `cost` what it costs. `run` executes
//! it.

mod access;
mod cost;
mod early;
mod extra_rows;
mod fitness;
mod group_count;
pub mod plan;
mod propose;
mod run;

use pg::backend::settings::{BoolGuc, GucDescription};
use pg::planner::Grouping;
use pg::{Call, export};

pub use self::early::move_below_joins;
pub use self::extra_rows::{is_harmless_qual, is_infallible};
pub use self::fitness::{MOST_QUALS, state_methods};
pub use self::group_count::count_groups;
pub use self::run::usable_memory;
use crate::error::Result;

static ENABLED: BoolGuc = BoolGuc::new(
    true,
    GucDescription {
        name: c"hyperbit.enable_scan",
        summary: c"Enables the planner's use of the fused scan.",
        detail: c"It reads a table, filters it and feeds hyperbit's aggregates in one plan node.",
    },
);

static PLAIN_AGGREGATES: BoolGuc = BoolGuc::new(
    false,
    GucDescription {
        name: c"hyperbit.scan_plain_aggregates",
        summary: c"Offers the fused scan to queries that have none of hyperbit's aggregates.",
        detail: c"Their counts, sums and other aggregates stay exact.",
    },
);

export!(sketch_agg_support);

pub fn install() {
    ENABLED.define();
    PLAIN_AGGREGATES.define();
    run::PROVIDER.register();
}

/// Adds the fused scan's paths to a query, unless it is turned off.
pub fn propose(query: Grouping<'_>) {
    if ENABLED.is_on() {
        propose::propose(query, PLAIN_AGGREGATES.is_on());
    }
}

/// The planner support function of our transition functions. It declines every request by returning a null
/// pointer. The planner calls it to cost the transition functions, which loads this library before the planner
/// chooses how to aggregate. So even a session's first query can use the fused scan.
fn sketch_agg_support(_: &Call) -> Result<()> {
    Ok(())
}
