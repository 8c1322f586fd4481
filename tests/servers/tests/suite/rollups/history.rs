//! Altering a roll-up and editing its history, beside other sessions and through dumps.

use std::thread::scope;

use hyperbit_tests::{Server, Sql, output};
use postgres::Client;
use postgres::error::SqlState;

use super::{assert_current, problem, server_with_rollup, wait_for_a_waiter};
use crate::dump::restore;

/// A row of the second of January, in the roll-up's time zone.
const ONE_ROW: &str = "INSERT INTO hits VALUES (0, '2026-01-02 00:00Z', -1)";
const DELETE_DAY: &str = "DELETE FROM daily WHERE day = '2026-01-02'";
const ADD_KEY: &str = "SELECT hyperbit_alter_rollup('daily', 'SELECT ts::date AS day, shard, count(*) AS n, min(visitor) FROM hits GROUP BY 1, 2')";

fn total(client: &mut Client) -> i64 {
    client.value("SELECT sum(n)::bigint FROM daily")
}

/// Runs `waiting` in another session, and `holder`'s COMMIT once that waits for a lock.
fn commit_under(
    server: &Server,
    holder: &mut Client,
    waiting: &str,
) -> Result<(), postgres::Error> {
    scope(|threads| {
        let waiter = threads.spawn(|| server.client().batch_execute(waiting));
        wait_for_a_waiter(server);
        holder.run("COMMIT");
        waiter.join().unwrap()
    })
}

#[test]
fn a_deletion_keeps_no_writer_waiting_and_waits_only_for_its_own_groups() {
    let server = server_with_rollup(&["lock_timeout = 10s"]);
    let (deleter, writer) = (&mut server.client(), &mut server.client());
    writer.run("BEGIN; INSERT INTO hits VALUES (0, '2026-01-03 00:00Z', -1)");
    deleter.run(&format!("BEGIN; {DELETE_DAY}"));
    writer.run(&format!("{ONE_ROW}; COMMIT"));
    deleter.run("COMMIT");
    assert_eq!(writer.value::<i64>("SELECT n FROM daily WHERE day = '2026-01-02'"), 1);

    // The writer has now changed the group's only part.
    writer.run(&format!("BEGIN; {ONE_ROW}"));
    let error = commit_under(
        &server,
        writer,
        &format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {DELETE_DAY}"),
    );
    assert_eq!(error.unwrap_err().code(), Some(&SqlState::T_R_SERIALIZATION_FAILURE));
    writer.run(&format!("BEGIN; {ONE_ROW}"));
    commit_under(&server, writer, DELETE_DAY).unwrap();
    assert_eq!(
        writer.value::<i64>("SELECT count(*) FROM daily_parts WHERE key1 = '2026-01-02'"),
        0
    );
}

#[test]
fn whoever_waits_for_an_alteration_uses_the_new_objects() {
    let server = server_with_rollup(&[]);
    let altering = &mut server.client();
    let again = "BEGIN; SELECT hyperbit_alter_rollup(rollup, query) FROM hyperbit_rollups";
    for waiting in [
        ONE_ROW,
        "SELECT hyperbit_rebuild_rollup('daily', 'true')",
        "SELECT hyperbit_check_rollup('daily')",
        "ALTER TABLE hits ALTER visitor TYPE integer",
        "SELECT hyperbit_create_rollup('daily', 'SELECT 1', if_not_exists => true); TABLE daily",
    ] {
        altering.run(again);
        commit_under(&server, altering, waiting).unwrap();
        assert_current(altering);
    }
    assert_eq!(problem(altering), None);
}

#[test]
fn a_change_of_type_leaves_a_roll_up_alone_if_its_table_loses_the_name() {
    let server = server_with_rollup(&[]);
    let renaming = &mut server.client();
    renaming.run("BEGIN; ALTER TABLE hits RENAME TO old; CREATE TABLE hits (visitor integer)");
    commit_under(&server, renaming, "ALTER TABLE hits ALTER visitor TYPE bigint").unwrap();
    renaming.run(&format!("DROP TABLE hits; ALTER TABLE old RENAME TO hits; {ONE_ROW}"));
    assert_current(renaming);
}

#[test]
fn two_migrations_can_create_one_roll_up_at_once() {
    let server = server_with_rollup(&[]);
    let create = "SELECT hyperbit_create_rollup('total', 'SELECT count(*) FROM hits', with_data => false, if_not_exists => true)";
    let first = &mut server.client();
    first.run(&format!("BEGIN; {create}"));
    commit_under(&server, first, create).unwrap();
    assert_eq!(first.value::<i64>("SELECT count(*) FROM hyperbit_rollups"), 2);
}

#[test]
fn a_snapshot_from_before_an_alteration_can_write_but_is_not_shown_an_empty_view() {
    let server =
        server_with_rollup(&["shared_preload_libraries = hyperbit", "enable_seqscan = off"]);
    let (old, other) = (&mut server.client(), &mut server.client());
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    other.run(&format!("{ADD_KEY}; {ONE_ROW}"));
    old.run(&format!("{ONE_ROW}; SAVEPOINT s"));
    assert_eq!(old.value::<i64>("SELECT count(*) FROM hits"), 5051);
    assert_eq!(
        old.batch_execute("TABLE daily").unwrap_err().code(),
        Some(&SqlState::T_R_SERIALIZATION_FAILURE)
    );
    old.run("ROLLBACK TO s; COMMIT");
    assert_eq!(total(old), 5052);
}

#[test]
fn edited_and_altered_history_outlasts_a_crash_and_a_dump() {
    let server = server_with_rollup(&[]);
    let client = &mut server.client();
    client.run(&format!(
        "DELETE FROM hits WHERE visitor % 10 = 0; {ADD_KEY}; ALTER TABLE hits ALTER visitor TYPE bigint;
         INSERT INTO daily VALUES ('2025-12-31', 7, 100, 1); DELETE FROM daily WHERE day = '2026-01-02' AND shard = 1"
    ));
    let rows = "SELECT d::text FROM daily AS d ORDER BY 1";
    let (before, count) = (client.lines(rows), total(client));
    client.run("BEGIN; DELETE FROM daily; SELECT hyperbit_alter_rollup('daily', 'SELECT count(*) FROM hits')");
    server.stop("immediate");
    server.start();

    for copy in [&mut server.client(), &mut restore(&server, "copy", &["-Fd", "-j2"])] {
        assert_eq!(copy.lines(rows), before);
        copy.run("SELECT hyperbit_check_rollup('daily')");
        assert_eq!(problem(copy), None);
        copy.run(&format!("{ONE_ROW}; DELETE FROM daily WHERE shard = 7"));
        assert_eq!(total(copy), count + 1 - 100);
    }
}

#[test]
fn marks_come_through_a_restore_of_the_schema_and_then_the_data() {
    let server = server_with_rollup(&[]);
    let (client, file) = (&mut server.client(), server.home().join("dump"));
    let pause = "ALTER TABLE hits DISABLE TRIGGER USER; ALTER TABLE hits ENABLE TRIGGER USER";
    for (number, (change, has_problem)) in
        [(DELETE_DAY, false), (pause, true)].into_iter().enumerate()
    {
        client.run(&format!(
            "DELETE FROM hits WHERE visitor = 0; {change}; SELECT hyperbit_check_rollup('daily')"
        ));
        output(server.program("pg_dump").args(["-Fc", "postgres", "-f"]).arg(&file));
        for (way, data) in
            [&["--data-only"][..], &["--data-only", "--disable-triggers"]].into_iter().enumerate()
        {
            let name = &format!("copy{number}{way}");
            client.run(&format!("CREATE DATABASE {name}"));
            for options in [&["--schema-only"][..], data] {
                output(
                    server
                        .program("pg_restore")
                        .args(options)
                        .args(["--exit-on-error", "-d", name])
                        .arg(&file),
                );
            }
            let copy = &mut server.connect(name);
            copy.run("CALL hyperbit_refresh()");
            assert_eq!((problem(copy), problem(client).is_some()), (problem(client), has_problem));
        }
    }
}

#[test]
fn an_alteration_deadlocks_with_no_session_whichever_it_locks_first() {
    let server = server_with_rollup(&[]);
    let other = &mut server.client();
    let alterations = ["ALTER TABLE hits ALTER visitor TYPE integer", ADD_KEY];
    for (alteration, [first, second]) in alterations.into_iter().cycle().zip([
        ["daily", "hits"],
        ["hits", "daily"],
        ["hits", "daily"],
        ["daily", "hits"],
    ]) {
        other.run(&format!("BEGIN; TABLE {first}"));
        scope(|threads| {
            threads.spawn(|| server.client().run(alteration));
            wait_for_a_waiter(&server);
            other.run(&format!("TABLE {second}; COMMIT"));
        });
    }
}
