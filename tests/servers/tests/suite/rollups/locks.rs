//! What a roll-up's commands lock, and what its writers conflict with.

use std::thread::scope;

use hyperbit_tests::{Server, Sql};
use postgres::error::SqlState;

use super::{CREATE, TABLES, assert_current, problem, server_with_rollup, wait_for_a_waiter};

const ONE_ROW: &str = "INSERT INTO hits SELECT * FROM some_hits(0, 1, 1)";

#[test]
fn writers_do_not_wait_for_commands_on_the_view_or_for_a_check() {
    let server = server_with_rollup(&["lock_timeout = 10s"]);
    let holder = &mut server.client();
    holder.run("CREATE ROLE heir SUPERUSER");
    for command in [
        "ALTER VIEW daily RENAME n TO total_rows",
        "ALTER VIEW daily OWNER TO heir",
        "ALTER VIEW daily_source RENAME TO query",
        "SELECT hyperbit_check_rollup('daily')",
    ] {
        holder.run(&format!("BEGIN; {command}"));
        // A new session has yet to read the roll-up's query.
        server.client().run(&format!(
            "{ONE_ROW}; DELETE FROM hits WHERE false; UPDATE hits SET visitor = visitor"
        ));
        holder.run("ROLLBACK");
    }
    assert_current(holder);
}

#[test]
fn a_writer_does_not_deadlock_with_a_drop() {
    let server = server_with_rollup(&["deadlock_timeout = 100ms"]);
    let writer = &mut server.client();
    writer.run("BEGIN; SELECT count(*) FROM hits");
    scope(|threads| {
        threads.spawn(|| server.client().run("DROP VIEW daily CASCADE"));
        wait_for_a_waiter(&server);
        writer.run(&format!("{ONE_ROW}; COMMIT"));
    });
    writer.run("DROP TABLE hits CASCADE");
    assert_eq!(writer.value::<i64>("SELECT count(*) FROM pg_class WHERE relname LIKE 'daily%'"), 0);
}

#[test]
fn a_check_keeps_the_marks_of_writers_that_it_did_not_see() {
    let server = server_with_rollup(&[]);
    let (checker, writer) = (&mut server.client(), &mut server.client());
    let as_replica = format!("SET session_replication_role = replica; {ONE_ROW}");
    writer.run(&as_replica);
    writer.run(&format!("BEGIN; {ONE_ROW}"));
    checker.run("SELECT hyperbit_rebuild_rollup('daily', 'true'), hyperbit_check_rollup('daily')");
    writer.run("COMMIT");
    assert!(problem(checker).is_some());
    assert_eq!(checker.value::<i64>("SELECT hyperbit_check_rollup('daily')"), 1);
}

#[test]
fn an_attachment_that_waits_for_the_first_roll_up_is_counted() {
    let server = Server::new(&[]);
    let creator = &mut server.client();
    creator.run(&format!("{TABLES}; CREATE TABLE brought AS SELECT * FROM some_hits(2, 0, 100)"));
    creator.run(&format!("BEGIN; {CREATE}"));
    scope(|threads| {
        threads.spawn(|| {
            server.client().run("ALTER TABLE hits ATTACH PARTITION brought FOR VALUES IN (2)")
        });
        wait_for_a_waiter(&server);
        creator.run("COMMIT");
    });
    assert_current(creator);
}

#[test]
fn a_partition_whose_detach_was_interrupted_is_counted_when_it_comes_back() {
    let server = Server::new(&[]);
    let (reader, admin) = (&mut server.client(), &mut server.client());
    admin.run(TABLES);
    reader.run("BEGIN; SELECT FROM hits");
    admin.run("SET statement_timeout = '300ms'");
    let error =
        admin.batch_execute("ALTER TABLE hits DETACH PARTITION hits1 CONCURRENTLY").unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::QUERY_CANCELED));
    reader.run(&format!("COMMIT; {CREATE}"));
    reader.run("ALTER TABLE hits DETACH PARTITION hits1 FINALIZE");
    reader.run("ALTER TABLE hits ATTACH PARTITION hits1 FOR VALUES IN (1)");
    assert_current(reader);
    assert_eq!(problem(reader), None);
}

/// Each of two transactions reads the group that the other writes, and a third has changed those groups in between.
#[test]
fn serializable_sees_a_write_skew_on_the_view() {
    let server = Server::new(&[]);
    let [other, first, second] = &mut [(); 3].map(|()| server.client());
    other.run(
        "CREATE TABLE t AS SELECT generate_series(1, 5000) AS k;
         SELECT hyperbit_create_rollup('r', 'SELECT k, count(*) AS n FROM t GROUP BY k')",
    );
    for reads_late in [false, true] {
        let read = "SELECT n FROM r WHERE k = 1";
        first.run(&format!(
            "BEGIN ISOLATION LEVEL SERIALIZABLE; {}",
            if reads_late { "SELECT 1" } else { read }
        ));
        other.run("INSERT INTO t VALUES (1)");
        second.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT n FROM r WHERE k = 4000; INSERT INTO t VALUES (1)");
        first.run(&format!(
            "{}; INSERT INTO t VALUES (4000); COMMIT",
            if reads_late { read } else { "" }
        ));
        assert_eq!(
            second.batch_execute("COMMIT").unwrap_err().code(),
            Some(&SqlState::T_R_SERIALIZATION_FAILURE)
        );
    }
}

#[test]
fn parts_that_were_written_during_a_rebuild_are_soon_folded_by_writers() {
    let server = server_with_rollup(&[]);
    let (rebuilder, writer) = (&mut server.client(), &mut server.client());
    let inserts = "DO $$BEGIN FOR i IN 1 .. 3000 LOOP INSERT INTO hits VALUES (0, '2026-01-01', random() * 1e9); COMMIT; END LOOP; END$$";
    let unfolded = "SELECT unfolded_parts FROM hyperbit_rollups";
    rebuilder.run("BEGIN; SELECT hyperbit_rebuild_rollup('daily', 'false')");
    writer.run(inserts);
    rebuilder.run("COMMIT");
    assert_eq!(writer.value::<i64>(unfolded), 3000);
    writer.run(inserts);
    assert!(writer.value::<i64>(unfolded) <= 8);
    assert_current(writer);
}
