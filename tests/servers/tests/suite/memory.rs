//! A backend's memory stays flat, and running out of it is an ordinary error.

use hyperbit_tests::{Server, Sql, number_after, output, private_memory};
use postgres::Client;
use postgres::error::SqlState;

use crate::FIXTURE;

/// Runs `work` to warm up, and then again for so long that a small leak would show.
fn assert_flat(work: impl Fn(&mut Client, usize) + Sync) {
    let server = Server::new(&["log_min_messages = fatal", "max_parallel_workers_per_gather = 0"]);
    let client = &mut server.client();
    client.run(FIXTURE);
    let pid = client.value("SELECT pg_backend_pid()");
    work(client, 1);
    let before = private_memory(pid);
    // The peak counts too: a leak into a query's memory is gone when the query ends.
    let mut peak = before;
    std::thread::scope(|threads| {
        let worker = threads.spawn(|| work(client, 10));
        while !worker.is_finished() {
            peak = peak.max(private_memory(pid));
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    });
    let growth = peak.max(private_memory(pid)) - before;
    assert!(growth < 3000.0, "grew by {growth} kB");
}

#[test]
fn over_millions_of_calls() {
    assert_flat(|client, scale| {
        client.run(&format!(
            "SELECT sum(cardinality(sketch_add(s, i) || s)), sum((sketch_bounds(sketch_add_all(s, ARRAY[i]))).upper),
                    approx_count_distinct(ROW(i, ARRAY[i::text], i / 3.0, 'ok'::mood, int4range(0, i), to_jsonb(i))),
                    sketch_union_agg(s::text::sketch)
             FROM (SELECT generate_series(1, {}) AS i) AS rows, sketches WHERE name = 'hyperbit10/5'",
            100_000 * scale
        ));
    });
}

#[test]
fn over_errors() {
    assert_flat(|client, scale| {
        for _ in 0..2000 * scale {
            for failing in [
                "SELECT substr(s::bytea, 1, 400)::sketch FROM sketches WHERE name = 'hyperbit10/100000'",
                "SELECT hyperbit_agg(i, 12 + i / 300) FROM generate_series(1, 300) AS i",
                "SELECT sketch_add_all(s, ARRAY[ROW(point(1, 1))]) FROM sketches WHERE name = 'hll10/100000'",
            ] {
                client.batch_execute(failing).unwrap_err();
            }
        }
    });
}

#[test]
fn over_cancelled_queries() {
    assert_flat(|client, scale| {
        for _ in 0..30 * scale {
            let endless = "SET LOCAL statement_timeout = 10;
                 SELECT hyperbit_agg(i, 18), sketch_union_agg(sketch_add_all(s, array_fill(i, '{5000}')))
                 FROM (SELECT generate_series(1, 2000000000) AS i) AS rows, sketches WHERE name = 'hll18/100000'";
            assert_eq!(
                client.batch_execute(endless).unwrap_err().code(),
                Some(&SqlState::QUERY_CANCELED)
            );
        }
    });
}

/// Lets a backend's address space grow by only so many megabytes more.
fn cap_memory(server: &Server, client: &mut Client, megabytes: u64) {
    let pid: i32 = client.value("SELECT pg_backend_pid()");
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let size = 1024 * number_after(&status, "VmSize:").unwrap() as u64;
    let limit = format!("--as={}", size + (megabytes << 20));
    output(server.as_owner("/usr/bin/prlimit").args([&format!("--pid={pid}"), &limit]));
}

/// Each cap stops the statement at another of its allocations, and the last lets it finish.
#[test]
fn a_long_input_under_a_memory_cap_is_a_short_error() {
    let server = Server::new(&["max_parallel_workers_per_gather = 0"]);
    server.client().run(
        "CREATE TABLE t AS SELECT i, now() + i * interval '1 s' AS at FROM generate_series(1, 3000) AS i;
         ANALYZE t;
         SELECT hyperbit_create_rollup('r', 'SELECT i, count(*) FROM t GROUP BY 1')",
    );
    for statement in [
        "SELECT sketch_empty(#)",
        "SELECT sketch_estimate(sketch_empty(), #)",
        "SELECT sketch_typmod_in(ARRAY[textout(#)])",
        "SELECT sketch_typmod_in(array_fill(cstring 'a', '{1000000}'))",
        "SELECT length(sketch_empty() || #), length(# || sketch_empty())",
        "SELECT hyperbit_analyze('t', ARRAY[#])",
        "SELECT hyperbit_join_rows('t', #, 't', 'i')",
        "SELECT hyperbit_analyze_joins('SELECT 1 --' || #)",
        "SELECT hyperbit_analyze_joins(ARRAY['SELECT interval $1 --' || #])",
        "SELECT hyperbit_create_rollup('s', 'SELECT --' || #)",
        "SELECT hyperbit_rebuild_rollup('r', 'false --' || #)",
        "EXPLAIN SELECT hll_agg(i) FROM t GROUP BY to_char(at, #)",
        "EXPLAIN SELECT hll_agg(i) FROM t WHERE i = ANY (array_fill(1, '{1000000}'))",
    ] {
        let statement = statement.replace('#', "repeat(repeat('a', 1000), 16000)");
        let mut has_run_out = false;
        for megabytes in [3, 12, 24, 40, 56, 72, 400] {
            let client = &mut server.client();
            client.run("LOAD 'hyperbit'; SET client_min_messages = error");
            cap_memory(&server, client, megabytes);
            let Err(error) = client.batch_execute(&statement) else { continue };
            let error = error.as_db_error().unwrap_or_else(|| panic!("{}", server.log()));
            assert!(error.message().len() < 300, "{statement}");
            has_run_out |= error.code() == &SqlState::OUT_OF_MEMORY;
            client.run("SELECT sketch_empty()");
        }
        assert!(has_run_out, "{statement}");
    }
}

/// Measuring keeps a sketch for each column on Rust's heap, and none of them is large.
#[test]
fn many_small_allocations_under_a_memory_cap_are_an_error() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    let columns: Vec<_> = (0..500).map(|column| format!("i AS c{column}")).collect();
    client.run(&format!(
        "CREATE TABLE t AS SELECT {} FROM generate_series(1, 4000) AS i; LOAD 'hyperbit'",
        columns.join(", ")
    ));
    cap_memory(&server, client, 8);
    for _ in 0..3 {
        let error = client.batch_execute("SELECT hyperbit_analyze('t')").unwrap_err();
        assert_eq!(error.code(), Some(&SqlState::OUT_OF_MEMORY), "{error:?}");
    }
    assert_eq!(client.value::<i64>("SELECT approx_count_distinct(c0 % 9) FROM t"), 9);
}
