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

mod budget;
mod changes;
mod choice;
mod classes;
mod costs;
mod doubt;
mod ends;
mod estimator;
mod evidence;
mod filter;
mod guesses;
mod harmless;
mod links;
mod overlaps;
mod prices;
mod pruning;
mod residence;
mod sampled;
mod steps;
mod tables;
mod work;

use pg::backend::settings::{About, Switch};
use pg::planner::search;

static ENABLED: Switch = Switch::new(
    true,
    About {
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
            choice::conduct(search);
        }
    });
}
