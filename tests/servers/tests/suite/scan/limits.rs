//! The node when its memory is full, and when its values are large.

use hyperbit_tests::{Sql, number_after, private_memory};

use super::{HITS, answer, assert_same, server};

/// The planner is told that each key has two values.
const GROWING: &str = "
    CREATE TABLE t AS SELECT i, i % 300 AS few, i % 20000 AS many, sqrt(i) AS f, (i % 7 * 0.1)::real AS r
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
            ["hyperbit_agg(i)", "hll_agg(i, 9), pghll_agg(i), avg(i::bigint), max(i::text)"]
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

#[test]
fn large_values_are_not_held_a_page_at_a_time() {
    let server = server();
    let client = &mut server.client();
    client.run(
        "CREATE TABLE t (i integer, body text);
         INSERT INTO t SELECT i, CASE WHEN i > 1900 THEN repeat('x', 1000000) || i END FROM generate_series(1, 2000) AS i;
         ANALYZE t",
    );
    let pid: i32 = client.value("SELECT pg_backend_pid()");
    let peak = || {
        number_after(&std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap(), "VmHWM:")
            .unwrap()
    };
    let before = peak();
    assert_same(client, "SELECT hyperbit_agg(body) FROM t");
    assert_same(client, "SELECT hyperbit_agg(repeat(md5(i::text), 10000)) FROM t");
    assert!(peak() - before < 20_000.0, "grew by {} kB", peak() - before);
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
