//! Dumps, a standby, and logical replication.

use hyperbit_tests::{Server, Sql, output, wait_until};

use super::{CREATE, TABLES, assert_current, assert_working};
use crate::dump::restore;

fn server(settings: &[&str]) -> Server {
    let server = Server::new(settings);
    server.client().run(&format!("{TABLES}; {CREATE}"));
    server
}

#[test]
fn every_kind_of_dump_restores_a_roll_up_that_works() {
    let server = server(&[]);
    for (name, options) in [
        ("plain", &["-Fp"][..]),
        ("custom", &["-Fc"]),
        ("parallel", &["-Fd", "-j2"]),
        ("inserts", &["--inserts"]),
    ] {
        assert_working(&mut restore(&server, name, options));
    }
    // Over the one that is there, and with history that the table has lost.
    server.client().run("DELETE FROM hits0");
    let file = server.home().join("again");
    output(server.program("pg_dump").args(["-Fc", "postgres", "-f"]).arg(&file));
    output(
        server
            .program("pg_restore")
            .args(["--clean", "--exit-on-error", "-d", "postgres"])
            .arg(&file),
    );
    assert_eq!(server.client().value::<i64>("SELECT sum(n)::bigint FROM daily"), 5050);
}

#[test]
fn a_parallel_restore_may_load_a_partition_after_the_triggers() {
    let server = server(&[]);
    let client = &mut server.client();
    // These are its steps.
    client.run(
        "SET application_name = pg_restore;
         BEGIN;
         TRUNCATE ONLY hits1;
         INSERT INTO hits1 SELECT * FROM some_hits(1, 0, 50);
         COMMIT",
    );
    assert_working(client);
}

#[test]
fn a_restore_of_data_alone_either_brings_the_parts_or_makes_them() {
    let server = server(&[]);
    let ways = [("with_parts", "--disable-triggers"), ("without", "--exclude-table=daily_parts")];
    for (name, option) in ways {
        let copy = &mut restore(&server, name, &["--schema-only"]);
        let file = server.home().join("data.sql");
        output(
            server.program("pg_dump").args(["--data-only", option, "postgres", "-f"]).arg(&file),
        );
        output(server.psql(name).arg("-f").arg(&file));
        assert_working(copy);
    }
}

#[test]
fn a_standby_reads_it() {
    let primary = server(&[]);
    let standby = primary.standby();
    primary.client().run("INSERT INTO hits SELECT * FROM some_hits(1, 9000, 10)");
    let reader = &mut standby.client();
    wait_until("the standby catches up", || reader.value("SELECT count(*) = 5060 FROM hits"));
    assert_current(reader);
    assert!(reader.value::<bool>("SELECT parts >= 4 FROM hyperbit_rollups"));
}

#[test]
fn a_subscriber_either_gets_the_parts_or_makes_them() {
    let server = server(&[
        "wal_level = logical",
        "max_replication_slots = 20",
        "max_logical_replication_workers = 8",
        "max_worker_processes = 16",
    ]);
    let publisher = &mut server.client();
    let mut subscribers = [("everything", "ALL TABLES"), ("only_hits", "TABLE hits")].map(|(name, tables)| {
        let mut subscriber = restore(&server, name, &["--schema-only", "--no-publications"]);
        publisher.run(&format!("CREATE PUBLICATION {name} FOR {tables}"));
        publisher.run(&format!("SELECT pg_create_logical_replication_slot('{name}', 'pgoutput')"));
        let connection = server.connection_string("postgres");
        subscriber.run(&format!("CREATE SUBSCRIPTION {name} CONNECTION '{connection}' PUBLICATION {name} WITH (create_slot = false)"));
        wait_until("the tables are copied", || subscriber.value("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel"));
        subscriber
    });
    for round in 1..=6 {
        publisher.run(&format!("INSERT INTO hits SELECT * FROM some_hits(1, {round}0000, 1000)"));
        publisher.run(&format!("INSERT INTO hits SELECT * FROM some_hits(0, {round}, 1)"));
        for subscriber in &mut subscribers {
            let has_all = format!("SELECT count(*) = 5050 + {round} * 1001 FROM hits");
            wait_until("the rows arrive", || subscriber.value(&has_all));
            subscriber.run("CALL hyperbit_refresh()");
            assert_current(subscriber);
        }
    }
}
