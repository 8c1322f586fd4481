//! Roll-ups, among other sessions and on other servers.

mod answers;
mod concurrency;
mod history;
mod locks;
mod released;
mod restores;
mod subscribers;

use hyperbit_tests::{Server, Sql, wait_until};
use postgres::GenericClient;

/// A partitioned table with some rows, in a time zone that no test's session has.
pub const TABLES: &str = "
    CREATE TABLE hits (shard integer, ts timestamptz, visitor integer) PARTITION BY LIST (shard);
    CREATE TABLE hits0 PARTITION OF hits FOR VALUES IN (0);
    CREATE TABLE hits1 PARTITION OF hits FOR VALUES IN (1);
    CREATE FUNCTION some_hits(shard integer, first integer, count integer) RETURNS SETOF hits LANGUAGE sql
    AS $$SELECT shard, timestamptz '2026-01-01 00:00Z' + i % 72 * interval '1 hour', i
         FROM generate_series(first, first + count - 1) AS i$$;
    INSERT INTO hits SELECT * FROM some_hits(0, 0, 5000) UNION ALL SELECT * FROM some_hits(1, 0, 50)";

pub const CREATE: &str = "
    SET timezone = 'Asia/Tokyo';
    SELECT hyperbit_create_rollup('daily', 'SELECT ts::date AS day, hyperbit_agg(visitor) AS seen, count(*) AS n,
                                                   sum(visitor) AS total, max(visitor) AS last FROM hits GROUP BY 1');
    RESET timezone";

/// A server with those tables and that roll-up.
fn server_with_rollup(settings: &[&str]) -> Server {
    let server = Server::new(settings);
    server.client().run(&format!("{TABLES}; {CREATE}"));
    server
}

fn wait_for_a_waiter(server: &Server) {
    let client = &mut server.client();
    wait_until("a command waits for its lock", || {
        client.value("SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted)")
    });
}

/// Returns the roll-up's problem, which it must have just if it is not maintained.
#[track_caller]
fn problem(client: &mut postgres::Client) -> Option<String> {
    let row = client.query_one("SELECT problem, is_maintained FROM hyperbit_rollups", &[]).unwrap();
    assert_eq!(row.get::<_, Option<String>>(0).is_none(), row.get::<_, bool>(1), "{row:?}");
    row.get(0)
}

/// Holds the view to its query, in one snapshot.
#[track_caller]
pub fn assert_current(client: &mut impl GenericClient) {
    let compare = "
        WITH query AS (
            SELECT (ts AT TIME ZONE 'Asia/Tokyo')::date, hyperbit_agg(visitor), count(*), sum(visitor), max(visitor)
            FROM hits GROUP BY 1
        )
        SELECT (SELECT count(*) FROM query), count(*)
        FROM ((TABLE query EXCEPT ALL TABLE daily) UNION ALL (TABLE daily EXCEPT ALL TABLE query)) AS d";
    // The table must really be read.
    client.batch_execute("SET hyperbit.enable_rollups = off").unwrap();
    let row = client.query_one(compare, &[]).unwrap();
    assert_eq!((row.get::<_, i64>(0), row.get::<_, i64>(1)), (4, 0));
}

/// Checks that a copy of the roll-up is right, and goes on being kept.
#[track_caller]
pub fn assert_working(client: &mut postgres::Client) {
    assert_current(client);
    client.run(
        "INSERT INTO hits SELECT * FROM some_hits(0, 1000000, 100);
         CREATE TABLE brought AS SELECT * FROM some_hits(-1, 2000000, 100);
         ALTER TABLE hits ATTACH PARTITION brought FOR VALUES IN (-1);
         CALL hyperbit_refresh()",
    );
    assert_current(client);
    assert!(client.value::<bool>("SELECT is_maintained AND parts = 4 FROM hyperbit_rollups"));
}

/// The hint with which a roll-up of a table is refused.
#[track_caller]
pub fn refusal_of(client: &mut postgres::Client, table: &str) -> String {
    let create =
        format!("SELECT hyperbit_create_rollup('refused', 'SELECT count(*) FROM {table}')");
    let error = client.batch_execute(&create).unwrap_err();
    assert_eq!(error.code(), Some(&postgres::error::SqlState::FEATURE_NOT_SUPPORTED));
    error.as_db_error().unwrap().hint().unwrap().into()
}
