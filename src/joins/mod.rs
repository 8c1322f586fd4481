//! Better join orders: the planner's estimates and costs, from what `statistics` has measured. This
//! reads statistics, and never writes them.
//!
//! Before a search for a join order, `classes` finds the columns that the query makes equal, and
//! `links` the sampled keys among them. At their `ends`, `filter` tries the query's `harmless` conditions on
//! the samples, and `overlaps` consults the sketches. With that `evidence`, `estimator` sizes each join as
//! the search meets it, allowing for `changes` since the samples were made, and `costs` makes the rest
//! of what the planner believes agree.
//!
//! Right rows need right `prices`, which depend on the `residence` of pages in memory. `choice` conducts
//! the searches, and weighs the `steps` of our plan against PostgreSQL's, which stay where the rows are only
//! `guesses`. All work within one `budget`.

mod adjuster;
mod budget;
mod changes;
mod choice;
mod classes;
mod estimator;
mod evidence;
mod filter;
mod filtered_samples;
mod guesses;
mod links;
mod new_rows;
mod overlaps;
mod pruning;
mod residence;
mod safe_quals;
mod sampled;
mod steps;
mod surcharges;
mod tables;
mod work;

use pg::backend::settings::{BoolGuc, GucDescription};
use pg::planner::search;

static ENABLED: BoolGuc = BoolGuc::new(
    true,
    GucDescription {
        name: c"hyperbit.enable_planner",
        summary: c"Corrects the rows and prices of joins, from samples and sketches of their keys.",
        detail:
            c"Applies to what hyperbit_analyze_joins has sampled or hyperbit_analyze has measured.",
    },
);

pub fn install() {
    ENABLED.define();
    search::install(|search| {
        if ENABLED.is_on() {
            choice::search_joins(search);
        }
    });
}
