//! No analysis of a query takes exponential time, and none of these would otherwise end in a lifetime.

use hyperbit_tests::{Server, Sql};
use postgres::Client;
use postgres::error::SqlState;

const DEPTH: usize = 40;

fn server() -> Server {
    let server = Server::new(&[
        "shared_preload_libraries = hyperbit",
        "hyperbit.approximate_count_distinct = on",
        "statement_timeout = 60s",
    ]);
    server.client().run(
        "CREATE TABLE big (id integer PRIMARY KEY, k integer, v integer);
         INSERT INTO big SELECT i, i % 100, i % 7 FROM generate_series(1, 5000) AS i;
         CREATE TABLE small (id integer PRIMARY KEY);
         INSERT INTO small SELECT generate_series(0, 99);
         ANALYZE",
    );
    server
}

/// Runs a statement for each depth, in which `#` is that depth and `@` the one before.
fn nest(client: &mut Client, statement: &str) {
    for depth in 1..=DEPTH {
        client.run(
            &statement.replace('#', &depth.to_string()).replace('@', &(depth - 1).to_string()),
        );
    }
}

#[test]
fn the_proof_of_uniqueness_goes_through_nested_views_once() {
    let server = server();
    let client = &mut server.client();
    client.run("CREATE VIEW v0 AS TABLE big");
    nest(
        client,
        "CREATE VIEW v# AS SELECT x.* FROM v@ AS x LEFT JOIN small ON small.id = x.k WHERE x.k = 1",
    );
    assert_eq!(client.value::<i64>(&format!("SELECT count(DISTINCT v) FROM v{DEPTH}")), 7);
    let plan = client.lines(&format!("EXPLAIN (VERBOSE) SELECT count(DISTINCT id) FROM v{DEPTH}"));
    assert!(plan.contains("count(big.id)"), "{plan}");
}

#[test]
fn counts_that_are_nested_in_filters_are_copied_once() {
    let server = server();
    let count = |inner| format!("(SELECT count(DISTINCT v) FILTER (WHERE v < {inner}) FROM big)");
    let query = (0..DEPTH).fold("7".to_owned(), |inner, _| count(inner));
    assert_eq!(server.client().value::<i64>(&format!("SELECT {query}")), 7);
}

#[test]
fn a_row_type_that_doubles_at_each_level_is_checked_once() {
    let server = server();
    let client = &mut server.client();
    client.run("CREATE TYPE r0 AS (a integer)");
    // CREATE TYPE itself looks through every copy, so the types are nested from the outside in.
    nest(client, "CREATE TYPE r# AS ()");
    for depth in (1..=DEPTH).rev() {
        let inner = depth - 1;
        client.run(&format!(
            "ALTER TYPE r{depth} ADD ATTRIBUTE a r{inner}, ADD ATTRIBUTE b r{inner}"
        ));
    }
    let query = format!("SELECT approx_count_distinct(ROW(NULL, NULL)::r{DEPTH}) FROM small");
    assert_eq!(client.value::<i64>(&query), 1);
}

#[test]
fn a_key_with_too_many_sources_is_refused() {
    let server = server();
    for step in ["TABLE c@ UNION ALL TABLE c@", "SELECT k + k AS k FROM c@"] {
        let level = |depth: usize| {
            format!(", c{depth} AS ({})", step.replace('@', &(depth - 1).to_string()))
        };
        let levels: String = (1..=DEPTH).map(level).collect();
        let query = format!(
            "WITH c0 AS (SELECT k FROM big){levels} SELECT FROM c{DEPTH} JOIN small ON id = k"
        );
        let error =
            server.client().execute("SELECT hyperbit_analyze_joins($1)", &[&query]).unwrap_err();
        assert_eq!(error.code(), Some(&SqlState::STATEMENT_TOO_COMPLEX));
    }
}

/// Each join that is tried keeps its memory until the statement ends, so that shows how many were.
#[test]
fn lateral_items_are_joined_only_in_the_orders_that_postgresql_tries() {
    let server = server();
    let client = &mut server.client();
    client.run("SELECT hyperbit_analyze_joins('SELECT FROM big JOIN small ON k = small.id')");
    let items: String =
        (1..=9).map(|i| format!(", generate_series(1, big.v + {i}) AS l{i}")).collect();
    let query = format!(
        "SELECT (SELECT used_bytes FROM pg_backend_memory_contexts WHERE name = 'MessageContext')
         WHERE EXISTS (SELECT FROM big, small{items} WHERE big.k = small.id)"
    );
    let [theirs, ours] = ["off", "on"].map(|setting| {
        client.run(&format!("SET hyperbit.enable_planner = {setting}"));
        let rows = client.simple_query(&query).unwrap();
        let bytes = rows.iter().find_map(|it| match it {
            postgres::SimpleQueryMessage::Row(row) => row.get(0)?.parse::<f64>().ok(),
            _ => None,
        });
        bytes.unwrap()
    });
    assert!(theirs < ours && ours < 3.0 * theirs, "{theirs} {ours}");
}

#[test]
fn thousands_of_conditions_are_left_to_a_plain_scan() {
    let server = server();
    let client = &mut server.client();
    for (count, is_fused) in [(20, true), (2000, false)] {
        let conditions: Vec<_> = (0..count).map(|i| format!("k <> {}", 100 + i)).collect();
        let query =
            format!("SELECT approx_count_distinct(v) FROM big WHERE {}", conditions.join(" AND "));
        assert_eq!(client.lines(&format!("EXPLAIN {query}")).contains("HyperbitScan"), is_fused);
    }
}
