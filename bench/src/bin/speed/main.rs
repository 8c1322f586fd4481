//! `make bench`: hyperbit beside `count(x)`, `count(DISTINCT x)` and postgresql-hll, on one server.
//! `make bench-sql ONLY=stored` runs one part.

mod counting;
mod dashboards;
mod datasketches;
mod duckdb;
mod hooks;
mod memory;
mod rollup_costs;
mod rollups;
mod scan;
mod stored;
mod windows;

use hyperbit_bench::{Timings, interleave, time};
use hyperbit_tests::Sql;
use postgres::Client;

/// postgresql-hll's log2m whose error is nearest to that of our default, and `hll_agg`'s precision.
const PEER_PRECISION: u8 = 13;

fn main() {
    let only: Vec<String> = std::env::args().skip(1).collect();
    let is_wanted = |name| only.is_empty() || only.iter().any(|wanted| wanted == name);
    // Each of these has a server of its own.
    let apart = [
        ("hooks", hooks::preloaded_against_not as fn()),
        ("rollups", rollups::all),
        ("rollup-costs", rollup_costs::all),
        ("dashboards", dashboards::all),
        ("windows", windows::all),
        ("datasketches", datasketches::all),
    ];
    apart.iter().filter(|part| is_wanted(part.0)).for_each(|part| part.1());
    if !only.is_empty() && only.iter().all(|it| apart.iter().any(|part| part.0 == it)) {
        return;
    }
    let server = hyperbit_bench::server();
    let client = &mut server.client();
    eprintln!("loading 10 million rows with about 3 million distinct values");
    client.run(
        "CREATE EXTENSION hll;
         SELECT setseed(0.5);
         CREATE UNLOGGED TABLE numbers AS
         SELECT (random() * 3.1e6)::bigint AS x, i % 365 AS one_of_365, i % 100000 AS one_of_100000
         FROM generate_series(0, 9999999) AS i",
    );
    client.run("VACUUM (FREEZE, ANALYZE) numbers");
    println!("{}\n", client.value::<String>("SELECT version()"));

    let parts = [
        ("counting", counting::against_peers as fn(&mut Client)),
        ("parallel", counting::in_parallel),
        ("scaling", counting::scaling),
        ("stored", stored::against_peer),
        ("storage", stored::storage_choices),
        ("memory", memory::per_group),
        ("spill", memory::spill),
    ];
    for (name, run) in parts {
        if is_wanted(name) {
            // A new session, whose memory no earlier part has touched. These parts measure the
            // aggregates in PostgreSQL's own nodes, where they run above a join or an index.
            let session = &mut server.client();
            session.run("SET hyperbit.enable_scan = off");
            run(session);
        }
    }
    // It comes last, because it restarts the server with less memory.
    if is_wanted("scan") {
        scan::all(&server);
    }
}

fn race<const N: usize>(
    client: &mut Client,
    label: &str,
    rounds: usize,
    queries: [String; N],
) -> [Timings; N] {
    interleave(label, rounds, queries, |query| time(|| client.run(query)))
}

/// `count(x)`, postgresql-hll, `hyperbit_agg` and `hll_agg`, each giving a number.
fn counters(hash_function: &str) -> [String; 4] {
    [
        "count(x)".into(),
        format!("hll_cardinality(hll_add_agg({hash_function}(x), {PEER_PRECISION}))"),
        "cardinality(hyperbit_agg(x))".into(),
        format!("cardinality(hll_agg(x, {PEER_PRECISION}))"),
    ]
}

/// Counts in each group, and sums the counts so that none has to be sent.
fn grouped(counter: &str, rows: &str, groups: usize) -> String {
    let grouping = if groups > 1 { format!("GROUP BY one_of_{groups}") } else { String::new() };
    format!("SELECT sum(n) FROM (SELECT {counter} AS n FROM {rows} {grouping}) AS counts")
}
