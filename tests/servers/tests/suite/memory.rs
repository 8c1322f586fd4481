//! A backend's memory stays flat.

use hyperbit_tests::{Server, Sql, private_memory};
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
