//! A streaming standby, and logical replication.

use hyperbit_tests::{Server, Sql, wait_until};
use postgres::error::SqlState;

use crate::{FIXTURE, assert_same, knows_the_overlap, stored_sketches};

#[test]
fn a_standby_has_the_sketches_and_plans_with_them() {
    let primary = Server::new(&["shared_preload_libraries = hyperbit"]);
    let standby = primary.standby();
    let (writer, reader) = (&mut primary.client(), &mut standby.client());
    let mut replicate = |reader: &mut postgres::Client, sql: &str| {
        writer.run(sql);
        let position: String = writer.value("SELECT pg_current_wal_lsn()::text");
        wait_until("the standby catches up", || {
            reader.value(&format!("SELECT pg_last_wal_replay_lsn() >= '{position}'"))
        });
    };
    replicate(reader, FIXTURE);
    assert_same(&mut primary.client(), reader);
    let error = reader.batch_execute("SELECT hyperbit_analyze('a')").unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::READ_ONLY_SQL_TRANSACTION));

    // The standby's cache hears of changes too.
    replicate(reader, "SELECT hyperbit_forget('a')");
    assert!(!knows_the_overlap(reader));
    replicate(reader, "SELECT hyperbit_analyze('a')");
    assert!(knows_the_overlap(reader));
}

/// A type whose hash function waits for as long as anyone holds advisory lock 1.
const GATED_TYPE: &str = "
    CREATE TYPE gated;
    CREATE FUNCTION gated_in(cstring) RETURNS gated AS 'int4in' LANGUAGE internal STRICT IMMUTABLE;
    CREATE FUNCTION gated_out(gated) RETURNS cstring AS 'int4out' LANGUAGE internal STRICT IMMUTABLE;
    CREATE TYPE gated (INPUT = gated_in, OUTPUT = gated_out, LIKE = integer);
    CREATE CAST (integer AS gated) WITHOUT FUNCTION;
    CREATE FUNCTION gated_hash(gated) RETURNS integer LANGUAGE sql
    AS 'SELECT pg_advisory_xact_lock_shared(1); SELECT $1::text::integer';
    CREATE FUNCTION gated_eq(gated, gated) RETURNS boolean AS 'int4eq' LANGUAGE internal STRICT IMMUTABLE;
    CREATE OPERATOR = (LEFTARG = gated, RIGHTARG = gated, FUNCTION = gated_eq, JOIN = eqjoinsel, MERGES);
    CREATE OPERATOR CLASS gated_ops DEFAULT FOR TYPE gated USING hash
    AS OPERATOR 1 =, FUNCTION 1 gated_hash(gated);
    CREATE FUNCTION gated_lt(gated, gated) RETURNS boolean AS 'int4lt' LANGUAGE internal STRICT IMMUTABLE;
    CREATE FUNCTION gated_cmp(gated, gated) RETURNS integer AS 'btint4cmp' LANGUAGE internal STRICT IMMUTABLE;
    CREATE OPERATOR < (LEFTARG = gated, RIGHTARG = gated, FUNCTION = gated_lt);
    CREATE OPERATOR CLASS gated_ops DEFAULT FOR TYPE gated USING btree
    AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 gated_cmp(gated, gated)";

#[test]
fn a_conflict_with_recovery_during_planning_ends_only_the_statement() {
    let primary =
        Server::new(&["shared_preload_libraries = hyperbit", "max_standby_streaming_delay = 0"]);
    let writer = &mut primary.client();
    writer.run(&format!(
        "{GATED_TYPE};
         CREATE TABLE a AS SELECT (i % 10)::gated AS key FROM generate_series(1, 100) AS i;
         CREATE TABLE b AS TABLE a;
         SELECT hyperbit_analyze('a'), hyperbit_analyze('b')"
    ));
    let standby = primary.standby();
    let (reader, other) = (&mut standby.client(), &mut standby.client());
    other.run("SELECT pg_advisory_lock(1)");
    std::thread::scope(|threads| {
        let planning = threads.spawn(|| reader.batch_execute(&format!("EXPLAIN {}", crate::JOIN)));
        let is_waiting = "SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted)";
        wait_until("the planner hashes a common value", || other.value(is_waiting));
        writer.run("DROP TABLE a");
        let error = planning.join().unwrap().unwrap_err();
        assert_eq!(error.as_db_error().map(|it| it.severity()), Some("ERROR"), "{error:?}");
    });
    reader.run("TABLE b");
}

#[test]
fn a_subscriber_gets_the_sketches_but_not_the_publishers_statistics() {
    let publisher = Server::new(&["wal_level = logical"]);
    let source = &mut publisher.client();
    source.run(&format!("{FIXTURE} CREATE PUBLICATION everything FOR ALL TABLES"));

    for binary in [false, true] {
        let subscriber = Server::new(&["wal_retrieve_retry_interval = 50ms"]);
        let target = &mut subscriber.client();
        target.run(
            "CREATE TABLE sketches (name text PRIMARY KEY, s sketch, typed sketch(hll, 10));
             CREATE TABLE a (key integer, digit integer);
             CREATE TABLE b (key integer)",
        );
        let connection = publisher.connection_string("postgres");
        target.run(&format!("CREATE SUBSCRIPTION copy CONNECTION '{connection}' PUBLICATION everything WITH (binary = {binary})"));
        wait_until("the first copy is made", || {
            target.value("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel")
        });

        source.run(&format!(
            "SELECT hyperbit_analyze('b'); UPDATE sketches SET s = sketch_add(s, '{binary}')"
        ));
        let expected = stored_sketches(source);
        wait_until("the changes arrive", || stored_sketches(target) == expected);
        assert_eq!(target.value::<i64>("SELECT count(*) FROM hyperbit_catalog"), 0);
        target.run("DROP SUBSCRIPTION copy");
    }
}
