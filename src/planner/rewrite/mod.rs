//! Changes to a query just before it is planned.
//!
//! By then its views have been expanded, and the planner has a copy of its own. So a rewrite reaches
//! into views, yet never changes a stored definition.
//!
//! - `count_distinct` turns `count(DISTINCT x)` into `approx_count_distinct(x)`, where the setting
//!   is on and `audience` finds that only the client will see the result.
//! - `citus` turns our aggregates into ones that Citus can split, and back again on its workers.

mod audience;
mod citus;
mod count_distinct;

use std::ffi::CStr;

use pgrx::pg_sys::Oid;

use crate::pg::query::{Function, Hooks, Query, Source, approximation};

/// Defines a setting, so it must run before the prefix `hyperbit` is reserved.
pub(super) fn install() {
    approximation::define();
    Hooks {
        before_planning: rewrite,
        watches_utilities: approximation::is_on,
        around_utility: audience::around_utility,
    }
    .install();
}

fn rewrite(query: &Query, source: Source) {
    if approximation::is_on() && audience::is_client(source) {
        count_distinct::approximate(query);
    }
    citus::rewrite(query);
}

/// One of the extension's functions, if this database has it and the user may call it. Without it a
/// query is left as it was written, so a rewrite never makes one fail.
fn callable(query: &Query, name: &CStr, arguments: &[Oid]) -> Option<Function> {
    Function::ours(name, arguments).filter(|function| query.may_call(function))
}

/// The type `sketch`, if this database has it.
fn sketch_type() -> Option<Oid> {
    Some(Function::ours(c"hyperbit_agg", &[pgrx::pg_sys::ANYCOMPATIBLEOID])?.result())
}
