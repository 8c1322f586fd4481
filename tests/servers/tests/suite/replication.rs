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
