//! A distinct count becomes a plain one only if the query's snapshot can see no duplicate.

use hyperbit_tests::{Server, Sql};
use postgres::Client;

const ROWS: &str =
    "SELECT i AS n, i % 10 AS x, NULL::integer AS y FROM generate_series(1, 1000) AS i";

fn server() -> Server {
    Server::new(&[
        "shared_preload_libraries = hyperbit",
        "hyperbit.approximate_count_distinct = on",
        "autovacuum = off",
    ])
}

fn is_plain(client: &mut Client, query: &str) -> bool {
    !client.lines(&format!("EXPLAIN (VERBOSE) {query}")).to_lowercase().contains("distinct")
}

#[test]
fn a_constraint_that_is_newer_than_the_snapshot_proves_nothing() {
    let server = server();
    let (reader, writer) = (&mut server.client(), &mut server.client());
    let count = "SELECT count(DISTINCT x) FROM t";
    for (setup, change, query) in [
        ("", "DELETE FROM t WHERE n > 10; CREATE UNIQUE INDEX ON t (x)", count),
        ("", "UPDATE t SET x = n; CREATE UNIQUE INDEX ON t (x)", count),
        (
            "CREATE UNIQUE INDEX ON t (x, y)",
            "UPDATE t SET y = n; ALTER TABLE t ALTER y SET NOT NULL",
            "SELECT count(DISTINCT x) FROM t GROUP BY y",
        ),
        (
            "CREATE TABLE p (LIKE t, UNIQUE (x)) PARTITION BY HASH (x)",
            "DELETE FROM t WHERE n > 10; ALTER TABLE p ATTACH PARTITION t FOR VALUES WITH (MODULUS 1, REMAINDER 0)",
            "SELECT count(DISTINCT x) FROM p",
        ),
    ] {
        writer.run(&format!(
            "DROP TABLE IF EXISTS t, p; CREATE TABLE t WITH (fillfactor = 40) AS {ROWS}; {setup}"
        ));
        reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
        writer.run(change);
        assert_eq!(reader.value::<i64>(query), 10, "{change}");
        reader.run("COMMIT");
        assert!(is_plain(reader, query), "{change}");
    }
}

#[test]
fn a_transaction_that_keeps_its_snapshot_and_writes_can_see_a_key_twice() {
    let server = server();
    let (writer, other) = (&mut server.client(), &mut server.client());
    let fill = "INSERT INTO t SELECT generate_series(1, 1000)";
    writer.run(&format!("CREATE TABLE t (id integer PRIMARY KEY); {fill}"));
    writer.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
    other.run("DELETE FROM t");
    writer.run(fill);
    assert_eq!(writer.value::<i64>("SELECT count(*) FROM t"), 2000);
    assert_eq!(writer.value::<i64>("SELECT count(DISTINCT id) FROM t"), 1000);
}

#[test]
fn a_cached_plain_count_does_not_serve_an_imported_snapshot() {
    let server = server();
    let (reader, exporter) = (&mut server.client(), &mut server.client());
    reader.run(&format!("CREATE TABLE t AS {ROWS}"));
    exporter.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    let snapshot: String = exporter.value("SELECT pg_export_snapshot()");
    reader.run("DELETE FROM t WHERE n > 10; CREATE UNIQUE INDEX ON t (x)");
    reader.run("PREPARE q AS SELECT count(DISTINCT x) FROM t");
    assert!(is_plain(reader, "SELECT count(DISTINCT x) FROM t"));
    assert_eq!(reader.value::<i64>("EXECUTE q"), 10);
    reader.run(&format!(
        "BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{snapshot}'"
    ));
    assert_eq!(reader.value::<i64>("EXECUTE q"), 10);
}

#[test]
fn rows_that_are_repeated_or_compared_in_another_way_are_not_unique() {
    let server = server();
    let client = &mut server.client();
    client.run(
        "CREATE TABLE t (id integer PRIMARY KEY, g integer NOT NULL, h integer, tags text[], UNIQUE (g, h));
         INSERT INTO t SELECT i, i % 2, i / 2, '{a,b,a}' FROM generate_series(0, 99) AS i;
         CREATE FUNCTION half_cmp(integer, integer) RETURNS integer IMMUTABLE RETURN btint4cmp($1 / 2, $2 / 2);
         CREATE FUNCTION half_lt(integer, integer) RETURNS boolean IMMUTABLE RETURN $1 / 2 < $2 / 2;
         CREATE FUNCTION half_eq(integer, integer) RETURNS boolean IMMUTABLE RETURN $1 / 2 = $2 / 2;
         CREATE OPERATOR <<< (LEFTARG = integer, RIGHTARG = integer, FUNCTION = half_lt);
         CREATE OPERATOR === (LEFTARG = integer, RIGHTARG = integer, FUNCTION = half_eq);
         CREATE OPERATOR CLASS half_ops FOR TYPE integer USING btree AS
             OPERATOR 1 <<<, OPERATOR 3 ===, FUNCTION 1 half_cmp(integer, integer)",
    );
    for (query, expected) in [
        (
            "SELECT count(DISTINCT id) FROM t GROUP BY unnest(tags) ORDER BY unnest(tags) LIMIT 1",
            100,
        ),
        (
            "SELECT count(*) - count(DISTINCT id) FROM t GROUP BY unnest(tags) ORDER BY 1 DESC LIMIT 1",
            100,
        ),
        ("SELECT count(DISTINCT id ORDER BY id USING <<<) FROM t", 50),
        ("SELECT count(DISTINCT h) FROM t GROUP BY g ORDER BY g USING <<<", 50),
    ] {
        assert_eq!(client.value::<i64>(query), expected, "{query}");
    }
}
