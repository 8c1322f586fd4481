//! `hyperbit_refresh` among other sessions, and its background worker.

use hyperbit_tests::{Server, Sql, output, wait_until};
use postgres::Client;

use crate::FIXTURE;
use crate::analysis::GATED;

const STALE: &str = "SELECT DISTINCT tablename::text FROM hyperbit_stats WHERE stale ORDER BY 1";
const WORKER: [&str; 2] =
    ["shared_preload_libraries = hyperbit", "hyperbit.refresh_interval = 100ms"];

fn grow_and_wait(client: &mut Client) {
    let rows = "SELECT row_count FROM hyperbit_stats WHERE tablename = 'b'";
    let before: i64 = client.value(rows);
    client.run("INSERT INTO b TABLE b");
    wait_until("the worker has measured the table", || client.value::<i64>(rows) == 2 * before);
}

#[test]
fn a_locked_table_is_skipped() {
    let server = Server::new(&[]);
    let (client, other) = (&mut server.client(), &mut server.client());
    client.run(FIXTURE);
    for mode in ["ACCESS EXCLUSIVE", "SHARE UPDATE EXCLUSIVE"] {
        client.run("INSERT INTO a TABLE a; INSERT INTO b TABLE b");
        other.run(&format!("BEGIN; LOCK a IN {mode} MODE"));
        client.run("CALL hyperbit_refresh()");
        other.run("COMMIT");
        assert_eq!(client.lines(STALE), "a");
    }
}

#[test]
fn the_worker_survives_errors_and_restarts_and_idles_on_a_standby() {
    let server = Server::new(&WORKER);
    let client = &mut server.client();
    client.run(
        "CREATE TABLE failing AS SELECT 1 AS x;
         CREATE FUNCTION touchy(integer) RETURNS integer LANGUAGE sql IMMUTABLE RETURN $1;
         CREATE INDEX ON failing (touchy(x));
         SELECT hyperbit_analyze('failing');
         INSERT INTO failing SELECT generate_series(2, 1000);
         CREATE OR REPLACE FUNCTION touchy(integer) RETURNS integer LANGUAGE sql IMMUTABLE RETURN $1 / 0",
    );
    client.run(FIXTURE);
    client.run("CREATE DATABASE without_extension");
    grow_and_wait(client);
    assert!(server.log().contains("skipping \"failing\": division by zero"), "{}", server.log());

    let launchers = "FROM pg_stat_activity WHERE backend_type ~ '^hyperbit'";
    client.run(&format!("SELECT pg_terminate_backend(pid) {launchers}"));
    grow_and_wait(client);
    server.stop("immediate");
    server.start();
    grow_and_wait(&mut server.client());

    let standby = server.standby();
    grow_and_wait(&mut server.client());
    assert_eq!(standby.client().value::<i64>(&format!("SELECT count(*) {launchers}")), 0);
    assert!(!standby.log().contains("worker"), "{}", standby.log());
}

#[test]
fn a_busy_worker_makes_way_for_drop_database() {
    let server = Server::new(&WORKER);
    let client = &mut server.client();
    client.run(FIXTURE);
    client.run("CREATE DATABASE doomed");
    let doomed = &mut server.connect("doomed");
    doomed.run(&format!(
        "CREATE EXTENSION hyperbit; {GATED}
         SELECT hyperbit_analyze('t');
         INSERT INTO t TABLE t;
         CREATE OR REPLACE FUNCTION gate(x integer) RETURNS integer LANGUAGE plpgsql IMMUTABLE AS
         'BEGIN PERFORM pg_sleep(1000); END'"
    ));
    let sleeping = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep')";
    wait_until("the worker is busy", || client.value(sleeping));
    doomed.batch_execute("SELECT pg_terminate_backend(pg_backend_pid())").unwrap_err();
    client.run("DROP DATABASE doomed");
    grow_and_wait(client);
}

#[test]
fn there_is_no_worker_in_a_binary_upgrade() {
    let server = Server::new(&[WORKER[0], WORKER[1], "log_min_messages = debug1"]);
    server.stop("fast");
    let registered = || {
        server.log().matches("registering background worker \"hyperbit refresh launcher").count()
    };
    assert_eq!(registered(), 1);
    let options = format!("-b -c listen_addresses= -k {}", server.home().display());
    output(server.as_owner("pg_ctl").args(["start", "-w", "-l", "log", "-o", &options]));
    assert_eq!(registered(), 1);
}

#[test]
fn a_busy_worker_gives_way_to_ddl_and_goes_on_to_the_next_table() {
    let server = Server::new(&[WORKER[0], WORKER[1], "deadlock_timeout = 50ms"]);
    let client = &mut server.client();
    client.run(&format!("{GATED} SELECT hyperbit_analyze('t'); {FIXTURE}"));
    client.run(
        "INSERT INTO t TABLE t;
         CREATE OR REPLACE FUNCTION gate(x integer) RETURNS integer LANGUAGE plpgsql IMMUTABLE AS
         'BEGIN PERFORM pg_sleep(1000); END';
         SET lock_timeout = '60s'",
    );
    let sleeping = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep')";
    wait_until("the worker is busy", || client.value(sleeping));
    // This one waits for snapshots rather than for a lock.
    client.run("CREATE INDEX CONCURRENTLY ON a (key)");
    client.run("INSERT INTO b TABLE b");
    for statement in ["ALTER TABLE t ADD note text", "CREATE INDEX CONCURRENTLY ON t (x)"] {
        wait_until("the worker is busy", || client.value(sleeping));
        client.run(statement);
    }
    // No round gets past the first table but by being cancelled.
    wait_until("the worker is busy", || client.value(sleeping));
    assert_eq!(client.lines(STALE), "t");
    client.run("DROP EXTENSION hyperbit CASCADE");
}

/// Sampling runs no ANALYZE, so any delay is our own.
#[test]
fn a_call_and_the_worker_pause_as_vacuum_does() {
    let slow = ["autovacuum_vacuum_cost_delay = 100", "autovacuum_vacuum_cost_limit = 1"];
    let server = Server::new(&[WORKER[0], WORKER[1], slow[0], slow[1], "autovacuum = off"]);
    let (client, other) = (&mut server.client(), &mut server.client());
    let sample = "SELECT hyperbit_analyze_joins('SELECT FROM t JOIN t AS u USING (x)')";
    let is_pausing = |other: &mut Client, who: &str| {
        other.value(&format!(
            "SELECT EXISTS (SELECT FROM pg_stat_activity
                            WHERE wait_event = 'VacuumDelay' AND backend_type = '{who}')"
        ))
    };
    client.run("CREATE TABLE t AS SELECT generate_series(1, 100000) AS x; ANALYZE t");
    client.run("SET vacuum_cost_delay = 100; SET vacuum_cost_limit = 1");
    std::thread::scope(|threads| {
        threads.spawn(|| client.batch_execute(sample).unwrap_err());
        wait_until("the call pauses", || is_pausing(other, "client backend"));
        other.run("SELECT pg_cancel_backend(pid) FROM pg_stat_progress_analyze");
    });
    other.run(&format!("{sample}; INSERT INTO t TABLE t"));
    wait_until("the worker pauses", || is_pausing(other, "hyperbit refresh worker"));
}

#[test]
fn a_reset_of_the_cumulative_statistics_makes_ours_stale() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    client.run(&format!("{FIXTURE} SELECT hyperbit_analyze_joins('{}')", crate::JOIN));
    let stale = "SELECT count(*) FILTER (WHERE stale)
                 FROM (SELECT stale FROM hyperbit_stats UNION ALL SELECT stale FROM hyperbit_join_keys) AS s";
    for reset in ["pg_stat_reset()", "pg_stat_reset_single_table_counters('b'::regclass)"] {
        client.run(&format!("SELECT {reset}"));
        // The count of changes passes the stored one.
        client.run("UPDATE b SET key = key WHERE key % 100 = 0");
        assert_eq!(client.value::<i64>(stale), 5, "{reset}");
        client.run("CALL hyperbit_refresh()");
        assert_eq!(client.value::<i64>(stale), 0, "{reset}");
    }
}

#[test]
fn the_worker_cancels_no_vacuum_and_heeds_no_standby_or_timeout() {
    let server = Server::new(&[
        WORKER[0],
        WORKER[1],
        "autovacuum_naptime = 1",
        "deadlock_timeout = 50ms",
        "log_lock_waits = on",
    ]);
    let client = &mut server.client();
    client.run(FIXTURE);
    client.run(
        "ALTER TABLE a SET (autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1,
                            autovacuum_vacuum_insert_threshold = 0);
         SELECT pg_stat_force_next_flush()",
    );
    let vacuuming =
        "SELECT EXISTS (SELECT FROM pg_stat_progress_vacuum WHERE relid = 'a'::regclass)";
    wait_until("autovacuum is at work", || client.value(vacuuming));
    client.run("INSERT INTO a TABLE a; SET synchronous_commit = local");
    if client.value("SELECT current_setting('server_version_num')::integer >= 170000") {
        client.run("ALTER DATABASE postgres SET transaction_timeout = 1");
    }
    client.run("ALTER SYSTEM SET synchronous_standby_names = absent");
    client.run("SELECT pg_reload_conf()");
    (0..3).for_each(|_| grow_and_wait(client));
    let log = server.log();
    assert!(!log.contains("canceling autovacuum") && !log.contains("still waiting"), "{log}");
}

#[test]
fn a_table_that_is_dropped_meanwhile_is_passed_over_in_silence() {
    let server = Server::new(&[]);
    let (client, other) = (&mut server.client(), &mut server.client());
    for gather in
        ["hyperbit_analyze('t')", "hyperbit_analyze_joins('SELECT FROM t JOIN t AS u USING (x)')"]
    {
        other.run(&format!(
            "CREATE TABLE t AS SELECT generate_series(1, 1000) AS x; SELECT {gather}; TRUNCATE t"
        ));
        other.run("BEGIN; DROP TABLE t");
        std::thread::scope(|threads| {
            let call = threads.spawn(|| client.run("CALL hyperbit_refresh()"));
            let is_waiting = "SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted)";
            wait_until("the call waits", || call.is_finished() || other.value(is_waiting));
            other.run("COMMIT");
        });
    }
    assert!(!server.log().contains("WARNING"), "{}", server.log());
}
