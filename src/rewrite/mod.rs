//! Changes to a query just before it is planned.
//!
//! By then the query's views have been expanded, and the planner has its own copy of the tree. So a rewrite
//! reaches into views, yet never changes a stored definition.
//!
//! - `count_distinct` turns `count(DISTINCT x)` into `approx_count_distinct(x)`, where the setting
//!   is on and `destination` finds that only the client will see the result. A count stays exact if its
//!   value is `unique`, or if it is `compared` with a count of rows.
//! - `citus` turns our aggregates into ones that Citus can split, and back again on its workers.

mod citus;
mod compared;
mod count_distinct;
mod destination;
mod unique;

pub use count_distinct::has_plain_count;

use pg::backend::settings::{BoolGuc, GucDescription};
use pg::planner::{Statement, StatementHooks};

static APPROXIMATE: BoolGuc = BoolGuc::new(
    false,
    GucDescription {
        name: c"hyperbit.approximate_count_distinct",
        summary: c"Plans count(DISTINCT x) as approx_count_distinct(x).",
        detail: c"Applies only to queries that write nothing and send their rows to the client.",
    },
);

pub fn install() {
    APPROXIMATE.define_for_cached_plans();
    let hooks = StatementHooks {
        before_planning: rewrite,
        watches_utilities: || APPROXIMATE.is_on(),
        around_utility: destination::around_utility,
    };
    hooks.install();
}

/// Runs before each query is planned, so it walks the tree only if some rewrite could apply.
fn rewrite(statement: &Statement<'_>) {
    count_distinct::begin_statement();
    let approximates = APPROXIMATE.is_on() && destination::goes_to_client(statement.source);
    if !(approximates || citus::may_apply()) || !statement.query.may_aggregate() {
        return;
    }
    if approximates {
        count_distinct::approximate(statement, &statement.contents());
    }
    if citus::may_apply() {
        citus::rewrite(statement, &statement.contents());
    }
}
