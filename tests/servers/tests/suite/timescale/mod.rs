//! Beside a real TimescaleDB, against a plain copy of its tables. `make test-timescale` runs these.

mod statistics;

use hyperbit_tests::{Server, Sql, has_library};
use postgres::Client;

use crate::docs::differences;
use crate::rollups::refusal_of;
use crate::scan::answer;

/// Twenty days in chunks of four. Two chunks are compressed, and one of those has later rows too.
const TABLES: &str = "
    CREATE TABLE plain AS
    SELECT timestamptz '2026-01-01' + i * interval '30 s' AS ts, i % 5 AS site, i * 7919 % 20011 AS visitor
    FROM generate_series(0, 57599) AS i;
    CREATE TABLE hits (LIKE plain);
    SELECT create_hypertable('hits', 'ts', chunk_time_interval => interval '4 days');
    INSERT INTO hits TABLE plain;
    ALTER TABLE hits SET (timescaledb.compress, timescaledb.compress_segmentby = 'site');
    SELECT compress_chunk(chunk) FROM show_chunks('hits') AS chunk ORDER BY chunk::text LIMIT 2;
    WITH late AS (
        INSERT INTO plain SELECT timestamptz '2026-01-02' + i * interval '1 s', i % 5, -i FROM generate_series(1, 5000) AS i RETURNING *
    ) INSERT INTO hits TABLE late;
    ANALYZE";

/// A server that preloads these libraries, and has both extensions but no table.
fn empty_server(libraries: &str) -> Server {
    assert!(
        has_library("timescaledb"),
        "TimescaleDB is not installed for this server. Give make the PG_CONFIG of one that has it."
    );
    let server = Server::new(&[
        &format!("shared_preload_libraries = '{libraries}'"),
        // A build may have telemetry, which one of its background jobs would send.
        "timescaledb.telemetry_level = off",
        "timescaledb.max_background_workers = 0",
        "parallel_setup_cost = 0",
        "min_parallel_table_scan_size = 0",
    ]);
    server.client().run("CREATE EXTENSION timescaledb");
    server
}

fn server(libraries: &str) -> Server {
    let server = empty_server(libraries);
    server.client().run(TABLES);
    server
}

/// Hooks run in the order of their libraries. If hyperbit isn't preloaded, it comes last of all.
const ORDERS: [&str; 3] = ["timescaledb, hyperbit", "hyperbit, timescaledb", "timescaledb"];

/// Checks a query, in which `#` stands for the table, against its plain plan on the plain table.
#[track_caller]
fn assert_as_on_plain(client: &mut Client, query: &str, table: &str, plain: &str) {
    let found = answer(client, &query.replace('#', table));
    client.run("SET hyperbit.enable_scan = off");
    let expected = answer(client, &query.replace('#', plain)).unwrap();
    client.run("RESET hyperbit.enable_scan");
    assert!(!expected.is_empty() && found == Ok(expected), "{query} on {table}: {found:.300?}");
}

#[test]
#[ignore = "needs TimescaleDB"]
fn counts_of_hypertables_and_of_their_chunks_are_right() {
    for libraries in ORDERS {
        let server = server(libraries);
        let client = &mut server.client();
        let chunks = client.lines("SELECT chunk::text FROM show_chunks('hits') AS chunk");
        for settings in [
            "RESET ALL",
            "SET max_parallel_workers_per_gather = 0",
            "SET timescaledb.enable_chunkwise_aggregation = off",
            "SET timescaledb.enable_chunk_append = off",
        ] {
            client.run(settings);
            for query in [
                "SELECT approx_count_distinct(visitor), count(*) FROM #",
                "SELECT site, hyperbit_agg(visitor), max(ts) FROM # GROUP BY site",
                "SELECT time_bucket('1 day', ts), hll_agg(visitor) FROM # GROUP BY 1",
                "SELECT hyperbit_agg(visitor) FROM # WHERE ts >= '2026-01-12'",
                "SELECT hyperbit_agg(visitor) FROM # WHERE ts > now() - interval '100 years' AND site = 1",
                "SELECT time_bucket_gapfill('1 day', ts), hll_agg(visitor) FROM #
                 WHERE ts >= '2026-01-15' AND ts < '2026-02-01' GROUP BY 1",
            ] {
                assert_as_on_plain(client, query, "hits", "plain");
            }
            for chunk in chunks.lines() {
                let rows = format!("plain WHERE ts IN (SELECT ts FROM {chunk})");
                assert_as_on_plain(
                    client,
                    "SELECT hyperbit_agg(visitor), count(*) FROM #",
                    chunk,
                    &rows,
                );
            }
        }
        let plan = client.lines("EXPLAIN SELECT approx_count_distinct(visitor) FROM plain");
        assert!(plan.contains("HyperbitScan"), "{plan}");
    }
}

#[test]
#[ignore = "needs TimescaleDB"]
fn uncompressed_chunks_have_the_fused_scan() {
    for libraries in ORDERS {
        let server = server(libraries);
        let client = &mut server.client();
        let is_fused = |client: &mut Client, query: &str| {
            client
                .lines(&format!("EXPLAIN {}", query.replace('#', "hits")))
                .contains("HyperbitScan")
        };
        for workers in [0, 2] {
            client.run(&format!(
                "SET max_parallel_workers_per_gather = {workers}; SET parallel_tuple_cost = 0"
            ));
            for key in [
                "time_bucket('1 day', ts)",
                "time_bucket('7 hours', ts, interval '5 min')",
                "time_bucket('1 month', ts, timestamptz '2001-01-01')",
                "time_bucket('90 min', ts, 'America/St_Johns')",
                "time_bucket(5000, visitor)",
            ] {
                let query = format!(
                    "SELECT {key}, hyperbit_agg(visitor), count(*) FROM # WHERE ts >= '2026-01-12' GROUP BY 1 ORDER BY 1"
                );
                assert!(is_fused(client, &query), "{libraries}: {query}");
                assert_as_on_plain(client, &query, "hits", "plain");
            }
        }
        // TimescaleDB reads compressed chunks, and skips those that a stable condition rules out.
        let count = "SELECT hyperbit_agg(visitor) FROM #";
        assert!(!is_fused(client, count));
        client
            .run("SELECT decompress_chunk(chunk, true) FROM show_chunks('hits') AS chunk; ANALYZE");
        assert!(is_fused(client, count));
        assert!(!is_fused(
            client,
            &format!("{count} WHERE ts >= date '2026-01-19'::text::timestamptz")
        ));
    }
}

#[test]
#[ignore = "needs TimescaleDB"]
fn buckets_of_local_time_are_right_where_clocks_change() {
    let server = empty_server(ORDERS[0]);
    let client = &mut server.client();
    client.run(crate::scan::TIMES);
    for zone in ["America/St_Johns", "Australia/Lord_Howe", "Pacific/Apia", "America/New_York"] {
        for width in ["30 min", "50 min", "5 hours", "1 day", "1 month"] {
            let key =
                format!("time_bucket('{width}', at, '{zone}', timestamptz '2000-01-01 00:10Z')");
            let query = format!(
                "SELECT {key}, hyperbit_agg(i, 4), count(*) FROM # WHERE at > '1800-01-01' AND at < '2100-01-01' GROUP BY 1"
            );
            assert!(
                client
                    .lines(&format!("EXPLAIN {}", query.replace('#', "times")))
                    .contains("HyperbitScan")
            );
            for table in ["times", "shuffled"] {
                assert_as_on_plain(client, &query, table, table);
            }
        }
    }
}

#[test]
#[ignore = "needs TimescaleDB"]
fn continuous_aggregates_of_sketches_can_be_stacked_and_refreshed() {
    for libraries in ORDERS {
        let server = server(libraries);
        let client = &mut server.client();
        client.run(
            "CREATE MATERIALIZED VIEW hourly WITH (timescaledb.continuous) AS
             SELECT time_bucket('1 hour', ts) AS hour, hyperbit_agg(visitor) AS visitors FROM hits GROUP BY 1",
        );
        client.run(
            "CREATE MATERIALIZED VIEW daily WITH (timescaledb.continuous) AS
             SELECT time_bucket('1 day', hour) AS day, sketch_union_agg(visitors) AS visitors FROM hourly GROUP BY 1",
        );
        let by_day = "(SELECT time_bucket('1 day', ts), hyperbit_agg(visitor) FROM plain GROUP BY 1) AS days";
        assert_as_on_plain(client, "SELECT * FROM #", "daily", by_day);
        for table in ["hits", "plain"] {
            client.run(&format!(
                "INSERT INTO {table} SELECT timestamptz '2026-01-01' + i * interval '5 min', 0, 30000 + i FROM generate_series(1, 7000) AS i"
            ));
        }
        for view in ["hourly", "daily"] {
            client.run(&format!("CALL refresh_continuous_aggregate('{view}', NULL, NULL)"));
        }
        assert_as_on_plain(client, "SELECT * FROM #", "daily", by_day);
    }
}

#[test]
#[ignore = "needs TimescaleDB"]
fn the_docs_examples_run() {
    let server = empty_server(ORDERS[0]);
    let page = hyperbit_tests::repository().join("docs/timescale.md");
    assert_eq!(differences(&server, "page", &page), Vec::<String>::new());
}

#[test]
#[ignore = "needs TimescaleDB"]
fn a_hypertable_and_its_chunks_get_no_roll_up() {
    let server = server(ORDERS[0]);
    let client = &mut server.client();
    let chunk = client.lines("SELECT max(chunk::text) FROM show_chunks('hits') AS chunk");
    for table in ["hits", &chunk] {
        assert!(refusal_of(client, table).contains("continuous aggregate"));
    }
}
