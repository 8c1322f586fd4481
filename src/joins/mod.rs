//! Better join orders: corrects the planner's row estimates and costs with what `statistics` has measured. This
//! module reads statistics, and never writes them.
//!
//! Before a join search, `classes` finds the columns that the query makes equal, and `links` finds the sampled
//! keys among them. `filtered_samples` loads each key's sample, on which `filter` evaluates the `safe_quals`,
//! and `overlaps` consults the sketches. From that `evidence`, `estimator` estimates the rows of each join as
//! the search reaches it, allowing for `changes` since the samples were made. `adjuster` makes the clause
//! selectivities and parameterized paths agree with those rows.
//!
//! Correct rows need correct costs, so `surcharges` adds to PostgreSQL's costs, and `residence` judges how many
//! pages are in memory. `choice` runs the searches, and weighs the `steps` of our plan against PostgreSQL's,
//! which are kept where the row estimates are only `guesses`. One `budget` limits all this work.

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
        summary: c"Corrects the rows and costs of joins, from samples and sketches of their keys.",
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
