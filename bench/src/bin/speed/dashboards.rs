//! The queries that BI tools send, with `hyperbit.approximate_count_distinct` on: against `count(*)`, and
//! against the exact count.

use hyperbit_bench::{Table, time};
use hyperbit_tests::{Sql, has_library};
use postgres::Client;

use crate::race;

/// A year of hits from about 3 million visitors, in order of time and in none.
const TABLES: &str = "
    CREATE EXTENSION pg_prewarm;
    SELECT setseed(0.5);
    CREATE UNLOGGED TABLE hits AS
    SELECT timestamptz '2025-01-01' + i * interval '3.15 s' AS ts, 1735689600000 + i * 3150::bigint AS ms,
           (random() * 3.1e6)::bigint AS visitor, (random() * 199)::integer AS shop,
           (random() * 39)::integer AS page, (random() * 4)::integer AS device
    FROM generate_series(1, 10000000) AS i;
    CREATE UNLOGGED TABLE shuffled AS
    SELECT timestamptz '2025-01-01' + random() * interval '365 days' AS ts, ms, visitor, shop, page, device FROM hits;
    CREATE TABLE shops AS SELECT i AS id, 'region ' || i % 12 AS region FROM generate_series(0, 199) AS i";

const HYPERTABLE: &str = "
    CREATE EXTENSION timescaledb;
    CREATE TABLE chunked (LIKE hits);
    SELECT create_hypertable('chunked', 'ts', create_default_indexes => false);
    INSERT INTO chunked TABLE hits";

const DAYS: &str = "floor(extract(epoch FROM ts) / 86400) * 86400";
const HOURS: &str = "floor(extract(epoch FROM ts) / 3600) * 3600";

/// A label, the table, what is joined to it, and the groups.
const SHAPES: [[&str; 4]; 15] = [
    ["days from the epoch", "hits", "", DAYS],
    ["hours from the epoch", "hits", "", HOURS],
    [
        "weeks by a shift",
        "hits",
        "",
        "date_trunc('week', ts + interval '1 day') + interval '-1 day'",
    ],
    [
        "weeks by the day of the week",
        "hits",
        "",
        "(date_trunc('day', ts::date) - extract(dow FROM ts) * interval '1 day')::date",
    ],
    ["months of a cast", "hits", "", "date_trunc('month', ts::timestamp)"],
    [
        "local days",
        "hits",
        "",
        "date_trunc('day', ts AT TIME ZONE 'Europe/Paris') AT TIME ZONE 'Europe/Paris'",
    ],
    ["days as text", "hits", "", "to_char(ts, 'YYYY-MM-DD')"],
    ["days of milliseconds", "hits", "", "date_trunc('day', to_timestamp(ms / 1000))"],
    ["days from the epoch, out of order", "shuffled", "", DAYS],
    ["days as text, out of order", "shuffled", "", "to_char(ts, 'YYYY-MM-DD')"],
    ["hours from the epoch, out of order", "shuffled", "", HOURS],
    ["ROLLUP of 200 groups", "hits", "", "ROLLUP (page, device)"],
    ["CUBE of 200 groups", "hits", "", "CUBE (page, device)"],
    ["regions of 200 shops", "hits", "JOIN shops ON shops.id = shop", "region"],
    ["a hypertable's days", "chunked", "", "time_bucket('1 day', ts)"],
];

pub fn all() {
    let has_timescale = has_library("timescaledb");
    let server = hyperbit_bench::server_with(match has_timescale {
        true => &[
            "shared_preload_libraries = timescaledb",
            "timescaledb.telemetry_level = off",
            "timescaledb.max_background_workers = 0",
        ],
        false => &[],
    });
    let client = &mut server.client();
    eprintln!("loading 10 million hits");
    client.run(TABLES);
    if has_timescale {
        client.run(HYPERTABLE);
    } else {
        println!("This server has no TimescaleDB, so the hypertable is left out.\n");
    }
    client.run("VACUUM (FREEZE, ANALYZE)");
    client.run("SELECT pg_prewarm(oid) FROM pg_class WHERE relkind = 'r' AND reltuples > 1000");
    client
        .run("LOAD 'hyperbit'; SET timezone = 'UTC'; SET hyperbit.approximate_count_distinct = on");

    let mut table =
        Table::new("10 million rows, ms | count(*) | estimate | ÷ count(*) | exact | speed-up");
    for shape in SHAPES.into_iter().filter(|shape| has_timescale || shape[1] != "chunked") {
        table.row(measure(client, shape));
    }
    println!("{table}");
}

fn measure(client: &mut Client, [label, table, join, groups]: [&str; 4]) -> String {
    let query = format!("SELECT count(DISTINCT visitor) FROM {table} {join} GROUP BY {groups}");
    assert!(client.lines(&format!("EXPLAIN {query}")).contains("HyperbitScan"), "{query}");
    let [count, estimate] =
        race(client, label, 5, [format!("SELECT count(*) FROM {table}"), query.clone()]);
    // It is too far behind to be worth more than one run.
    let exact = time(|| {
        client.run(&format!("SET LOCAL hyperbit.approximate_count_distinct = off; {query}"))
    });
    format!(
        "{label} | {:.0} | {:.0} | {:.2} | {exact:.0} | {:.0}",
        count.median(),
        estimate.median(),
        estimate.over(&count),
        exact / estimate.median()
    )
}
