//! Time buckets, which the node evaluates for only a few of the rows.

use fastrand::Rng;
use hyperbit_tests::{Sql, generate};
use postgres::Client;

use super::{answer, assert_same, server};

/// Clocks change in each of these spans, in some zone: across midnight, by half an hour, by a whole day,
/// or by some seconds. Others have the end of a long month, 1970, and 1 BC. They come in order and then in none.
pub const TIMES: &str = "
    CREATE TABLE times AS SELECT i, start + i * interval '3 min 7.3 s' AS at
    FROM generate_series(0, 1100) AS i, unnest('{2010-03-13 00:00Z, 2010-11-06 00:00Z, 2011-12-29 00:00Z,
        2010-10-02 00:00Z, 1985-12-30 12:00Z, 1969-12-30 20:00Z, 1883-11-17 20:00Z, 0001-12-30 20:00Z BC
    }'::timestamptz[]) AS start ORDER BY start, i;
    INSERT INTO times SELECT i, unnest('{infinity, -infinity, NULL}'::timestamptz[]) FROM generate_series(1, 40) AS i;
    CREATE TABLE shuffled AS SELECT * FROM times ORDER BY md5(at::text || i);
    ALTER TABLE times ALTER at SET (n_distinct = 10); ALTER TABLE shuffled ALTER at SET (n_distinct = 10);
    ANALYZE";

fn grouped_by(key: &str, table: &str) -> String {
    format!("SELECT {key}, hyperbit_agg(i, 4), count(*) FROM {table} GROUP BY 1")
}

#[test]
fn buckets_are_right_where_clocks_change() {
    let server = server();
    let client = &mut server.client();
    client.run(TIMES);
    let rng = &mut Rng::with_seed(1);
    let rounds = std::env::var("SCAN_SEEDS").map_or(8, |seeds| seeds.parse().unwrap());
    for zone in generate::ZONES.iter().chain(&["Pacific/Apia", "America/Sao_Paulo"]) {
        client.run(&format!("SET timezone = '{zone}'"));
        for _ in 0..rounds * 4 {
            let table = if rng.bool() { "times" } else { "shuffled" };
            assert_same(client, &grouped_by(&generate::bucket_of(rng, "at"), table));
        }
    }
}

#[test]
fn buckets_are_right_at_the_ends_of_the_calendar() {
    let server = server();
    let client = &mut server.client();
    client.run(
        "CREATE TABLE ends AS SELECT i, at FROM generate_series(1, 1500) AS i,
         unnest(ARRAY[timestamptz '294276-12-31 23:59Z' - i * interval '1 min',
                      timestamptz '4714-11-26 00:00Z BC' + i * interval '1 min']) AS at;
         ALTER TABLE ends ALTER at SET (n_distinct = 10); ANALYZE ends; SET timezone = 'Pacific/Kiritimati'",
    );
    for key in ["at::date", "extract(hour FROM at)", "floor(extract(epoch FROM at) / 3600)"] {
        assert_same(client, &grouped_by(key, "ends"));
    }
    // None of these is evaluated for a row, and each would fail for some.
    for unreached in [
        "(at + interval '2 hours')::date",
        "(at + interval '300000 years')::date",
        "(at AT TIME ZONE 'No/Where')::date",
        "date_bin('1 month', at, '2000-01-01')",
        "date_trunc('dow', at)",
    ] {
        client.run("INSERT INTO ends SELECT i, now() + i * interval '1 min' FROM generate_series(1, 100) AS i");
        let key = format!("CASE WHEN at > '2999-01-01' AND at < '3000-01-01' THEN {unreached} END");
        assert_same(client, &grouped_by(&key, "ends"));
    }
}

#[test]
fn a_clock_that_the_query_does_not_name_can_change_too() {
    let server = server();
    let client = &mut server.client();
    client.run(
        "SET timezone = 'America/New_York';
         CREATE TABLE times AS SELECT i, start + i * 7919 % 20000 * interval '4 s' AS at
         FROM unnest('{2005-07-01, 2026-02-08}'::timestamptz[]) AS start, generate_series(1, 20000) AS i;
         ALTER TABLE times ALTER at SET (n_distinct = 10); ANALYZE times",
    );
    // The first takes Moscow's summer time. The second passes through the day on which ours begins.
    for key in [
        "date_trunc('day', at, 'MSK')",
        "date_bin('4 hours', at + interval '1 month 1 day', '2026-03-09 03:30-04')",
    ] {
        assert_same(client, &grouped_by(key, "times"));
    }
}

#[test]
fn buckets_are_right_where_clocks_change_twice_in_a_day() {
    let server = server();
    let client = &mut server.client();
    // The first rows are at the two ends of the day, where the offset is the same.
    client.run(
        "CREATE TABLE times AS
         SELECT i, timestamptz '2026-04-10 00:00Z' + CASE WHEN i < 1000 THEN i % 2 * 22 ELSE i % 23 END * interval '1 h' AS at
         FROM generate_series(1, 14400) AS i;
         ANALYZE times",
    );
    let zone = "'AAA0BBB,J100/3,J100/9'";
    let in_zone = format!("date_bin('1 day', at AT TIME ZONE {zone}, '2000-01-01 08:30')");
    assert_same(client, &grouped_by(&in_zone, "times"));
    client.run(&format!("SET timezone = {zone}"));
    assert_eq!(assert_same(client, &grouped_by("to_char(at, 'YYYY-MM-DD OF')", "times")).len(), 2);
}

#[test]
fn a_case_of_many_ranges_is_evaluated_plainly() {
    let server = server();
    let client = &mut server.client();
    client.run(
        "CREATE TABLE steps AS SELECT i FROM generate_series(1, 5000) AS i;
         ALTER TABLE steps ALTER i SET (n_distinct = 10); ANALYZE steps; SET track_functions = 'pl';
         CREATE FUNCTION counted(anyelement) RETURNS anyelement STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'",
    );
    for (ranges, expected) in [(10, 1..100), (800, 5000..5001)] {
        let arm = |i| format!("WHEN i BETWEEN {} AND {} THEN {} ", 6 * i, 6 * i + 5, i % 9);
        let arms: String = (0..ranges).map(arm).collect();
        let query = grouped_by(&format!("counted(CASE {arms} END)"), "steps");
        assert_same(client, &query);
        assert!(expected.contains(&calls(client, &query)), "{ranges}");
    }
}

/// How often a query calls a function that counts its calls.
fn calls(client: &mut Client, query: &str) -> i64 {
    client.run("BEGIN");
    let count = "SELECT coalesce(sum(calls), 0)::bigint FROM pg_stat_xact_user_functions";
    let before: i64 = client.value(count);
    client.run(query);
    let after: i64 = client.value(count);
    client.run("COMMIT");
    after - before
}

#[test]
fn a_bucket_is_evaluated_once_for_many_rows() {
    let server = server();
    let client = &mut server.client();
    client.run(
        "CREATE TABLE times AS SELECT i, 1700000000000 + i * 20000::bigint AS ms, to_timestamp(1700000000 + i * 20) AS at
         FROM generate_series(1, 30000) AS i;
         CREATE TABLE shuffled AS SELECT * FROM times ORDER BY md5(at::text);
         ANALYZE; SET track_functions = 'pl'; SET timezone = 'Asia/Kathmandu';
         CREATE FUNCTION counted(anyelement) RETURNS anyelement STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'",
    );
    for key in [
        "floor(extract(epoch FROM at) / 3600) * 3600",
        "extract(epoch FROM at)::bigint / 3600",
        "floor(extract(epoch FROM at - '2020-01-01') / 3600)",
        "date_trunc('week', at + interval '1 day') + interval '-1 day'",
        "(date_trunc('day', at::date) - extract(dow FROM at) * interval '1 day')::date",
        "date_trunc('day', at AT TIME ZONE 'Asia/Tokyo') AT TIME ZONE 'Asia/Tokyo'",
        "date_trunc('hour', at) + interval '30 minutes' * floor(extract(minute FROM at) / 30)",
        "date_trunc('year', at + interval '3 months')",
        "to_char(at, 'YYYY-MM-DD HH24')",
        "CASE WHEN extract(dow FROM at) IN (0, 6) THEN 'weekend' END",
        "ms - ms % 3600000",
        "floor(ms / 3600000) * 3600000",
        "date_trunc('day', to_timestamp(ms / 1000.0))",
        "date_trunc('day', timestamp 'epoch' + ms / 1000 * interval '1 second')",
    ] {
        for table in ["times", "shuffled"] {
            let query = grouped_by(&format!("counted({key})"), table);
            assert_same(client, &query);
            let calls = calls(client, &query);
            assert!((1..400).contains(&calls), "{calls} calls in {query}");
        }
    }
}

#[test]
fn a_bucket_fails_only_where_a_row_makes_it() {
    let server = server();
    let client = &mut server.client();
    client.run(
        "CREATE TABLE steps AS SELECT i FROM generate_series(1, 100000, 7) AS i;
         ALTER TABLE steps ALTER i SET (n_distinct = 10); ANALYZE steps",
    );
    // The cast would fail for the rows that the CASE keeps from it, and for those that WHERE drops.
    assert_same(client, &grouped_by("CASE WHEN i < 30000 THEN i::smallint / 1000 END", "steps"));
    assert_same(client, &grouped_by("i::smallint / 1000", "steps WHERE i < 32768"));
    assert_same(
        client,
        &grouped_by("100 / (i / 1000 - 50)", "steps WHERE i NOT BETWEEN 50000 AND 50999"),
    );
    for key in ["i::smallint / 1000", "100 / (i / 1000 - 50)"] {
        assert!(answer(client, &grouped_by(key, "steps")).is_err(), "{key}");
    }
}
