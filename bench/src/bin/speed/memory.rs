//! Memory in hash aggregation.

use std::time::Duration;

use hyperbit_bench::Table;
use hyperbit_tests::{Sql, number_after, private_memory};
use postgres::Client;

use crate::counters;

/// Groups whose rows arrive in turn, so that all grow together, which is the worst case.
fn analyze(client: &mut Client, counter: &str, groups: usize, values: usize) -> String {
    let rows = format!("(SELECT generate_series(1, {}::bigint) AS x) AS v", groups * values);
    client.lines(&format!(
        "EXPLAIN (ANALYZE, TIMING off) SELECT {counter} FROM {rows} GROUP BY x % {groups}"
    ))
}

pub fn per_group(client: &mut Client) {
    client.run("SET enable_sort = off; SET work_mem = '4GB'");
    let mut table =
        Table::new("bytes a group, above count(x) | postgresql-hll | hyperbit_agg | hll_agg");
    for (values, groups) in [
        (10, 500_000),
        (100, 100_000),
        (1000, 10_000),
        (10_000, 1000),
        (60_000, 300),
        (1_000_000, 30),
    ] {
        eprintln!("memory for groups of {values}");
        let [count, peer, hyperbit, hll] = counters("hll_hash_bigint");
        let mut above_count = |counter: &str, groups: usize| {
            let mut peak = |counter| {
                number_after(&analyze(client, counter, groups, values), "Memory Usage:")
                    .expect("a hash aggregate")
            };
            (peak(counter) - peak(&count)) * 1024.0 / groups as f64
        };
        let (peer, hyperbit, hll) = (
            above_count(&peer, groups.min(2000)),
            above_count(&hyperbit, groups),
            above_count(&hll, groups),
        );
        table.row(format!("{values} values | {peer:.0} | {hyperbit:.0} | {hll:.0}"));
    }
    client.run("RESET enable_sort; RESET work_mem");
    println!("{table}");
}

pub fn spill(client: &mut Client) {
    client.run("SET enable_sort = off; SET work_mem = '4MB'");
    let pid: i32 = client.value("SELECT pg_backend_pid()");
    let mut table =
        Table::new("groups of 10, work_mem 4MB | batches | ms | growth of private memory, MB");
    for groups in [100_000, 1_000_000] {
        eprintln!("spilling {groups} groups");
        let before = private_memory(pid);
        let mut peak = before;
        let plan = std::thread::scope(|scope| {
            let query = scope.spawn(|| analyze(client, "cardinality(hyperbit_agg(x))", groups, 10));
            while !query.is_finished() {
                peak = peak.max(private_memory(pid));
                std::thread::sleep(Duration::from_millis(5));
            }
            query.join().expect("the query succeeds")
        });
        let [batches, time] = ["Batches:", "Execution Time:"]
            .map(|label| number_after(&plan, label).expect("a hash aggregate"));
        table.row(format!("{groups} | {batches} | {time:.0} | {:.1}", (peak - before) / 1024.0));
    }
    client.run("RESET enable_sort; RESET work_mem");
    println!("{table}");
}
