//! The node below grouping sets, joins and `UNION ALL`.

use hyperbit_tests::Sql;
use postgres::Client;

use super::{answer, assert_same, server};

/// Some sales have no shop, and some a shop that is unknown. One shop is in two regions, and one in none.
const SALES: &str = "
    CREATE TABLE sales AS
    SELECT i AS id, timestamptz '2026-01-01 00:00Z' + i * interval '1 min' AS ts, nullif(i % 23, 22) AS shop,
           nullif(i % 4, 3) AS till, i * 7919 % 5003 AS buyer, i % 10 AS items
    FROM generate_series(1, 20000) AS i;
    CREATE TABLE shops AS SELECT i AS id, nullif(i % 4, 0) AS region FROM generate_series(1, 20) AS i
    UNION ALL VALUES (3, 9), (99, 1);
    CREATE TABLE regions AS SELECT i AS id, 'region ' || i AS name FROM generate_series(1, 3) AS i;
    CREATE TABLE days AS SELECT date '2026-01-01' + i AS day, i / 7 AS week FROM generate_series(0, 9) AS i;
    ANALYZE";

const COUNTS: &str =
    "hyperbit_agg(buyer), hll_agg(buyer, 9) FILTER (WHERE till = 1), count(*), avg(items), max(ts)";

fn in_one_process_and_in_two(client: &mut Client, query: &str) {
    for workers in [0, 1] {
        client.run(&format!("SET max_parallel_workers_per_gather = {workers}"));
        assert_same(client, query);
    }
}

#[test]
fn grouping_sets_unite_the_finest_groups() {
    let server = server();
    let client = &mut server.client();
    client.run(SALES);
    for sets in ["ROLLUP (shop, till)", "CUBE (till, shop)", "GROUPING SETS (shop, till, (), ())"] {
        for condition in ["true", "id + 0 < 0"] {
            let outputs = format!("shop, till, GROUPING(shop, till), {COUNTS}");
            let query = format!("SELECT {outputs} FROM sales WHERE {condition} GROUP BY {sets}");
            in_one_process_and_in_two(client, &query);
        }
    }
    assert_same(
        client,
        "SELECT day, n, rank() OVER (ORDER BY n, day) FROM (
             SELECT ts::date AS day, approx_count_distinct(buyer) AS n FROM sales
             GROUP BY ROLLUP (1, till) HAVING GROUPING(till) = 1 ORDER BY 2 DESC, 1 LIMIT 5) AS best",
    );
    // The sets are scanned again for each region.
    assert_same(
        client,
        "SELECT id, (SELECT sum(n) FROM (SELECT approx_count_distinct(buyer) AS n FROM sales
                                         WHERE shop <> regions.id GROUP BY CUBE (till, items)) AS counts)
         FROM regions",
    );
}

#[test]
fn a_table_is_aggregated_before_its_joins() {
    let server = server();
    let client = &mut server.client();
    client.run(SALES);
    for (keys, tables) in [
        ("region", "JOIN shops AS s ON s.id = shop"),
        ("region, till", "LEFT JOIN shops AS s ON s.id = shop AND till > 0"),
        (
            "name, date_trunc('week', ts)",
            "JOIN shops AS s ON s.id = shop JOIN regions AS r ON r.id = region",
        ),
        ("week, region", "JOIN days ON day = ts::date LEFT JOIN shops AS s ON s.id = shop"),
        ("till", "WHERE shop IN (SELECT id FROM shops WHERE region > 1)"),
        ("till", "WHERE NOT EXISTS (SELECT FROM shops AS s WHERE s.id = shop)"),
    ] {
        for groups in [keys, &format!("ROLLUP ({keys})")] {
            let query = format!("SELECT {keys}, {COUNTS} FROM sales {tables} GROUP BY {groups}");
            in_one_process_and_in_two(client, &query);
        }
    }
    assert_same(
        client,
        &format!("SELECT {COUNTS} FROM sales JOIN shops AS s ON s.id = shop + 100"),
    );
}

#[test]
fn rows_that_a_join_drops_raise_no_error() {
    let server = server();
    let client = &mut server.client();
    client.run(SALES);
    let join = "FROM sales JOIN shops AS s ON s.id = shop";
    // There is no shop 0.
    assert_same(client, &format!("SELECT 100 / shop, hyperbit_agg(buyer) {join} GROUP BY 1"));
    for count in ["hyperbit_agg(buyer / shop)", "hyperbit_agg(buyer) FILTER (WHERE 9 / shop > 1)"] {
        let query = format!("SELECT region, {count} {join} GROUP BY 1");
        assert_eq!(answer(client, &query).map(|rows| rows.len()), Ok(5), "{query}");
    }
    client.run("UPDATE sales SET ts = '294276-12-31 23:00Z' WHERE shop = 0 AND id < 100");
    let query =
        format!("SELECT (ts + interval '2 hours')::date, hyperbit_agg(buyer) {join} GROUP BY 1");
    assert_eq!(answer(client, &query).map(|rows| rows.len()), Ok(14));
    // Look-ups never come to the rows on which this condition fails.
    client.run("CREATE INDEX ON sales (shop); DELETE FROM shops WHERE id > 8; ANALYZE; SET random_page_cost = 1");
    let query =
        format!("SELECT region, hyperbit_agg(buyer) {join} WHERE 100 / shop > 0 GROUP BY 1");
    let found = answer(client, &query);
    client.run("SET hyperbit.enable_scan = off");
    assert!(found.is_ok() && found == answer(client, &query), "{found:.200?}");
}

#[test]
fn rows_that_postgresql_never_looks_up_raise_no_error() {
    let server = hyperbit_tests::Server::new(&["max_parallel_workers_per_gather = 0"]);
    let client = &mut server.client();
    client.run(
        "CREATE TABLE fact AS SELECT i AS v, 1 + i % 20 AS k, 1 + i % 20 AS j FROM generate_series(1, 100000) AS i;
         CREATE TABLE dim (id integer PRIMARY KEY, code text, w integer, name text);
         INSERT INTO dim SELECT i, CASE WHEN i <= 20 THEN i::text ELSE 'n/a' END, (i <= 45000)::integer, 'n' || i % 3
         FROM generate_series(1, 90000) AS i;
         CREATE FUNCTION has_weight(integer) RETURNS boolean IMMUTABLE LANGUAGE plpgsql COST 0.1
         AS 'BEGIN RETURN 1 / $1 > 0; END';
         CREATE TABLE spread AS SELECT i AS v, i % 20 AS k FROM generate_series(1, 200000) AS i;
         CREATE INDEX ON spread (k);
         ANALYZE; LOAD 'hyperbit'",
    );
    let count = "SELECT name, approx_count_distinct(v) FROM fact";
    assert_same(client, &format!("{count} JOIN dim ON id = k AND name LIKE 'n%' GROUP BY 1"));
    assert_same(
        client,
        "SELECT approx_count_distinct(name) FROM dim WHERE 1 / w > 0 AND id <= 38000",
    );
    for query in [
        format!("{count} JOIN dim ON id = k AND code::integer = j GROUP BY 1"),
        format!("{count} JOIN dim ON id = k AND 1 / w > 0 GROUP BY 1"),
        format!(
            "{count} LEFT JOIN (SELECT id, coalesce(100 / w, 0) AS name FROM dim) AS d ON id = k GROUP BY 1"
        ),
        "SELECT approx_count_distinct(name) FROM dim WHERE has_weight(w) AND id <= 38000".into(),
        "SELECT approx_count_distinct(v) FROM spread WHERE (100 / k > 1 AND k = 1) OR (100 / k > 2 AND k = 2)".into(),
        "SELECT approx_count_distinct(v) FROM fact JOIN (SELECT v AS j FROM spread WHERE v % 2 = 0 AND v % 4 = 1) AS none USING (j)
         WHERE 1 / (90000 - v) >= 0".into(),
    ] {
        let [plain, fused] = ["off", "on"].map(|setting| {
            client.run(&format!("SET hyperbit.enable_scan = {setting}"));
            answer(client, &query)
        });
        assert!(plain.is_ok() && fused == plain, "{query}: {plain:?} {fused:?}");
    }
}

#[test]
fn groups_that_an_outer_query_never_reads_raise_no_error() {
    let server = hyperbit_tests::Server::new(&[
        "max_parallel_workers_per_gather = 0",
        "random_page_cost = 1",
        "cpu_index_tuple_cost = 0",
    ]);
    let client = &mut server.client();
    client.run(
        "CREATE TABLE visits AS SELECT i / 1000 AS day, i AS v, 0 AS other FROM generate_series(1, 200000) AS i;
         CREATE INDEX ON visits (day, v)",
    );
    client.run("VACUUM ANALYZE visits");
    let first_day: i32 = client.value(
        "WITH days AS MATERIALIZED (SELECT day, approx_count_distinct(v / (150 - day)) FROM visits GROUP BY 1 ORDER BY 1)
         SELECT day FROM days LIMIT 1",
    );
    assert_eq!(first_day, 0);
}

#[test]
fn a_subquery_that_no_row_of_grouping_sets_needs_is_not_run() {
    let server = server();
    let client = &mut server.client();
    client.run(SALES);
    let filter = "FILTER (WHERE items < 10 OR shop = (SELECT id FROM shops))";
    let query =
        format!("SELECT till, hyperbit_agg(buyer) {filter} FROM sales GROUP BY ROLLUP (till)");
    client.run("SET max_parallel_workers_per_gather = 0");
    let serial = assert_same(client, &query);
    client.run("SET max_parallel_workers_per_gather = 1");
    assert_eq!(answer(client, &query), Ok(serial));
}

#[test]
fn a_side_that_postgresql_hashes_too_may_be_anything() {
    let server = hyperbit_tests::Server::new(&["max_parallel_workers_per_gather = 0"]);
    let client = &mut server.client();
    client.run(SALES);
    for shops in [
        "(SELECT * FROM shops WHERE (100 / id)::text ~ '^[1-5]')",
        "(SELECT id, max(region) AS region FROM shops GROUP BY 1)",
        "(SELECT i AS id, i % 3 AS region FROM generate_series(1, 15) AS i)",
    ] {
        let from = format!("sales JOIN {shops} AS s ON s.id = shop");
        assert_same(client, &format!("SELECT region, hyperbit_agg(buyer) FROM {from} GROUP BY 1"));
    }
}

#[test]
fn a_table_is_not_aggregated_early_into_nearly_as_many_groups() {
    let server = hyperbit_tests::Server::new(&["max_parallel_workers_per_gather = 0"]);
    let client = &mut server.client();
    client.run(SALES);
    let is_early = |client: &mut Client, key: &str| {
        let query = format!(
            "SELECT {key}, hyperbit_agg(buyer) FROM sales JOIN shops AS s ON s.id = shop GROUP BY 1"
        );
        client.lines(&format!("EXPLAIN {query}")).contains("HyperbitScan")
    };
    assert!(is_early(client, "region"));
    assert!(!is_early(client, "region + sales.id % 2"));
}

#[test]
fn each_branch_of_a_union_has_a_node() {
    let server = server();
    let client = &mut server.client();
    client.run(SALES);
    let union = "(SELECT 'now' AS era, ts, till, buyer, items FROM sales
                  UNION ALL SELECT 'then', ts - interval '1 year', NULL, buyer + 1, 1 FROM sales) AS both_years";
    in_one_process_and_in_two(
        client,
        &format!("SELECT era, ts::date, {COUNTS} FROM {union} GROUP BY 1, 2"),
    );
}
