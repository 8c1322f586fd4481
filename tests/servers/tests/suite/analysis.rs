//! `hyperbit_analyze` among other sessions: locks, snapshots, progress and cancellation.

use std::thread::scope;

use hyperbit_tests::{Server, Sql, wait_until};
use postgres::Client;
use postgres::error::SqlState;

use crate::{FIXTURE, JOIN};

/// A table whose read stops halfway for as long as anyone holds advisory lock 1.
pub const GATED: &str = "
    CREATE FUNCTION gate(x integer) RETURNS integer LANGUAGE plpgsql IMMUTABLE AS $$
    BEGIN
        IF x = 5000 THEN PERFORM pg_advisory_xact_lock_shared(1); END IF;
        RETURN x;
    END
    $$;
    CREATE TABLE t (x integer) WITH (autovacuum_enabled = off);
    INSERT INTO t SELECT generate_series(1, 10000);
    CREATE STATISTICS gated ON (gate(x)) FROM t;";

fn wait_for_waiters(client: &mut Client, kind: &str) {
    let waiting =
        format!("SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted AND locktype = '{kind}')");
    wait_until("someone waits for a lock", || client.value(&waiting));
}

const BUILD: &str = "CREATE INDEX CONCURRENTLY built ON t (x)";
const IS_BUILT: &str = "SELECT indisvalid FROM pg_index WHERE indexrelid = 'built'::regclass";

#[test]
fn it_shows_its_progress_blocks_no_writes_and_can_be_cancelled() {
    let server = Server::new(&["lock_timeout = 60s"]);
    let (analyst, other) = (&mut server.client(), &mut server.client());
    other.run(&format!("{GATED} SELECT pg_advisory_lock(1)"));
    scope(|threads| {
        let analysis = threads.spawn(|| analyst.batch_execute("SELECT hyperbit_analyze('t')"));
        wait_for_waiters(other, "advisory");
        let progress =
            "SELECT concat_ws(' ', relid::regclass, sample_blks_scanned, sample_blks_total)
                        FROM pg_stat_progress_analyze WHERE relid = 't'::regclass";
        assert_eq!(other.lines(progress), "t 23 45");
        other.run("INSERT INTO t VALUES (0); UPDATE t SET x = -1 WHERE x = 0; TABLE t");
        other.run("SELECT pg_cancel_backend(pid) FROM pg_locks WHERE NOT granted");
        assert_eq!(analysis.join().unwrap().unwrap_err().code(), Some(&SqlState::QUERY_CANCELED));
        assert_eq!(other.lines(progress), "");
    });
    assert_eq!(other.value::<i64>("SELECT count(*) FROM hyperbit_stats"), 0);
}

#[test]
fn an_index_build_that_starts_during_the_read_waits_its_turn() {
    let server = Server::new(&["deadlock_timeout = 50ms"]);
    let (analyst, builder, other) =
        (&mut server.client(), &mut server.client(), &mut server.client());
    other.run(&format!("{GATED} SELECT pg_advisory_lock(1)"));
    scope(|threads| {
        threads.spawn(|| analyst.run("SELECT hyperbit_analyze('t')"));
        wait_for_waiters(other, "advisory");
        threads.spawn(|| builder.run(BUILD));
        wait_for_waiters(other, "relation");
        other.run("SELECT pg_advisory_unlock(1)");
    });
    assert!(other.value::<bool>(IS_BUILT));
    assert_eq!(other.value::<i64>("SELECT n_distinct FROM hyperbit_stats"), 10_000);
}

/// The build comes to wait for the snapshot of the call, which waits for the build's lock.
#[test]
fn a_deadlock_with_an_index_build_under_way_is_our_loss() {
    let server = Server::new(&["deadlock_timeout = 1500ms", "log_lock_waits = on"]);
    let (analyst, builder, other) =
        (&mut server.client(), &mut server.client(), &mut server.client());
    let writer = &mut server.client();
    other.run(GATED);
    writer.run("BEGIN; INSERT INTO t VALUES (0)");
    scope(|threads| {
        threads.spawn(|| builder.run(BUILD));
        wait_for_waiters(other, "virtualxid");
        let analysis = threads.spawn(|| analyst.batch_execute("SELECT hyperbit_analyze('t')"));
        wait_until("PostgreSQL's own check has come and gone", || {
            server.log().matches("still waiting for ShareUpdateExclusiveLock").count() > 3
        });
        writer.run("COMMIT");
        let error = analysis.join().unwrap().unwrap_err();
        assert_eq!(error.code(), Some(&SqlState::T_R_DEADLOCK_DETECTED));
    });
    assert!(other.value::<bool>(IS_BUILT));
}

#[test]
fn it_reads_the_latest_rows_at_any_isolation_level() {
    for level in ["REPEATABLE READ", "SERIALIZABLE"] {
        let server = Server::new(&[]);
        let (analyst, other) = (&mut server.client(), &mut server.client());
        other.run(FIXTURE);
        analyst.run(&format!("BEGIN ISOLATION LEVEL {level}; SELECT 1"));
        other.run("UPDATE b SET key = key - 9900; SELECT pg_stat_force_next_flush()");
        other.run("SELECT 1");
        analyst.run("SELECT hyperbit_analyze('b'); COMMIT");
        assert_eq!(analyst.estimated_rows(JOIN), 10_000.0);
        assert_eq!(
            analyst.value::<i64>("SELECT hyperbit_join_rows('a', 'key', 'b', 'key')"),
            10_000
        );
    }
}

#[test]
fn another_sessions_temporary_table_is_passed_over() {
    let server = Server::new(&[]);
    let (analyst, other) = (&mut server.client(), &mut server.client());
    other.run("CREATE TEMP TABLE own AS SELECT 1 AS x; SELECT hyperbit_analyze('own')");
    let measured = "SELECT count(*) FROM pg_class, hyperbit_analyze(oid) WHERE relname = 'own'";
    assert_eq!((other.value::<i64>(measured), analyst.value::<i64>(measured)), (1, 0));
    analyst.run("CALL hyperbit_refresh()");
}

#[test]
fn counts_of_expressions_outlast_autovacuum() {
    let server = Server::new(&[
        "shared_preload_libraries = hyperbit",
        "autovacuum_naptime = 1",
        "default_statistics_target = 1",
    ]);
    let client = &mut server.client();
    client.run(
        "CREATE TABLE t WITH (autovacuum_enabled = off) AS SELECT i % 2 * i AS x FROM generate_series(1, 20000) AS i;
         CREATE INDEX ON t ((-x));
         SELECT hyperbit_analyze('t');
         INSERT INTO t SELECT 0 FROM generate_series(1, 100);
         ALTER TABLE t SET (autovacuum_enabled = on, autovacuum_analyze_scale_factor = 0)",
    );
    let version = "SELECT xmin::text FROM pg_statistic WHERE starelid = 't'::regclass";
    let measured = client.lines(version);
    client.run("SELECT pg_stat_force_next_flush()");
    wait_until("autovacuum has analysed the table", || client.lines(version) != measured);
    let groups = client.estimated_rows("SELECT DISTINCT -x FROM t");
    assert!((9900.0..10_200.0).contains(&groups), "{groups}");
}
