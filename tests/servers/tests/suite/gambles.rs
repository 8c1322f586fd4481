//! Where samples tell no more than PostgreSQL knows, of the rows or of where the pages are, its plan stays.

use hyperbit_tests::{Server, Sql};
use postgres::Client;

const TABLES: &str = "
    CREATE TABLE orders AS SELECT i AS id, i % 1000 AS shop, i % 50 = 0 AS is_urgent FROM generate_series(1, 100000) AS i;
    CREATE TABLE lines AS SELECT 1 + i::bigint * 7919 % 100000 AS id, i AS amount FROM generate_series(1, 200000) AS i;
    CREATE TABLE shops AS SELECT generate_series(0, 999) AS shop;
    CREATE INDEX ON lines (id);
    ANALYZE;
    SELECT hyperbit_analyze_joins('SELECT FROM orders JOIN lines USING (id) JOIN shops USING (shop)')";

fn server(settings: &[&str]) -> Server {
    let usual = [
        "shared_preload_libraries = hyperbit",
        "autovacuum = off",
        "max_parallel_workers_per_gather = 0",
    ];
    let server = Server::new(&[&usual, settings].concat());
    server.client().run(TABLES);
    server
}

/// PostgreSQL's plan, and ours.
fn plans(client: &mut Client, query: &str) -> [String; 2] {
    crate::costs::plans(client, &format!("EXPLAIN (COSTS off) {query}"))
}

#[test]
fn a_guess_of_few_rows_makes_no_loop_that_postgresql_does_not() {
    let server = server(&[]);
    let client = &mut server.client();
    // All the orders pass each of these, and PostgreSQL expects one in 200 to.
    let guesses = ["id + 0 = id", "shop + 0 = shop", "id - id = 0"];
    for count in 1..=guesses.len() {
        let orders =
            format!("(SELECT * FROM orders WHERE {}) AS o", guesses[..count].join(" AND "));
        for join in [
            "JOIN lines USING (id)",
            "JOIN lines USING (id) ORDER BY amount LIMIT 10",
            "JOIN shops USING (shop)",
            "LEFT JOIN shops USING (shop)",
            "LEFT JOIN (lines JOIN shops ON shops.shop = amount) USING (id)",
        ] {
            for page_cost in [4, 100] {
                client.run(&format!("SET random_page_cost = {page_cost}"));
                let [theirs, ours] = plans(client, &format!("SELECT * FROM {orders} {join}"));
                let loops = |plan: &str| plan.matches("Nested Loop").count();
                assert!(loops(&ours) <= loops(&theirs), "{theirs}\n{ours}");
            }
        }
    }
    // On rows that the sample has counted, it does.
    client.run("RESET random_page_cost");
    let [theirs, ours] =
        plans(client, "SELECT * FROM orders JOIN lines USING (id) WHERE is_urgent");
    assert!(!theirs.contains("Nested Loop") && ours.contains("Nested Loop"), "{theirs}\n{ours}");
}

#[test]
fn look_ups_are_not_given_up_for_reads_that_may_never_happen() {
    let server = server(&["shared_buffers = 1MB", "effective_cache_size = 2MB"]);
    let client = &mut server.client();
    // PostgreSQL takes these conditions to be independent, and expects 12 orders of the 600.
    let query = "SELECT * FROM orders JOIN lines USING (id) WHERE is_urgent AND shop IN (0, 50, 100, 150, 200, 250)";
    let [theirs, ours] = plans(client, query);
    assert!(theirs.contains("Index Cond") && ours.contains("Index Cond"), "{theirs}\n{ours}");
}

#[test]
fn a_guess_under_a_limit_leaves_the_plan_alone() {
    let server = server(&[]);
    let client = &mut server.client();
    for limit in [10, 1000] {
        let query = format!(
            "SELECT * FROM orders JOIN lines USING (id) JOIN shops USING (shop)
             WHERE is_urgent AND amount + 0 = amount LIMIT {limit}"
        );
        let [theirs, ours] = plans(client, &query);
        assert_eq!(ours, theirs);
    }
}

#[test]
fn a_look_up_by_some_of_a_joins_conditions_is_given_all_the_rows_that_it_finds() {
    let server = server(&[]);
    let client = &mut server.client();
    // The teams of league 0 have 500 games each, and the others have 5.
    client.run(
        "CREATE TABLE teams AS SELECT i AS team, i / 10 AS league FROM generate_series(0, 399) AS i;
         CREATE TABLE games AS SELECT team, score FROM teams, generate_series(1, 500) AS score WHERE league = 0 OR score <= 5;
         CREATE TABLE records AS SELECT generate_series(0, 399) AS holder, 490 AS score;
         CREATE INDEX ON games (team);
         ANALYZE teams, games, records",
    );
    let query = "SELECT * FROM teams JOIN records ON holder = league JOIN games USING (team)
                 WHERE league < 1 AND games.score > records.score";
    client.run(&format!("SELECT hyperbit_analyze_joins('{query}')"));
    client.run("SET enable_hashjoin = off; SET enable_mergejoin = off");
    let plan = client.lines(&format!("EXPLAIN {query}"));
    let look_up = plan.lines().find(|line| line.contains(" on games ")).expect("it is scanned");
    assert!(look_up.contains("rows=500 "), "{plan}");
}
