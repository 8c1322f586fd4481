//! What samples may add to planning, seen in what is read and opened rather than in time.

use hyperbit_tests::{Server, Sql};
use postgres::Client;

const SKEWED: &str = "
    CREATE TABLE kinds AS SELECT i AS kind, i * 7::bigint AS code, md5(i::text) AS note FROM generate_series(1, 4000) AS i;
    CREATE TABLE events AS SELECT greatest(i - 16000, 1) AS kind FROM generate_series(1, 20000) AS i;
    ANALYZE;
    SELECT hyperbit_analyze_joins('SELECT FROM kinds JOIN events USING (kind)')";

const JOIN: &str = "SELECT FROM kinds JOIN events USING (kind)";

fn server() -> Server {
    Server::new(&["shared_preload_libraries = hyperbit", "autovacuum = off"])
}

fn remarks(client: &mut Client, query: &str) -> usize {
    client.lines(&format!("EXPLAIN {query}")).matches("Hyperbit Estimate").count()
}

#[test]
fn a_long_list_is_tried_only_if_it_can_be_hashed() {
    let server = server();
    let client = &mut server.client();
    client.run(SKEWED);
    // Only the heavy kind passes.
    let list = |len: i32| (0..len).map(|i| (7 - i).to_string()).collect::<Vec<_>>().join(",");
    let mut is_tried = |len, element| {
        let query = format!("{JOIN} WHERE code = ANY ('{{{}}}'::{element}[])", list(len));
        client.estimated_rows(&query) == 16_001.0
    };
    assert!(is_tried(5, "integer") && is_tried(3000, "bigint"));
    assert!(!is_tried(3000, "integer"));
}

#[test]
fn a_first_join_reads_only_the_columns_that_it_filters_on() {
    let server = server();
    server.client().run(SKEWED);
    let client = &mut server.client();
    let read = "SELECT idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'sample_pieces'";
    let stored = |parts| {
        format!("SELECT count(*) FROM hyperbit_internal.sample_pieces WHERE part IN ({parts})")
    };
    let expected = ["0", "0, 2"].map(|parts| server.client().value::<i64>(&stored(parts)));
    client.run(&format!("BEGIN; EXPLAIN {JOIN}"));
    assert_eq!(client.value::<i64>(read), expected[0]);
    client.run(&format!("EXPLAIN {JOIN} WHERE code = 7"));
    assert_eq!(client.value::<i64>(read), expected[1]);
}

#[test]
fn the_subqueries_of_a_statement_share_one_budget() {
    let server = server();
    let client = &mut server.client();
    client.run(SKEWED);
    let one = format!("{JOIN} WHERE code = 7");
    let many = vec![one.as_str(); 200].join(" UNION ALL ");
    let estimated = remarks(client, &many);
    assert!((5..100).contains(&estimated), "{estimated}");
    // Neither what is cached nor what the last statement spent makes a difference.
    assert_eq!(remarks(client, &many), estimated);
    assert_eq!(remarks(client, &one), 1);
}

#[test]
fn a_pruned_query_does_not_open_every_partition() {
    let server = server();
    let client = &mut server.client();
    client.run(&format!(
        "{SKEWED}; CREATE TABLE log (day integer, kind integer) PARTITION BY LIST (day)"
    ));
    for day in 0..300 {
        client.run(&format!("CREATE TABLE log{day} PARTITION OF log FOR VALUES IN ({day})"));
    }
    let join = "SELECT FROM kinds JOIN log USING (kind) WHERE code = 7";
    client.run(&format!(
        "INSERT INTO log SELECT row_number() OVER () % 300, kind FROM events;
         ANALYZE log;
         SELECT hyperbit_analyze_joins('{join}')"
    ));
    let client = &mut server.client();
    client.run(&format!("EXPLAIN {join} AND day = 7"));
    let pid: i32 = client.value("SELECT pg_backend_pid()");
    let open_files: i64 =
        client.value(&format!("SELECT count(*) FROM pg_ls_dir('/proc/{pid}/fd')"));
    assert!(open_files < 100, "{open_files}");
    assert_eq!(client.estimated_rows(join), 16_001.0);
}

#[test]
fn a_large_star_is_planned_alike_by_a_new_session_and_an_old_one() {
    let server = server();
    let client = &mut server.client();
    let each = |text: &str, separator: &str| {
        (1..=20).map(|i| text.replace('#', &i.to_string())).collect::<Vec<_>>().join(separator)
    };
    let star = format!(
        "SELECT FROM facts, {} WHERE {}",
        each("dim#", ", "),
        each("k# = dim#.id AND dim#.id < 800", " AND ")
    );
    client.run(&format!(
        "SELECT setseed(0.5);
         CREATE TABLE facts AS SELECT {} FROM generate_series(1, 2000);
         {};
         ANALYZE;
         SELECT hyperbit_analyze_joins('{star}')",
        each("(random() * random() * 1000)::integer AS k#", ", "),
        each("CREATE TABLE dim# AS SELECT generate_series(0, 1000) AS id", "; "),
    ));
    let client = &mut server.client();
    let first = client.lines(&format!("EXPLAIN {star}"));
    assert!(first.contains("from samples"), "{first}");
    assert_eq!(client.lines(&format!("EXPLAIN {star}")), first);
}

#[test]
fn few_large_sketches_are_compared_and_only_once() {
    let server = server();
    let client = &mut server.client();
    for i in 0..5 {
        client.run(&format!(
            "CREATE TABLE t{i} AS SELECT {i} * 19000 + generate_series(1, 20000) AS k;
             SELECT hyperbit_analyze('t{i}')"
        ));
    }
    let client = &mut server.client();
    client.run("BEGIN");
    let mut sketches_read = |statement: &str| {
        let read = "SELECT pg_stat_get_xact_numscans(indexrelid) FROM pg_class JOIN pg_index
                    ON indrelid = reltoastrelid WHERE relname = 'hyperbit_catalog'";
        let before: i64 = client.value(read);
        client.run(statement);
        client.run("EXPLAIN SELECT FROM t0 NATURAL JOIN t1 NATURAL JOIN t2 NATURAL JOIN t3 NATURAL JOIN t4");
        client.value::<i64>(read) - before
    };
    assert_eq!(sketches_read(""), 4);
    assert_eq!(sketches_read("CREATE TABLE other AS SELECT 1; ANALYZE other"), 0);
    assert_eq!(sketches_read("ANALYZE t0"), 2);
}

#[test]
fn the_last_join_does_not_inherit_the_errors_of_those_left_unsized() {
    let server = server();
    let client = &mut server.client();
    // PostgreSQL takes the two columns to be independent, and so expects one row of any three tables.
    client.run("CREATE TABLE pairs AS SELECT i AS a, i AS b FROM generate_series(1, 3000) AS i; ANALYZE pairs");
    let join = |tables: usize| {
        let joins: String =
            (1..tables).map(|i| format!(" JOIN pairs AS t{i} USING (a, b)")).collect();
        format!("SELECT FROM pairs{joins}")
    };
    client.run(&format!(
        "SELECT hyperbit_analyze_joins('{}'); SET join_collapse_limit = 10",
        join(2)
    ));
    assert_eq!(client.estimated_rows(&join(10)), 3000.0);
}
