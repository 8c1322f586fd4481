//! The node is planned as a sequential scan and an aggregate would be, or not at all.

use hyperbit_tests::{Server, Sql};

use super::{HITS, answer, assert_same, server};

#[test]
fn an_operator_in_a_built_in_family_is_called() {
    let server = server();
    let client = &mut server.client();
    client.run(HITS);
    client.run(
        "CREATE FUNCTION same(numeric, integer) RETURNS boolean LANGUAGE plpgsql IMMUTABLE STRICT AS 'BEGIN RETURN $1 = $2; END';
         CREATE OPERATOR === (LEFTARG = numeric, RIGHTARG = integer, FUNCTION = same);
         CREATE OPERATOR === (LEFTARG = float8, RIGHTARG = float8, FUNCTION = float8eq);
         CREATE OPERATOR public.< (LEFTARG = integer, RIGHTARG = integer, FUNCTION = int4gt);
         ALTER OPERATOR FAMILY integer_ops USING btree
         ADD OPERATOR 3 === (numeric, integer), OPERATOR 3 === (float8, float8), OPERATOR 1 < (float8, float8);
         ALTER TABLE hits ADD price numeric, ADD real float8;
         UPDATE hits SET price = id % 4, real = -(id % 4)::float8",
    );
    for (condition, rows) in [
        ("price === 1", 5000),
        ("price === ANY ('{1,2}'::integer[])", 10000),
        ("real === 0", 5000),
        ("real < -1.5", 10000),
        ("id OPERATOR(public.<) 19000", 1000),
    ] {
        let query = format!("SELECT count(*), hll_agg(id) IS NULL FROM hits WHERE {condition}");
        assert!(assert_same(client, &query)[0].contains(&format!("\"{rows}\"")), "{condition}");
    }
}

#[test]
fn a_subquery_is_hashed_just_where_the_plain_plan_hashes_it() {
    let server = server();
    let client = &mut server.client();
    client.run(HITS);
    client.run(
        "CREATE TABLE members AS SELECT i * 7 AS visitor FROM generate_series(1, 2000) AS i;
         CREATE TABLE indexed AS SELECT generate_series(1, 50000) AS visitor;
         CREATE INDEX ON indexed (visitor);
         CREATE TABLE parts (LIKE hits) PARTITION BY HASH (id);
         CREATE TABLE part_0 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE part_1 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO parts TABLE hits;
         ANALYZE;
         CREATE ROLE reader IN ROLE pg_read_all_data;
         ALTER TABLE hits ENABLE ROW LEVEL SECURITY;
         CREATE POLICY of_members ON hits USING (EXISTS (SELECT FROM members AS m WHERE m.visitor = hits.visitor))",
    );
    let exists = |table| format!("EXISTS (SELECT FROM {table} AS m WHERE m.visitor = t.visitor)");
    for (role, rest, hashed) in [
        ("postgres", format!("hits AS t WHERE day = 0 OR {}", exists("members")), 1),
        ("postgres", format!("hits AS t WHERE day = 0 OR {} GROUP BY day", exists("members")), 1),
        ("postgres", format!("parts AS t WHERE day = 0 OR {}", exists("members")), 2),
        ("postgres", format!("hits AS t WHERE id < 9 AND (day = 0 OR {})", exists("indexed")), 0),
        ("reader", "hits".into(), 1),
    ] {
        let query = format!("SELECT hll_agg(visitor) FROM {rest}");
        client.run(&format!("SET ROLE {role}"));
        for setting in ["off", "on"] {
            client.run(&format!("SET hyperbit.enable_scan = {setting}"));
            let plan = client.lines(&format!("EXPLAIN {query}"));
            assert_eq!(plan.matches("hashed SubPlan").count(), hashed, "{plan}");
        }
        assert_same(client, &query);
    }
}

#[test]
fn a_filter_goes_on_after_a_null_but_not_after_a_false() {
    let server = server();
    let client = &mut server.client();
    client.run(HITS);
    client.run("ALTER TABLE hits ADD score integer, ADD pattern text DEFAULT '(', ADD at timestamp DEFAULT '294276-01-01'");
    for failing in [
        "id > (SELECT 1 / count(score) FROM hits)",
        "'a' ~ pattern",
        "date_bin('200000000 days', at, '4000-01-01 BC') > at",
    ] {
        let query =
            |first| format!("SELECT hll_agg(id) FILTER (WHERE {first} AND {failing}) FROM hits");
        assert_same(client, &query("id < 0"));
        for setting in ["off", "on"] {
            client.run(&format!("SET hyperbit.enable_scan = {setting}"));
            assert!(answer(client, &query("score > 0")).is_err(), "{failing}");
        }
    }
}

#[test]
fn it_stands_back_where_the_plain_plan_is_better() {
    let server = Server::new(&["max_parallel_workers_per_gather = 0"]);
    let client = &mut server.client();
    client.run(HITS);
    client.run(
        "CREATE TABLE daily AS SELECT i % 300 AS site, visitors
         FROM generate_series(1, 4000) AS i, (SELECT hyperbit_agg(i, 14) FROM generate_series(1, 20000) AS i) AS one (visitors);
         CREATE TABLE notes AS SELECT i, i % 10000 AS topic, repeat(md5(i::text), 55) AS body FROM generate_series(1, 50000) AS i;
         ANALYZE",
    );
    let many = |count| {
        let calls: Vec<_> =
            (0..count).map(|i| format!("approx_count_distinct(id + {i})")).collect();
        format!("SELECT cardinality(ARRAY[{}]) FROM hits WHERE id < 100", calls.join(", "))
    };
    for (query, has_node) in [
        ("SELECT sketch_union_agg(visitors) FROM daily".into(), true),
        ("SELECT sketch_union_agg(visitors) FROM daily GROUP BY site".into(), false),
        ("SELECT hll_agg(id, 4) FROM hits GROUP BY id % 300".into(), true),
        ("SELECT hll_agg(id, (SELECT 18)) FROM hits GROUP BY visitor".into(), false),
        ("SELECT hll_agg(i), max(body) FROM notes GROUP BY topic".into(), false),
        (many(20), true),
        (many(1000), false),
    ] {
        let plan = client.lines(&format!("EXPLAIN {query}"));
        assert_eq!(plan.contains("HyperbitScan"), has_node, "{query:.100}\n{plan}");
    }
    // Even at prices that favour it, a row has room for only so many states.
    client.run("SET cpu_tuple_cost = 100");
    assert_same(client, &many(1664));
    assert_eq!(client.value::<i32>(&many(1665)), 1665);
}

#[test]
fn a_sketch_of_no_rows_has_the_precision_of_a_subquery_in_every_plan() {
    let server = server();
    let client = &mut server.client();
    client.run(HITS);
    for workers in [0, 2] {
        client.run(&format!("SET max_parallel_workers_per_gather = {workers}"));
        let query = "SELECT hll_agg(id, (SELECT 7)) FILTER (WHERE id < 0) = sketch_empty('hll', 7) FROM hits";
        assert_eq!(assert_same(client, query), [r#"[Some("t")]"#]);
    }
}

#[test]
fn a_subquery_that_is_scanned_again_reads_its_table_once() {
    let server = Server::new(&["max_parallel_workers_per_gather = 0"]);
    let client = &mut server.client();
    client.run(HITS);
    let query = "SELECT (SELECT count(*) FROM (SELECT approx_count_distinct(id) AS ids FROM hits GROUP BY day) AS days WHERE ids > n)
                 FROM generate_series(2800, 2900) AS n";
    assert_same(client, query);
    let plan = client.lines(&format!("EXPLAIN ANALYZE {query}"));
    assert!(
        plan.lines().any(|line| line.contains("HyperbitScan") && line.ends_with("loops=1)")),
        "{plan}"
    );
}
