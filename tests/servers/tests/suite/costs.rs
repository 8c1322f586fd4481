//! The prices of joins of sampled tables, seen in the plans that they lead to.

use hyperbit_tests::{Server, Sql, lacks, number_after};
use postgres::Client;

/// One order in 50 is urgent. PostgreSQL knows that, and still reads every line to find theirs.
const TABLES: &str = "
    CREATE TABLE orders AS SELECT i AS id, i % 50 = 0 AS is_urgent, i % 1000 AS shop FROM generate_series(1, 100000) AS i;
    CREATE TABLE lines AS SELECT 1 + i::bigint * 7919 % 100000 AS id, i AS amount FROM generate_series(1, 200000) AS i;
    CREATE INDEX ON lines (id);
    ANALYZE";

const URGENT: &str = "SELECT sum(amount)::text FROM orders JOIN lines USING (id) WHERE is_urgent";
const ALL: &str = "SELECT sum(amount)::text FROM orders JOIN lines USING (id)";

fn server(settings: &[&str]) -> Server {
    let usual = [
        "shared_preload_libraries = hyperbit",
        "autovacuum = off",
        "max_parallel_workers_per_gather = 0",
        "work_mem = 64MB",
    ];
    let server = Server::new(&[&usual, settings].concat());
    server.client().run(TABLES);
    server
}

fn sample(client: &mut Client, query: &str) {
    client.execute("SELECT FROM hyperbit_analyze_joins($1)", &[&query]).expect("it succeeds");
}

/// PostgreSQL's plan, and ours.
pub fn plans(client: &mut Client, explain: &str) -> [String; 2] {
    ["off", "on"].map(|setting| {
        client.run(&format!("SET hyperbit.enable_planner = {setting}"));
        client.lines(explain)
    })
}

fn looks_up(client: &mut Client, query: &str) -> [bool; 2] {
    plans(client, &format!("EXPLAIN (COSTS off) {query}")).map(|it| it.contains("Index Cond"))
}

#[test]
fn look_ups_are_cheap_only_in_sampled_tables_and_explain_says_so() {
    let server = server(&[]);
    let client = &mut server.client();
    let [theirs, ours] = plans(client, &format!("EXPLAIN {URGENT}"));
    assert_eq!(theirs, ours);

    sample(client, URGENT);
    assert_eq!(looks_up(client, URGENT), [false, true]);
    assert_eq!(looks_up(client, ALL), [false, false]);
    let [off, on] = plans(client, &format!("EXPLAIN {URGENT}"));
    assert_eq!(off, theirs);
    assert!(
        on.contains("Hyperbit Price: lines: read by index with 98 % of its pages in memory"),
        "{on}"
    );
    assert!(on.contains("added for the nested loop"), "{on}");
    let [theirs, ours] = plans(client, URGENT);
    assert_eq!(theirs, ours);

    // A session's switches and its price of a read from disk still count.
    for setting in ["enable_nestloop = off", "random_page_cost = 1000"] {
        client.run(&format!("RESET ALL; SET {setting}"));
        assert_eq!(looks_up(client, URGENT), [false, false], "{setting}");
    }
    client.run("RESET ALL; SET enable_hashjoin = off; SET enable_nestloop = off");
    assert!(client.lines(&format!("EXPLAIN {URGENT}")).contains("Merge Join"));
}

#[test]
fn look_ups_in_partitions_are_priced_alike() {
    let server = server(&[]);
    let client = &mut server.client();
    client.run(
        "ALTER TABLE lines RENAME TO old_lines;
         CREATE TABLE lines (LIKE old_lines) PARTITION BY RANGE (amount);
         ALTER TABLE lines ATTACH PARTITION old_lines DEFAULT;
         CREATE TABLE new_lines PARTITION OF lines FOR VALUES FROM (300000) TO (MAXVALUE);
         INSERT INTO lines SELECT id, 300000 + amount FROM old_lines;
         CREATE INDEX ON lines (id);
         ANALYZE",
    );
    sample(client, URGENT);
    assert_eq!(looks_up(client, URGENT), [false, true]);
    let [theirs, ours] = plans(client, URGENT);
    assert_eq!(theirs, ours);
}

#[test]
fn pages_that_cannot_be_in_memory_keep_their_price() {
    let server = server(&["shared_buffers = 1MB", "effective_cache_size = 2MB"]);
    let client = &mut server.client();
    sample(client, URGENT);
    assert_eq!(looks_up(client, URGENT), [false, false]);

    // The tables would fit, but the rest of the database competes with them, and they are often read.
    client.run("SET effective_cache_size = '64MB'");
    let few = format!("EXPLAIN {URGENT} AND shop = 0");
    let in_memory = |client: &mut Client| number_after(&client.lines(&few), "by index with");
    assert_eq!(in_memory(client), Some(98.0));
    client.run("CREATE TABLE other AS SELECT repeat('x', 1900) FROM generate_series(1, 70000); ANALYZE other");
    assert!(in_memory(client).is_some_and(|share| share < 50.0));
}

#[test]
fn a_gain_within_the_error_of_the_prices_changes_no_plan() {
    let server = server(&[]);
    let client = &mut server.client();
    // Hashing the side with fewer rows is what PostgreSQL does. The other's rows are narrower, and would
    // make a slightly smaller table.
    client.run(
        "CREATE TABLE wide AS SELECT i AS id, md5(i::text) AS note FROM generate_series(1, 97000) AS i;
         ANALYZE wide",
    );
    let query = "SELECT max(note) FROM orders JOIN wide USING (id)";
    sample(client, query);
    let [theirs, ours] = plans(client, &format!("EXPLAIN (COSTS off) {query}"));
    assert_eq!(theirs, ours);
    assert!(client.lines(&format!("EXPLAIN {query}")).contains("added for the hash join"));
}

#[test]
fn what_the_prices_add_does_not_get_a_query_compiled() {
    if lacks("llvmjit", "the decision to compile") {
        return;
    }
    let server = server(&[]);
    let client = &mut server.client();
    sample(client, ALL);
    let explain = format!("EXPLAIN {ALL}");
    let cost = |plan: String| number_after(&plan, "..").expect("a cost");
    let [theirs, ours] = plans(client, &explain).map(cost);
    assert!(ours > 2.0 * theirs);

    let mut is_compiled = |above: f64| {
        client.run(&format!("SET jit = on; SET jit_above_cost = {above}"));
        plans(client, &explain).map(|plan| plan.contains("JIT:"))
    };
    assert_eq!(is_compiled(1.5 * theirs), [false, false]);
    assert_eq!(is_compiled(0.5 * theirs), [true, true]);
}

#[test]
fn what_the_prices_add_to_a_correlated_subquery_does_not_either() {
    if lacks("llvmjit", "the decision to compile a subquery") {
        return;
    }
    let server = server(&[]);
    let client = &mut server.client();
    sample(client, ALL);
    let explain =
        format!("EXPLAIN SELECT ({ALL} WHERE amount <> o) FROM generate_series(1, 60) AS o");
    let [theirs, ours] =
        plans(client, &explain).map(|plan| number_after(&plan, "..").expect("a cost"));
    assert!(ours > 1.5 * theirs);
    for (share, expected) in [(1.1, false), (0.3, true)] {
        client.run(&format!("SET jit = on; SET jit_above_cost = {}", share * theirs));
        assert_eq!(plans(client, &explain).map(|plan| plan.contains("JIT:")), [expected; 2]);
    }
}

#[test]
fn a_function_that_an_estimate_calls_sees_and_leaves_the_users_settings() {
    let server = server(&[]);
    let client = &mut server.client();
    sample(client, ALL);
    client.run(
        "CREATE FUNCTION settings() RETURNS text STABLE RETURN
             (SELECT string_agg(setting, ' ' ORDER BY name) FROM pg_settings WHERE name ~ '^enable_|_page_cost');
         CREATE FUNCTION fails() RETURNS integer STABLE LANGUAGE plpgsql
             SET enable_hashjoin = on SET enable_memoize = on SET random_page_cost = 4
             AS 'BEGIN RETURN current_setting(''app.unset''); END';
         CREATE FUNCTION checks(bigint, bigint) RETURNS boolean STABLE LANGUAGE plpgsql
             AS 'BEGIN ASSERT settings() = current_setting(''app.settings''); RETURN $1 < $2; END';
         CREATE OPERATOR <<< (LEFTARG = bigint, RIGHTARG = bigint, FUNCTION = checks, RESTRICT = scalarltsel);
         CREATE OPERATOR >>> (LEFTARG = bigint, RIGHTARG = bigint, FUNCTION = int8gt, RESTRICT = scalargtsel, COMMUTATOR = <<<);
         SELECT set_config('app.settings', settings(), false)",
    );
    for join in ["JOIN", "LEFT JOIN"] {
        let query = format!("EXPLAIN SELECT FROM orders {join} lines ON lines.id = orders.id");
        for condition in ["shop < fails()", "lines.id < fails()"] {
            client.batch_execute(&format!("{query} AND {condition}")).unwrap_err();
            assert!(client.value::<bool>("SELECT settings() = current_setting('app.settings')"));
        }
        for condition in [
            "lines.id <<< 9",
            "9 >>> lines.id",
            "shop < checks(1, 2)::integer",
            "lines.id < checks(1, 2)::integer",
        ] {
            client.run(&format!("{query} AND {condition}"));
        }
    }
}

#[test]
fn with_counts_alone_only_a_great_gain_in_a_semi_join_changes_anything() {
    let server = server(&[]);
    let client = &mut server.client();
    client.run("SELECT FROM unnest('{orders,lines}'::regclass[]) AS t, hyperbit_analyze(t)");
    let any = "SELECT count(*) FROM orders WHERE EXISTS (SELECT FROM lines WHERE id = orders.id AND amount > 9)";
    for query in [ALL, URGENT, any] {
        let [theirs, ours] = plans(client, &format!("EXPLAIN {query}"));
        assert_eq!(theirs, ours);
    }
    client.run("SET random_page_cost = 10");
    assert_eq!(looks_up(client, &format!("{any} AND is_urgent")), [false, true]);
}

#[test]
fn rows_that_only_samples_know_of_are_not_trusted_to_come_first() {
    let server = server(&[]);
    let client = &mut server.client();
    // The first orders have many lines, all of them old.
    client.run(
        "UPDATE lines SET id = 1 + amount % 10 WHERE amount <= 40000;
         CREATE INDEX ON lines (amount);
         CREATE INDEX ON orders (shop);
         ANALYZE lines",
    );
    let join = "SELECT amount FROM orders JOIN lines USING (id) WHERE shop = 3";
    sample(client, join);
    assert!(client.estimated_rows(join) > 3000.0);
    let latest = plans(client, &format!("EXPLAIN {join} ORDER BY amount DESC LIMIT 20"));
    assert!(latest.iter().all(|plan| plan.contains("Sort Key")), "{latest:?}");
    // Where PostgreSQL stops early, so do we.
    let any =
        plans(client, "EXPLAIN SELECT FROM orders JOIN lines USING (id) ORDER BY amount LIMIT 1");
    assert!(any.iter().all(|plan| !plan.contains("Sort Key")), "{any:?}");
}

#[test]
fn a_function_that_an_estimate_calls_is_planned_with_the_users_settings() {
    if lacks("auto_explain", "the plans of functions") {
        return;
    }
    let server = server(&[]);
    let client = &mut server.client();
    sample(client, ALL);
    client.run(
        "CREATE FUNCTION limit_of() RETURNS integer STABLE LANGUAGE plpgsql AS $$
         BEGIN
             PERFORM FROM pg_class AS a JOIN pg_attribute AS b ON a.relpages = b.atttypmod;
             RETURN 5;
         END $$;
         LOAD 'auto_explain';
         SET auto_explain.log_min_duration = 0;
         SET auto_explain.log_nested_statements = on",
    );
    client.run(
        "EXPLAIN SELECT FROM orders LEFT JOIN lines ON lines.id = orders.id AND shop < limit_of()",
    );
    let log = server.log();
    assert!(log.contains("atttypmod") && !log.contains("Join Filter: (a.relpages"), "{log}");
}

/// Such a join has no rows to divide a LIMIT by, and a cost of NaN would spoil every choice above it.
#[test]
fn a_join_that_is_known_to_be_empty_costs_nothing() {
    let server = server(&[]);
    let client = &mut server.client();
    sample(client, ALL);
    let plan = client.lines("EXPLAIN SELECT FROM orders JOIN lines USING (id) WHERE false LIMIT 5");
    assert!(plan.contains("cost=0.00..0.00") && !plan.contains("NaN"), "{plan}");
}
