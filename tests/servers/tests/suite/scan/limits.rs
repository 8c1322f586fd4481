//! The node when its memory is full, and when its values are large.

use hyperbit_tests::{Sql, number_after, private_memory};

use super::{HITS, answer, assert_same, server};

/// The planner is told that each key has two values.
const GROWING: &str = "
    CREATE TABLE t AS SELECT i, i % 300 AS few, i % 20000 AS many, sqrt(i) AS f, (i % 7 * 0.1)::real AS r,
        i::text AS label
    FROM generate_series(1, 60000) AS i;
    ALTER TABLE t ALTER few SET (n_distinct = 2), ALTER many SET (n_distinct = 2);
    ANALYZE t;
    SET work_mem = '512kB'; SET hash_mem_multiplier = 2; SET enable_sort = off";

#[test]
fn it_flushes_before_it_passes_the_limit() {
    let server = server();
    let client = &mut server.client();
    client.run(GROWING);
    for keys in ["few", "many", "few, repeat(many::text, 50)"] {
        for aggregates in
            ["hyperbit_agg(i)", "hll_agg(i, 9), pghll_agg(i), avg(i::bigint), max(label)"]
        {
            let query = format!("SELECT {keys}, {aggregates} FROM t GROUP BY {keys}");
            assert_same(client, &query);
            let plan = client.lines(&format!("EXPLAIN ANALYZE {query}"));
            let [flushes, peak] =
                ["Flushes:", "Peak Memory Usage:"].map(|it| number_after(&plan, it).unwrap());
            assert!(flushes > 0.0 && (256.0..=1024.0).contains(&peak), "{plan}");
        }
    }
}

#[test]
fn floats_round_the_same_even_after_a_flush() {
    let server = server();
    let client = &mut server.client();
    client.run(GROWING);
    for grouping in ["", "GROUP BY i % 3", "GROUP BY few", "GROUP BY many, few"] {
        assert_same(
            client,
            &format!("SELECT hyperbit_agg(i), sum(f), avg(f), sum(r), avg(r) FROM t {grouping}"),
        );
    }
}

/// Each query's large values come late, when the node has long been taking whole pages.
#[test]
fn large_values_are_not_held_a_page_at_a_time() {
    let server = server();
    server.client().run(
        "CREATE TABLE t (i integer, body text);
         INSERT INTO t SELECT i, CASE WHEN i > 1900 THEN repeat('x', 1000000) || i END FROM generate_series(1, 2000) AS i;
         CREATE TABLE numbers AS SELECT i, CASE WHEN i > 1900 THEN 1000000 ELSE 1 END AS size FROM generate_series(1, 2000) AS i;
         ALTER TABLE numbers ALTER i SET (n_distinct = 2), ALTER size SET (n_distinct = 1);
         CREATE TABLE allowed AS SELECT jsonb_object_agg(i, md5(i::text)) AS doc, string_agg(md5(i::text), '') AS words
         FROM generate_series(1, 25000) AS i;
         ANALYZE",
    );
    for query in [
        "SELECT hyperbit_agg(body) FROM t",
        "SELECT hyperbit_agg(repeat(md5(i::text), 10000)) FROM t",
        "SELECT pghll_agg(body), count(body), md5(max(body)) FROM t",
        "SELECT hyperbit_agg(i) FROM t WHERE body IN ('a', 'b') IS NOT TRUE AND body <> 'c' AND body > 'd'",
        "SELECT hyperbit_agg(i) FROM numbers WHERE i > 1900 AND (SELECT doc FROM allowed) ? i::text",
        "SELECT hyperbit_agg(i) FROM numbers WHERE i > 1900 AND (SELECT words FROM allowed) NOT IN ('a', 'b')",
        "SELECT hyperbit_agg(i) FILTER (WHERE length(repeat('x', size)) > 1) FROM numbers",
        "SELECT hyperbit_agg((SELECT words FROM allowed)) FILTER (WHERE i > 1900) FROM numbers",
        "SELECT hyperbit_agg(i), hll_agg(ROW(i, repeat('x', size))) FILTER (WHERE i % 3 > 0) FROM numbers",
        "SELECT hyperbit_agg(i) FROM numbers GROUP BY repeat('x', size)",
    ] {
        let client = &mut server.client();
        client.run("LOAD 'hyperbit'");
        let status = format!("/proc/{}/status", client.value::<i32>("SELECT pg_backend_pid()"));
        let peak = || number_after(&std::fs::read_to_string(&status).unwrap(), "VmHWM:").unwrap();
        let before = peak();
        assert_same(client, query);
        assert!(peak() - before < 20_000.0, "{query} took {} kB", peak() - before);
    }
}

#[test]
fn large_keys_and_states_pass_the_limit_by_one_row_at_most() {
    let server = server();
    let client = &mut server.client();
    client.run(GROWING);
    let large = "repeat(i::text, CASE WHEN i > 59800 THEN 20000 ELSE 0 END)";
    // The planner doesn't hear that some labels have grown.
    client.run(&format!(
        "ALTER TABLE t ALTER i SET (n_distinct = 2), SET (autovacuum_enabled = off); ANALYZE t;
         UPDATE t SET label = {large} WHERE i > 59800"
    ));
    for outputs in [
        "hll_agg(i), md5(max(label)) FROM t GROUP BY few".to_owned(),
        format!("hll_agg(i) FROM t GROUP BY {large}"),
    ] {
        let query = format!("SELECT {outputs}");
        assert_same(client, &query);
        let plan = client.lines(&format!("EXPLAIN ANALYZE {query}"));
        assert!(number_after(&plan, "Peak Memory Usage:").unwrap() < 1024.0 + 200.0, "{plan}");
    }
}

#[test]
fn errors_leak_nothing() {
    let server = server();
    let client = &mut server.client();
    client.run(HITS);
    let pid = client.value("SELECT pg_backend_pid()");
    let failing = "SELECT hyperbit_agg(visitor) FROM hits WHERE 1 / (id - 700) < 1 GROUP BY day";
    assert!(client.lines(&format!("EXPLAIN {failing}")).contains("HyperbitScan"));
    let [before, after] = [200, 1500].map(|times| {
        (0..times).for_each(|_| assert!(answer(client, failing).is_err()));
        private_memory(pid)
    });
    assert!(after - before < 2000.0, "grew by {} kB", after - before);
}
