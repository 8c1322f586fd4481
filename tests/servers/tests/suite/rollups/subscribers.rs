//! Logical replication.

use hyperbit_tests::{Server, Sql, wait_until};
use postgres::Client;
use postgres::error::SqlState;

use super::{CREATE, assert_current, problem, server_with_rollup};
use crate::dump::restore;

fn publisher() -> Server {
    server_with_rollup(&[
        "wal_level = logical",
        "max_replication_slots = 20",
        "max_logical_replication_workers = 8",
        "max_worker_processes = 16",
        "wal_retrieve_retry_interval = 100ms",
    ])
}

/// Makes a database with the publisher's schema, and subscribes it to a new publication.
fn subscriber(server: &Server, name: &str, publication: &str) -> Client {
    let mut subscriber = restore(server, name, &["--schema-only", "--no-publications"]);
    server.client().run(&format!("CREATE PUBLICATION {name} FOR {publication}"));
    server
        .client()
        .run(&format!("SELECT pg_create_logical_replication_slot('{name}', 'pgoutput')"));
    let connection = server.connection_string("postgres");
    subscriber.run(&format!("CREATE SUBSCRIPTION {name} CONNECTION '{connection}' PUBLICATION {name} WITH (create_slot = false)"));
    wait_for_copies(&mut subscriber);
    subscriber
}

fn wait_for_copies(subscriber: &mut Client) {
    wait_until("the tables are copied", || {
        subscriber.value("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel")
    });
}

/// Inserts a large and a small batch, and holds the subscriber's roll-up to its query once they have arrived.
#[track_caller]
fn assert_follows(publisher: &mut Client, subscriber: &mut Client, round: usize) {
    publisher.run(&format!("INSERT INTO hits SELECT * FROM some_hits(1, {round}0000, 1000)"));
    publisher.run(&format!("INSERT INTO hits SELECT * FROM some_hits(0, {round}, 1)"));
    let count = "SELECT count(*) FROM hits";
    wait_until("the rows arrive", || {
        subscriber.value::<i64>(count) == publisher.value::<i64>(count)
    });
    assert_current(subscriber);
    subscriber.run("CALL hyperbit_refresh()");
    assert_current(subscriber);
    assert_eq!(problem(subscriber), None);
}

#[test]
fn a_subscriber_either_gets_the_parts_or_makes_them() {
    let server = publisher();
    let publisher = &mut server.client();
    let mut subscribers = [
        subscriber(&server, "everything", "ALL TABLES"),
        subscriber(&server, "only_hits", "TABLE hits"),
    ];
    for round in 1..=6 {
        subscribers.iter_mut().for_each(|subscriber| assert_follows(publisher, subscriber, round));
    }
    let [with_parts, without] = &mut subscribers;
    without.run("ALTER TABLE hits DISABLE TRIGGER ALL; ALTER TABLE hits ENABLE TRIGGER ALL");
    assert_follows(publisher, without, 7);

    // A loaded table is attached on both sides, and the publisher's parts count it.
    let attach = "CREATE TABLE brought AS SELECT * FROM some_hits(2, 0, 100); ALTER TABLE hits ATTACH PARTITION brought FOR VALUES IN (2)";
    with_parts.run(attach);
    publisher.run(attach);
    assert_follows(publisher, with_parts, 8);
    let error =
        with_parts.batch_execute("SELECT hyperbit_rebuild_rollup('daily', 'true')").unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE));
}

#[test]
fn parts_that_begin_to_arrive_replace_the_subscribers_own() {
    let server = publisher();
    let (publisher, subscriber) =
        (&mut server.client(), &mut subscriber(&server, "growing", "TABLE hits"));
    assert_follows(publisher, subscriber, 1);
    publisher.run("ALTER PUBLICATION growing ADD TABLE daily_parts");
    subscriber.run("ALTER SUBSCRIPTION growing REFRESH PUBLICATION");
    wait_for_copies(subscriber);
    assert!(problem(subscriber).is_some());
    assert_follows(publisher, subscriber, 2);
}

#[test]
fn a_publication_of_inserts_alone_gets_parts_that_never_change() {
    let server = publisher();
    let (publisher, subscriber) = (
        &mut server.client(),
        &mut subscriber(&server, "inserts", "ALL TABLES WITH (publish = 'insert')"),
    );
    for round in 1..=5 {
        publisher.run("CALL hyperbit_refresh()");
        assert_follows(publisher, subscriber, round);
    }
    assert!(
        publisher.value::<String>("SELECT problem FROM hyperbit_rollups").contains("not folded")
    );

    publisher.run(&CREATE.replace("'daily'", "'second'"));
    assert!(
        server
            .log()
            .contains(r#"WARNING:  publication "inserts" includes the new table "second_parts""#)
    );
}
