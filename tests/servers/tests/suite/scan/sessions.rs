//! What the node sees beside other sessions, on a standby, and when it is interrupted.

use hyperbit_tests::{Sql, wait_until};
use postgres::error::SqlState;

use super::{DAILY, HITS, answer, assert_same, server};

#[test]
fn a_sessions_first_query_has_the_node() {
    let server = server();
    server.client().run(HITS);
    assert!(server.client().lines(&format!("EXPLAIN {DAILY}")).contains("HyperbitScan"));
}

#[test]
fn each_isolation_level_sees_what_it_should() {
    let server = server();
    let (reader, writer) = (&mut server.client(), &mut server.client());
    writer.run(HITS);
    for (day, level) in ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"].iter().enumerate() {
        reader.run(&format!("BEGIN ISOLATION LEVEL {level}"));
        let before = assert_same(reader, DAILY);
        writer.run(&format!(
            "BEGIN; DELETE FROM hits WHERE day = {day}; INSERT INTO hits VALUES (0, 9, 9);
             UPDATE hits SET visitor = visitor + 1 WHERE day = 5"
        ));
        assert_ne!(assert_same(writer, DAILY), before);
        assert_eq!(assert_same(reader, DAILY), before);
        writer.run("COMMIT");
        assert_eq!(assert_same(reader, DAILY) != before, *level == "READ COMMITTED");
        reader.run("COMMIT");
    }
}

#[test]
fn write_skew_is_a_serialization_failure() {
    let server = server();
    let [mut first, mut second] = [server.client(), server.client()];
    first.run(HITS);
    assert_same(&mut first, DAILY);
    // A conflict is found by the write if the read came before it, and otherwise by the read.
    let insert = "INSERT INTO hits VALUES (0, 0, 0)";
    for steps in [[DAILY, insert], [insert, DAILY]] {
        let mut failures = Vec::new();
        for step in ["BEGIN ISOLATION LEVEL SERIALIZABLE", steps[0], steps[1], "COMMIT"] {
            failures.extend([&mut first, &mut second].map(|client| answer(client, step).err()));
        }
        assert_eq!(
            failures.into_iter().flatten().collect::<Vec<_>>(),
            [SqlState::T_R_SERIALIZATION_FAILURE]
        );
    }
}

#[test]
fn a_standby_gives_the_primarys_answer() {
    let primary = server();
    let writer = &mut primary.client();
    writer.run(HITS);
    writer.run("VACUUM hits");
    let standby = primary.standby();
    writer.run("DELETE FROM hits WHERE id % 5 = 0");
    let (expected, reader) = (assert_same(writer, DAILY), &mut standby.client());
    wait_until("the standby catches up", || reader.value("SELECT count(*) = 16000 FROM hits"));
    assert_eq!(assert_same(reader, DAILY), expected);
}

#[test]
fn it_can_be_cancelled_and_then_run_again() {
    let server = server();
    let client = &mut server.client();
    client.run(HITS);
    // This is many minutes of work.
    let slow =
        "SELECT hyperbit_agg(sha512(repeat(repeat('x', 10000 + id), 2000)::bytea)) FROM hits";
    for workers in [0, 2] {
        client.run(&format!("SET max_parallel_workers_per_gather = {workers}"));
        assert!(client.lines(&format!("EXPLAIN {slow}")).contains("HyperbitScan"));
        let timed = format!("SET LOCAL statement_timeout = 100; {slow}");
        assert_eq!(answer(client, &timed), Err(SqlState::QUERY_CANCELED));
        assert_same(client, DAILY);
    }
    assert!(!server.log().contains("WARNING"), "{}", server.log());
}

/// `pg_cancel_backend` is one of PostgreSQL's own functions, and warns of a number that is no
/// process's. So the log shows whether the node went on to the row after the one that cancels.
#[test]
fn a_cancellation_acts_between_two_rows() {
    let server = server();
    let client = &mut server.client();
    let pid: i32 = client.value("SELECT pg_backend_pid()");
    client.run(&format!(
        "CREATE TABLE t AS SELECT i, CASE i WHEN 3010 THEN {pid} WHEN 3011 THEN 0 END AS pid, CASE WHEN i IN (3010, 3011) THEN 0::bigint END AS wait
         FROM generate_series(1, 4000) AS i;
         ANALYZE t;
         CREATE OPERATOR ## (LEFTARG = integer, RIGHTARG = bigint, FUNCTION = pg_terminate_backend);
         ALTER FUNCTION pg_cancel_backend STABLE"
    ));
    for query in [
        "SELECT hll_agg(i) FROM t WHERE pg_cancel_backend(pid)",
        "SELECT hll_agg(pg_cancel_backend(pid)) FROM t",
    ] {
        assert!(client.lines(&format!("EXPLAIN {query}")).contains("HyperbitScan"));
        assert_eq!(answer(client, query), Err(SqlState::QUERY_CANCELED));
    }
    // An operator is called without PostgreSQL's interpreter.
    client.run("ALTER FUNCTION pg_terminate_backend STABLE");
    let query = "SELECT hll_agg(i) FROM t WHERE pid ## wait";
    assert!(client.lines(&format!("EXPLAIN {query}")).contains("HyperbitScan"));
    client.batch_execute(query).unwrap_err();
    assert!(server.log().contains("terminating connection"));
    assert!(!server.log().contains("PID 0"), "{}", server.log());
}
