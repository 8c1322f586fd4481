//! Queries of a table that its roll-ups answer, beside other sessions.

use hyperbit_tests::answers::Trial;
use hyperbit_tests::{Server, Sql, number_after};
use postgres::Client;

use super::{CREATE, TABLES};
use crate::dump::restore;
use crate::upgrade::install_release;

const TOTAL: &str = "SELECT count(*) FROM hits";

fn server() -> Server {
    let server = Server::new(&["shared_preload_libraries = hyperbit", "enable_seqscan = off"]);
    server.client().run(&format!("{TABLES}; {CREATE}"));
    server
}

/// Returns the table's count of rows, and how many of them came from the roll-up.
fn total(client: &mut Client) -> (i64, i64) {
    let plan = client.lines(&format!("EXPLAIN ANALYZE {TOTAL}"));
    (client.value(TOTAL), number_after(&plan, "Rows from Roll-up:").unwrap_or(0.0) as i64)
}

/// `ANSWER_SEEDS=200` makes a longer run.
#[test]
fn random_queries_have_the_same_answers_amid_changes() {
    let mut trial = Trial::start();
    (0..std::env::var("ANSWER_SEEDS").map_or(4, |it| it.parse().unwrap()))
        .for_each(|seed| trial.run(seed, 32));
    trial.tally.assert_enough();
}

#[test]
fn a_transaction_does_not_trust_what_it_has_rebuilt_beyond_its_snapshot() {
    let server = server();
    let (old, other) = (&mut server.client(), &mut server.client());
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    assert_eq!(total(old), (5050, 5050));
    other.run("DELETE FROM hits WHERE visitor = 4000");
    assert_eq!(total(old), (5050, 5050));
    old.run("SELECT hyperbit_rebuild_rollup('daily', 'true')");
    assert_eq!(total(old), (5050, 0));
    old.run("COMMIT");
    assert_eq!(total(old), (5049, 5049));
}

#[test]
fn an_old_snapshot_does_not_trust_parts_that_have_been_truncated() {
    let server = server();
    let old = &mut server.client();
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    server.client().run("TRUNCATE daily_parts; SELECT hyperbit_rebuild_rollup('daily', 'true')");
    assert_eq!(total(old), (5050, 0));
}

#[test]
fn a_query_never_waits_for_the_parts() {
    let server = server();
    let (reader, other) = (&mut server.client(), &mut server.client());
    other.run("BEGIN; LOCK daily_parts");
    reader.run("SET lock_timeout = '10s'");
    assert_eq!(total(reader), (5050, 0));
    other.run("COMMIT");
    assert_eq!(total(reader), (5050, 5050));
}

#[test]
fn a_serializable_transaction_reads_the_table_even_by_a_cached_plan() {
    let server = server();
    let client = &mut server.client();
    client.run(&format!("PREPARE total AS {TOTAL}; EXECUTE total"));
    client.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
    let plan = client.lines("EXPLAIN ANALYZE EXECUTE total");
    assert_eq!(number_after(&plan, "Rows from Table:"), Some(5050.0), "{plan}");
}

#[test]
fn parts_that_have_no_bounds_answer_once_they_have_been_checked() {
    let server = Server::new(&["shared_preload_libraries = hyperbit", "enable_seqscan = off"]);
    let client = &mut install_release(&server, "old", "0.3.0");
    client.run(&format!("{TABLES}; {CREATE}"));
    assert_eq!(total(client), (5050, 0));
    client.run("ALTER EXTENSION hyperbit UPDATE");
    assert_eq!(total(client), (5050, 0));
    client.run("CALL hyperbit_refresh()");
    assert_eq!(total(client), (5050, 5050));
    // The roll-up's days begin at 15:00.
    let since = "SELECT count(*) FROM hits WHERE ts >= '2026-01-02 12:00Z'";
    let plan = client.lines(&format!("EXPLAIN ANALYZE {since}"));
    assert_eq!(number_after(&plan, "Parts Read:"), Some(2.0), "{plan}");
    assert_eq!(
        client.value::<i64>(since),
        client.value::<i64>(&since.replace("(*)", "(shard + visitor)"))
    );
}

#[test]
fn a_roll_up_without_history_survives_a_dump() {
    let server = server();
    server.client().run(
        "SELECT hyperbit_drop_rollup('daily');
         SELECT hyperbit_create_rollup('counts', 'SELECT shard, count(*) AS n FROM hits GROUP BY 1', keep_history => false);
         ALTER TABLE counts_parts RENAME TO renamed;
         DELETE FROM hits WHERE shard = 1",
    );
    let copy = &mut restore(&server, "copy", &["-Fc"]);
    copy.run("INSERT INTO hits VALUES (0, now(), 0)");
    assert_eq!(copy.lines("SELECT counts::text FROM counts"), "(0,5001)");
    copy.run("CALL hyperbit_refresh()");
    assert_eq!(total(copy), (5001, 5001));
    assert!(copy.value::<bool>(
        "SELECT NOT keeps_history AND answers_queries AND problem IS NULL FROM hyperbit_rollups"
    ));
}

#[test]
fn a_query_that_has_begun_does_not_read_a_partition_that_is_attached_later() {
    let server = server();
    let (reader, other) = (&mut server.client(), &mut server.client());
    other.run("CREATE TABLE brought AS SELECT * FROM some_hits(2, 0, 10)");
    reader.run(&format!("BEGIN; DECLARE early CURSOR FOR {TOTAL}"));
    assert_eq!(total(reader), (5050, 5050));
    other.run("ALTER TABLE hits ATTACH PARTITION brought FOR VALUES IN (2)");
    assert_eq!(reader.value::<i64>("FETCH early"), 5050);
}

#[test]
fn an_old_snapshot_does_not_trust_a_later_not_null() {
    let server = server();
    let (old, other) = (&mut server.client(), &mut server.client());
    other.run("INSERT INTO hits VALUES (0, NULL, NULL)");
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    other
        .run("DELETE FROM hits WHERE visitor IS NULL; ALTER TABLE hits ALTER visitor SET NOT NULL");
    assert_eq!(old.value::<i64>("SELECT count(visitor) FROM hits"), 5050);
}

#[test]
fn a_cached_plan_is_made_again_once_deletes_have_spoilt_it() {
    let server = server();
    let client = &mut server.client();
    client.run("INSERT INTO hits SELECT * FROM some_hits(0, 0, 30000); ANALYZE hits; SET enable_seqscan = on");
    client.run(&format!("PREPARE total AS {TOTAL}"));
    assert!(client.lines("EXPLAIN EXECUTE total").contains("HyperbitRollup"));
    server.client().run("DELETE FROM hits WHERE visitor < 72");
    client.run("EXECUTE total");
    assert!(!client.lines("EXPLAIN EXECUTE total").contains("HyperbitRollup"));
}
