//! Tests that need servers of their own. `make test-servers` runs them.

mod analysis;
mod applications;
mod bounds;
mod budget;
mod bystanders;
mod citus;
mod concurrency;
mod costs;
mod dashboards;
mod datasketches;
mod docs;
mod dump;
mod errors;
mod examples;
mod gambles;
mod golden;
mod hooks;
mod keys;
mod memory;
mod overloads;
mod refresh;
mod released;
mod replication;
mod rollups;
mod samples;
mod scan;
mod shards;
mod timescale;
mod transfer;
mod upgrade;
mod warnings;

use hyperbit_tests::Sql;
use postgres::Client;

/// Sketches of every kind, and two tables whose measured keys overlap by 1 %. Table `a` has a
/// dropped column and swapped names, so neither the numbers nor the old names identify its columns.
const FIXTURE: &str = "
    CREATE TYPE mood AS ENUM ('sad', 'ok', 'happy');
    CREATE TABLE sketches (name text PRIMARY KEY, s sketch, typed sketch(hll, 10));
    INSERT INTO sketches
    SELECT concat(kind, p, '/', n), s, s
    FROM unnest('{10,18}'::integer[]) AS p, unnest('{0,5,100000}'::integer[]) AS n,
         LATERAL (SELECT hyperbit_agg(i, p), hll_agg(i, p), pghll_agg(i, p) FROM generate_series(1, n) AS i) AS b (x, y, z),
         LATERAL (VALUES ('hyperbit', x), ('hll', y), ('pghll', z)) AS kinds (kind, s);
    INSERT INTO sketches VALUES ('null', NULL), ('moods', sketch_add_all(NULL, enum_range(NULL::mood)));

    CREATE TABLE a (dropped integer, digit integer, key integer);
    CREATE TABLE b (key integer);
    INSERT INTO a SELECT 0, i, i % 10 FROM generate_series(1, 10000) AS i;
    INSERT INTO b SELECT 9900 + i FROM generate_series(1, 10000) AS i;
    ALTER TABLE b ALTER key SET (n_distinct = 77);
    SELECT FROM unnest('{a,b}'::regclass[]) AS t, hyperbit_analyze(t);
    ALTER TABLE a DROP dropped;
    ALTER TABLE a RENAME key TO swap;
    ALTER TABLE a RENAME digit TO key;
    ALTER TABLE a RENAME swap TO digit;";

const JOIN: &str = "SELECT FROM a JOIN b USING (key)";

/// Whether [`JOIN`] is estimated near its 100 rows. If not, it must be at PostgreSQL's 10,000.
fn knows_the_overlap(client: &mut Client) -> bool {
    let estimate = client.estimated_rows(JOIN);
    assert!((100.0..105.0).contains(&estimate) || estimate == 10_000.0, "{estimate}");
    estimate < 10_000.0
}

/// Every stored sketch, with what it estimates.
fn stored_sketches(client: &mut Client) -> String {
    client.lines("SELECT concat_ws(' ', name, md5(s::bytea), cardinality(s), md5(typed::bytea)) FROM sketches ORDER BY name")
}

/// Every statistic kept for the planner.
fn statistics(client: &mut Client) -> String {
    client.lines(
        "SELECT concat_ws(' ', tablename, attname, n_distinct, analyzed_at, stale, md5(sketch::bytea))
         FROM hyperbit_stats ORDER BY 1",
    )
}

/// Checks that a copy of [`FIXTURE`] is whole, and works.
fn assert_same(original: &mut Client, copy: &mut Client) {
    assert_eq!(stored_sketches(copy), stored_sketches(original));
    assert_eq!(statistics(copy), statistics(original));
    assert_eq!(statistics(copy).lines().count(), 3);
    assert!(copy.value::<bool>(
        "SELECT s = sketch_add_all(NULL, enum_range(NULL::mood)) FROM sketches WHERE name = 'moods'"
    ));
    assert!(knows_the_overlap(copy));
}
