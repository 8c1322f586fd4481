//! Whether the rows of the query that is being planned go straight to a client.
//!
//! Rows that go anywhere else might be stored: by `CREATE TABLE AS`, by a function or a trigger that keeps a
//! count in a variable, or by another server. So we list the few ways in which rows reach a client, and assume
//! that every other query's rows are stored.

use std::cell::Cell;

use pg::backend::{QueryText, settings};
use pg::nodes::{PlannedQuery, PreparedStatement, Utility};

/// The query that the running utility statement will plan for its client.
#[derive(Clone, Copy, PartialEq)]
enum Expected {
    Nothing,
    /// The next query to be planned. It can't be recognised by its text, which Citus's `EXPLAIN` doesn't pass
    /// to the planner.
    Next,
    /// The prepared statement with this text. It need not be the next query, since the arguments of an
    /// `EXECUTE` are evaluated first, and may plan queries of their own.
    Prepared(QueryText),
}

thread_local! {
    static EXPECTED: Cell<Expected> = const { Cell::new(Expected::Nothing) };
}

/// Whether the rows of the query with this text go to the client. This must be called just once for each query
/// that is planned, since it consumes [`Expected::Next`].
pub(super) fn goes_to_client(source: QueryText) -> bool {
    let is_expected = match EXPECTED.get() {
        Expected::Nothing => false,
        Expected::Next => EXPECTED.replace(Expected::Nothing) == Expected::Next,
        Expected::Prepared(expected) => source == expected,
    };
    (is_expected || source.is_top_level()) && !client_is_a_server()
}

/// Whether the client is postgres_fdw or a Citus coordinator. Such a server may store what it reads from us,
/// and has its own setting of the GUC.
fn client_is_a_server() -> bool {
    let name = settings::get(c"application_name");
    // postgres_fdw's `application_name` can be configured, but it always sets this search path.
    [&b"citus_"[..], b"postgres_fdw"].iter().any(|prefix| name.as_bytes().starts_with(prefix))
        || settings::get(c"search_path").as_bytes() == b"pg_catalog"
}

/// Runs a utility statement, noting which query it will plan for the client, if any.
pub(super) fn around_utility(utility: &Utility, run: &dyn Fn()) {
    // An `EXPLAIN` gives nobody the query's rows, wherever it runs.
    let is_for_client = (utility.is_top_level || utility.is_explained) && !utility.fills_table;
    let (expected, prepared) = match &utility.planned {
        PlannedQuery::Query => (Some(Expected::Next), None),
        PlannedQuery::Prepared(prepared) => {
            (prepared.source().map(Expected::Prepared), Some(prepared))
        }
    };
    // A prepared statement has one cached plan for all its uses. An approximate plan must not serve
    // `CREATE TABLE AS EXECUTE`, and the exact plan made for that must not serve the client. And `EXPLAIN`
    // learns of a rewrite only as the plan is made.
    if let Some(prepared) = prepared.filter(|_| !is_for_client || utility.is_explained) {
        prepared.invalidate_generic_plan();
    }
    let _restore = RestoreOnExit {
        outer: EXPECTED.replace(expected.filter(|_| is_for_client).unwrap_or(Expected::Nothing)),
        stale: prepared.filter(|_| !(is_for_client && utility.is_top_level)),
    };
    run();
}

/// Restores `EXPECTED` and invalidates any stale cached plan when a utility statement ends, even by an error.
struct RestoreOnExit<'a> {
    outer: Expected,
    stale: Option<&'a PreparedStatement>,
}

impl Drop for RestoreOnExit<'_> {
    fn drop(&mut self) {
        EXPECTED.set(self.outer);
        if let Some(prepared) = self.stale {
            prepared.invalidate_generic_plan();
        }
    }
}
