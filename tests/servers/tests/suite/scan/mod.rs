//! The fused scan gives what the plain plan gives.

mod buckets;
mod differential;
mod indexes;
mod limits;
mod neighbours;
mod planning;
mod preloaded;
mod sessions;
mod shapes;
mod verdicts;

pub use buckets::TIMES;

use hyperbit_tests::{Server, Sql};
use postgres::error::SqlState;
use postgres::{Client, SimpleQueryMessage};

/// A server with one process for each query, whose prices favour the node wherever it may be used.
fn server() -> Server {
    server_with(&[])
}

fn server_with(settings: &[&str]) -> Server {
    let prices = [
        "cpu_tuple_cost = 1",
        "max_parallel_workers_per_gather = 0",
        "parallel_setup_cost = 0",
        "parallel_tuple_cost = 0",
        "min_parallel_table_scan_size = 0",
        "autovacuum = off",
    ];
    Server::new(&[&prices, settings].concat())
}

const HITS: &str = "
    CREATE TABLE hits AS SELECT i AS id, i % 7 AS day, i * 7919 % 5003 AS visitor
    FROM generate_series(1, 20000) AS i;
    ANALYZE hits";

const DAILY: &str = "SELECT day, hyperbit_agg(visitor), count(*) FROM hits GROUP BY day";

/// A query's rows as text, in sorted order, or its error.
pub fn answer(client: &mut Client, query: &str) -> Result<Vec<String>, SqlState> {
    let messages = client.simple_query(query).map_err(|error| match error.code() {
        Some(code) => code.clone(),
        None => panic!("{query}: {error:?}"),
    })?;
    let mut rows = Vec::new();
    for message in messages {
        if let SimpleQueryMessage::Row(row) = message {
            rows.push(format!("{:?}", (0..row.len()).map(|i| row.get(i)).collect::<Vec<_>>()));
        }
    }
    rows.sort();
    Ok(rows)
}

/// Checks that a query is planned with the node, and has the same rows without it. Returns them.
#[track_caller]
fn assert_same(client: &mut Client, query: &str) -> Vec<String> {
    let plan = client.lines(&format!("EXPLAIN {query}"));
    assert!(plan.contains("HyperbitScan"), "{query}\n{plan}");
    let fused = answer(client, query).unwrap_or_else(|code| panic!("{query}: {code:?}"));
    client.run("SET hyperbit.enable_scan = off");
    let plain = answer(client, query).unwrap_or_else(|code| panic!("{query}: {code:?}"));
    client.run("RESET hyperbit.enable_scan");
    let difference = fused.iter().zip(&plain).find(|(fused, plain)| fused != plain);
    assert!(
        fused == plain,
        "{query}\n{plan}\n{} and {} rows: {difference:.300?}",
        fused.len(),
        plain.len()
    );
    fused
}
