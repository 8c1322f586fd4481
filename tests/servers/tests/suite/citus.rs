//! A real Citus cluster, against a local copy of its tables. `make test-citus` runs these.

use hyperbit_tests::{Citus, Sql, output, repository};
use postgres::Client;
use postgres::error::SqlState;

use crate::docs::{blocks, trimmed};

/// Each table is in the schema `spread`, on the cluster, and in `whole`, on the coordinator alone.
/// Only site 0 has `rare` rows, so most shards have none.
const TABLES: &str = "
    SET citus.shard_count = 6;
    CREATE EXTENSION citext;
    CREATE EXTENSION IF NOT EXISTS citus_columnar;
    CREATE TYPE mood AS ENUM ('sad', 'ok', 'happy');
    CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
    CREATE SCHEMA whole;
    CREATE SCHEMA spread;
    CREATE TABLE whole.hits AS
    SELECT i % 20 AS site, i % 3 AS day, nullif(i % 7001, 0) AS v, i % 1000 = 0 AS rare, 9 + i % 3 AS p,
           (CASE i % 2 WHEN 0 THEN 'user' ELSE 'USER' END || i % 3001)::citext AS name,
           ('User ' || i % 11)::varchar COLLATE blind AS folded,
           (enum_range(NULL::mood))[i % 3 + 1] AS mood
    FROM generate_series(1, 30000) AS i;
    CREATE TABLE whole.daily AS
    SELECT site, day, hyperbit_agg(v, 10 + site % 2) AS s, sketch_empty('hll', 14) AS nobody FROM whole.hits GROUP BY 1, 2;
    CREATE TABLE whole.days AS SELECT day, day < 2 AS is_open FROM generate_series(0, 2) AS day;
    CREATE TABLE spread.hits AS TABLE whole.hits;
    CREATE TABLE spread.daily AS TABLE whole.daily;
    CREATE TABLE spread.days AS TABLE whole.days;
    CREATE TABLE whole.columns USING columnar AS TABLE whole.hits;
    CREATE TABLE spread.columns USING columnar AS TABLE whole.hits;
    SELECT create_distributed_table(t, 'site') FROM unnest('{spread.hits,spread.daily,spread.columns}'::regclass[]) AS t;
    SELECT create_reference_table('spread.days');
    CREATE VIEW whole.by_day AS SELECT day, hll_agg(v) AS s FROM whole.hits GROUP BY day;
    CREATE VIEW spread.by_day AS SELECT day, hll_agg(v) AS s FROM spread.hits GROUP BY day";

fn cluster() -> (Citus, Client) {
    let citus = Citus::new(&[]);
    let mut client = citus.coordinator.client();
    for statement in TABLES.split(";\n") {
        client.run(statement);
    }
    client.run("SET search_path = spread, public");
    (citus, client)
}

/// The rows that the last of some statements gives, sorted, with the tables of one schema.
#[track_caller]
fn rows(client: &mut Client, schema: &str, sql: &str) -> Vec<String> {
    client.run(&format!("BEGIN; SET LOCAL search_path = {schema}, public"));
    let mut rows = Vec::new();
    for message in client.simple_query(sql).unwrap_or_else(|error| panic!("{sql}: {error:?}")) {
        if let postgres::SimpleQueryMessage::Row(row) = message {
            rows.push(format!("{:?}", (0..row.len()).map(|i| row.get(i)).collect::<Vec<_>>()));
        }
    }
    client.run("ROLLBACK");
    rows.sort();
    rows
}

#[track_caller]
fn assert_same(client: &mut Client, sql: &str) {
    let expected = rows(client, "whole", sql);
    assert!(!expected.is_empty(), "{sql}");
    assert!(rows(client, "spread", sql) == expected, "{sql}");
}

/// Checks that the shards aggregate, and that they don't build a sketch of each row to do so.
#[track_caller]
fn assert_split(client: &mut Client, query: &str) {
    let plan = client.lines(&format!("EXPLAIN (VERBOSE, ANALYZE) {query}"));
    let sent = plan.split_once("Query: ").unwrap_or_else(|| panic!("{plan}")).1;
    let (sent, shard_plan) = sent.split_once('\n').unwrap();
    assert!(sent.contains("bit_or("), "{plan}");
    assert!(shard_plan.contains("Aggregate") && !shard_plan.contains("split_row"), "{plan}");
}

#[test]
#[ignore = "needs Citus; `make test-citus` runs it"]
fn every_aggregate_that_can_merge_is_split_and_gives_one_server_s_bytes() {
    let (_citus, client) = &mut cluster();
    let calls = client.lines(
        "SELECT format('%s(%s)', proname, CASE oidvectortypes(proargtypes)
             WHEN 'anycompatible' THEN 'v' WHEN 'anycompatible, integer' THEN 'v, 14'
             WHEN 'anycompatible, double precision' THEN 'v, 0.005' ELSE 'sketch_add(NULL, v)' END)
         FROM pg_proc JOIN pg_aggregate ON aggfnoid = oid WHERE aggdeserialfn = 'sketch_agg_deserial'::regproc",
    );
    assert!(calls.lines().count() >= 9, "{calls}");
    for call in calls.lines() {
        for query in [
            "SELECT {} FROM hits",
            "SELECT {} FROM hits WHERE v < 0",
            "SELECT {} FILTER (WHERE rare), {} FILTER (WHERE v < 0), count(*) FROM hits",
            "SELECT day, {} FROM hits GROUP BY day",
            "SELECT site, {} FILTER (WHERE rare) FROM hits GROUP BY site",
            "SELECT {} FROM hits WHERE site = 3",
            "SELECT is_open, {} FROM hits JOIN days USING (day) GROUP BY 1",
            "SELECT day, {} FROM columns GROUP BY day",
        ] {
            let query = query.replace("{}", call);
            assert_split(client, &query);
            assert_same(client, &query);
        }
        // Citus asks no shard at all.
        assert_same(client, &format!("SELECT {call} FROM hits WHERE site = 1 AND site = 2"));
        assert_same(client, &format!("SELECT {call} FROM hits WHERE false"));
    }
}

#[test]
#[ignore = "needs Citus; `make test-citus` runs it"]
fn any_value_and_any_query_gives_one_server_s_bytes() {
    let (_citus, client) = &mut cluster();
    for query in [
        "SELECT hyperbit_agg(name), hll_agg(name::text), pghll_agg(name), datasketches_agg(name::text), hyperbit_agg(mood) FROM hits",
        "SELECT hyperbit_agg((name || '') COLLATE blind), hyperbit_agg(folded), hyperbit_agg(name::char(12)) FROM hits",
        "SELECT hyperbit_agg((v, mood)), hyperbit_agg(ARRAY[v / 7.0]), hyperbit_agg(to_jsonb(v)) FROM hits",
        "SELECT hyperbit_agg(DISTINCT v), hll_agg(v, 7::smallint ORDER BY day), hll_agg(v + 1, 2 + 3) FROM hits",
        "SELECT p, hyperbit_agg(v, p), hll_agg(v, p) FILTER (WHERE rare), hll_agg(v, p) FILTER (WHERE v < 0) FROM hits GROUP BY p",
        "SELECT day FROM hits GROUP BY day HAVING approx_count_distinct(v) FILTER (WHERE rare) > 9",
        "SELECT v % 5, approx_count_distinct(name) FROM hits GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 2",
        "SELECT day, sketch_union_agg(hyperbit_agg(v)) OVER (ORDER BY day) FROM hits GROUP BY day",
        "SELECT sketch_union_agg(s), sketch_union_agg(nobody) FILTER (WHERE site = 0) FROM daily",
        "SELECT hyperbit_agg(v), count(DISTINCT mood), avg(v) FROM hits",
        "SELECT sketch_union_agg(s) FROM by_day",
        "WITH c AS MATERIALIZED (SELECT site, hll_agg(v) AS s FROM hits GROUP BY 1) SELECT sketch_union_agg(s) FROM c",
    ] {
        assert_split(client, query);
        assert_same(client, query);
    }
    // Here rows must travel, or there are no shards to split between.
    for query in [
        "SELECT hyperbit_agg(v, 14), percentile_disc(0.5) WITHIN GROUP (ORDER BY v) FROM hits",
        "SELECT hyperbit_agg(v), sum(DISTINCT v) FROM hits",
        "SELECT hyperbit_agg(folded COLLATE \"default\") FROM hits",
        "SELECT hyperbit_agg(v) FROM (SELECT v FROM hits ORDER BY v LIMIT 5000) AS first",
        "SELECT hyperbit_agg(hits), pghll_agg(DISTINCT v) FROM hits",
        "SELECT hyperbit_agg(1), hll_agg(NULL, 9), hll_agg(v, (SELECT max(day) + 5 FROM days)) FROM hits",
        "SELECT hyperbit_agg(day) FROM days",
        "SELECT hyperbit_agg(v) FROM columns UNION ALL SELECT hyperbit_agg(v) FROM whole.hits",
    ] {
        assert_same(client, query);
    }
    for writes in [
        "INSERT INTO daily SELECT site, 9, hll_agg(v, 8) FROM hits GROUP BY site",
        "INSERT INTO daily SELECT 0, day, hyperbit_agg(name) FROM hits GROUP BY day",
        "INSERT INTO daily SELECT day, 9, sketch_union_agg(s) FROM daily GROUP BY day",
        "INSERT INTO daily SELECT 1, 9, hyperbit_agg(v) FROM whole.hits",
        "UPDATE daily SET s = (SELECT hll_agg(v) FILTER (WHERE now() IS NOT NULL) FROM hits WHERE site = 2) WHERE site = 2",
        "UPDATE daily SET s = s || (SELECT hyperbit_agg(name) FROM hits)",
        "CREATE TEMPORARY TABLE daily AS SELECT day, hll_agg(v) FROM hits GROUP BY day",
    ] {
        assert_same(client, &format!("{writes}; TABLE daily"));
    }
    // From its sixth run, a prepared statement may get a generic plan.
    for (i, condition) in ["v > $2", "site = $2", "site = $2 AND v < 0"].iter().enumerate() {
        client.run(&format!(
            "PREPARE q{i} (smallint, integer) AS SELECT hll_agg(v, $1) FROM hits WHERE {condition}"
        ));
        let runs: String = (4..14).map(|p| format!("EXECUTE q{i} ({p}, {});", p * p)).collect();
        let expected =
            rows(client, "whole", &format!("SET plan_cache_mode = force_custom_plan; {runs}"));
        assert!(rows(client, "spread", &runs) == expected, "{condition}");
    }
}

#[test]
#[ignore = "needs Citus; `make test-citus` runs it"]
fn failures_are_errors_and_never_low_counts() {
    let (citus, client) = &mut cluster();
    let mut code = |sql: &str| client.batch_execute(sql).unwrap_err().code().unwrap().clone();
    for query in ["SELECT hll_agg(v, 10 + site % 2) FROM hits", "SELECT hll_agg(v, 99) FROM hits"] {
        assert_eq!(code(query), SqlState::INVALID_PARAMETER_VALUE, "{query}");
    }
    assert_eq!(code("SELECT hll_agg(to_json(v)) FROM hits"), SqlState::UNDEFINED_FUNCTION);

    // Citus drops these casts. It notices when it fetches the rows, but would not if they were hashed.
    for value in ["name::text COLLATE blind", "folded::bpchar"] {
        let query = format!("SELECT hyperbit_agg({value}) FROM hits");
        assert_eq!(code(&query), SqlState::DATATYPE_MISMATCH, "{query}");
    }

    for statement in [
        "CREATE ROLE analyst",
        "GRANT USAGE ON SCHEMA spread TO analyst",
        "GRANT SELECT ON hits TO analyst",
        "REVOKE EXECUTE ON FUNCTION approx_count_distinct(anycompatible) FROM PUBLIC",
        "ALTER ROLE analyst LOGIN",
    ] {
        client.run(statement);
    }
    client.run("SET ROLE analyst");
    assert_split(client, "SELECT hyperbit_agg(v) FROM hits");
    let refused = client.batch_execute("SELECT approx_count_distinct(v) FROM hits").unwrap_err();
    assert_eq!(refused.code(), Some(&SqlState::INSUFFICIENT_PRIVILEGE));
    client.run("RESET ROLE");

    // Citus would take this for the aggregate that unites the shards' sketches.
    client.run(
        "CREATE FUNCTION whole.first(anyelement, anyelement) RETURNS anyelement LANGUAGE sql STRICT AS 'SELECT $1';
         CREATE AGGREGATE whole.bit_or(anyelement) (SFUNC = whole.first, STYPE = anyelement)",
    );
    assert_same(client, "SELECT hyperbit_agg(v) FROM hits");
    client.run("DROP AGGREGATE whole.bit_or(anyelement)");

    citus.workers[1].stop("immediate");
    for client in [client, &mut citus.coordinator.client()] {
        let error = client.batch_execute("SELECT hyperbit_agg(v) FROM spread.hits").unwrap_err();
        assert!(error.code().unwrap().code().starts_with("08"), "{error:?}");
    }
}

#[test]
#[ignore = "needs Citus; `make test-citus` runs it"]
fn only_the_coordinator_makes_a_distinct_count_approximate() {
    let (citus, _) = cluster();
    // Citus passes this on to the workers, whose own setting must not change what is written.
    let setup = &mut citus.coordinator.client();
    setup.run("ALTER ROLE postgres SET session_preload_libraries = hyperbit");
    setup.run("ALTER ROLE postgres SET hyperbit.approximate_count_distinct = on");
    let client = &mut citus.coordinator.client();
    client.run("SET search_path = spread, public");

    let query = "SELECT count(DISTINCT v) FROM hits";
    assert_split(client, query);
    let approximate: i64 = client.value("SELECT approx_count_distinct(v) FROM whole.hits");
    assert_ne!(approximate, 7000);
    assert_eq!(client.value::<i64>(query), approximate);
    let by_site = "SELECT site, count(DISTINCT v) FROM hits GROUP BY site";
    assert_same(client, &format!("CREATE TEMPORARY TABLE kept AS {by_site}; TABLE kept"));
}

#[test]
#[ignore = "needs Citus; `make test-citus` runs it"]
fn the_manual_s_examples_print_what_they_show() {
    let citus = Citus::without_extensions(&[]);
    let page = std::fs::read_to_string(repository().join("docs/citus.md")).unwrap();
    let blocks = blocks(&page, "sql");
    assert!(blocks.len() > 1);
    for (i, (sql, shown)) in blocks.into_iter().enumerate() {
        let file = citus.coordinator.home().join("block.sql");
        std::fs::write(&file, sql).unwrap();
        let printed =
            output(citus.coordinator.psql("postgres").args(["-P", "footer=off", "-f"]).arg(file));
        assert!(shown.is_none_or(|shown| trimmed(shown) == trimmed(&printed)), "{sql}{printed}");
        // The first block creates the extensions, and the page leaves adding workers to the reader.
        if i == 0 {
            citus.add_workers();
        }
    }
}

#[test]
#[ignore = "needs Citus; `make test-citus` runs it"]
fn its_tables_get_no_roll_up() {
    let (_citus, client) = &mut cluster();
    for table in ["hits", "days"] {
        assert!(crate::rollups::refusal_of(client, table).contains("which Citus spreads"));
    }
}
