//! Writers, folds, rebuilds and crashes at the same time.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::scope;

use fastrand::Rng;
use hyperbit_tests::{Server, Sql, private_memory, wait_until};
use postgres::error::SqlState;
use postgres::{Client, Error, IsolationLevel};

use super::{CREATE, TABLES, assert_current};

const LEVELS: [&str; 3] = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];

fn server(settings: &[&str]) -> Server {
    let server = Server::new(
        &[&["max_prepared_transactions = 10", "hyperbit.enable_rollups = off"], settings].concat(),
    );
    server.client().run(TABLES);
    server
}

fn insert(rng: &mut Rng) -> String {
    let (shard, count) = (rng.u8(0..2), [1, 1, 1, 30, 700][rng.usize(0..5)]);
    let table = if rng.bool() { format!("hits{shard}") } else { "hits".into() };
    format!(
        "INSERT INTO {table} SELECT * FROM some_hits({shard}, {}, {count});",
        rng.u32(0..1_000_000)
    )
}

/// One transaction. It locks the parent first, as it must beside a DETACH with or without a roll-up.
fn write(client: &mut Client, rng: &mut Rng) -> Result<(), Error> {
    let level = rng.choice(LEVELS).unwrap();
    client.batch_execute(&format!(
        "BEGIN ISOLATION LEVEL {level}; LOCK ONLY hits IN ROW EXCLUSIVE MODE"
    ))?;
    for _ in 0..rng.u8(1..4) {
        let ending = ["RELEASE", "RELEASE", "ROLLBACK TO"][rng.usize(0..3)];
        let (first, second) = (insert(rng), insert(rng));
        client.batch_execute(&format!("{first} SAVEPOINT s; {second} {ending} s"))?;
    }
    let name = rng.u64(..);
    match rng.u8(0..8) {
        0 => client.batch_execute("ROLLBACK"),
        ending @ (1 | 2) => {
            client.batch_execute(&format!("PREPARE TRANSACTION '{name}'"))?;
            client.batch_execute(&format!(
                "{} PREPARED '{name}'",
                if ending == 1 { "ROLLBACK" } else { "COMMIT" }
            ))
        }
        _ => client.batch_execute("COMMIT"),
    }
}

fn maintain(client: &mut Client, rng: &mut Rng) -> Result<(), Error> {
    let shard = rng.u32(2..1_000_000_000);
    client.batch_execute(&match rng.u8(0..12) {
        0 | 1 => "CALL hyperbit_refresh()".into(),
        2 => "VACUUM daily_parts".into(),
        3 => format!(
            "SELECT hyperbit_rebuild_rollup('daily', 'day <> ''2026-01-0{}''')",
            rng.u8(1..6)
        ),
        4 => format!(
            "CREATE TABLE hits{shard} AS SELECT * FROM some_hits({shard}, {shard}, 40);
             ALTER TABLE hits ATTACH PARTITION hits{shard} FOR VALUES IN ({shard});
             SELECT pg_advisory_xact_lock_shared(0)"
        ),
        5 => format!(
            "CREATE TABLE hits{shard} PARTITION OF hits FOR VALUES IN ({shard});
             INSERT INTO hits{shard} SELECT * FROM some_hits({shard}, {shard}, 40)"
        ),
        6 => "DO $$BEGIN ASSERT hyperbit_check_rollup('daily') = 0; END$$".into(),
        7 => "LOCK hits; SELECT hyperbit_alter_rollup(rollup, query) FROM hyperbit_rollups".into(),
        8 => "ALTER TABLE hits ALTER visitor TYPE integer".into(),
        9 => "LOCK hits IN ACCESS SHARE MODE;
              INSERT INTO daily (day, n) VALUES ('2000-01-01', 1); DELETE FROM daily WHERE day < '2026-01-01'"
            .into(),
        10 => "SET LOCAL hyperbit.deletes_prune = off;
               WITH moved AS (DELETE FROM hits WHERE shard = 0 AND visitor = 7 RETURNING *) INSERT INTO hits TABLE moved"
            .into(),
        _ => "ALTER TABLE hits DETACH PARTITION hits1;
              INSERT INTO hits1 SELECT * FROM some_hits(1, 0, 9);
              ALTER TABLE hits ATTACH PARTITION hits1 FOR VALUES IN (1)"
            .into(),
    })
}

/// Creates the roll-up if need be, and holds it to its query, while others work. `end` is called as they
/// still do, with the flag that lets them fail.
fn storm(server: &Server, seed: u64, end: impl FnOnce(&AtomicBool)) {
    let (may_fail, is_done) = (AtomicBool::new(false), AtomicBool::new(false));
    scope(|threads| {
        let start = |worker: u64, work: fn(&mut Client, &mut Rng) -> Result<(), Error>| {
            let (mut client, mut rng) = (server.client(), Rng::with_seed(100 * seed + worker));
            let (may_fail, is_done) = (&may_fail, &is_done);
            threads.spawn(move || {
                while !is_done.load(Relaxed) {
                    if let Err(error) = work(&mut client, &mut rng) {
                        return assert!(may_fail.load(Relaxed), "{error:?}");
                    }
                    std::thread::sleep(std::time::Duration::from_millis(rng.u64(0..20)));
                }
            });
        };
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        let _stop = Stop(&is_done);
        (0..4).for_each(|worker| start(worker, write));
        let reader = &mut server.client();
        if reader.value("SELECT to_regclass('daily') IS NULL") {
            wait_until("the writers are at work", || {
                reader.value("SELECT count(*) > 9000 FROM hits")
            });
            reader.run(CREATE);
            assert_current(reader);
            reader.run("SELECT hyperbit_drop_rollup('daily')");
            reader.run(&CREATE.replace("GROUP BY 1'", "GROUP BY 1', with_data => false"));
            for days in ["< ''2026-01-03''", ">= ''2026-01-03''"] {
                reader.run(&format!("SELECT hyperbit_rebuild_rollup('daily', 'day {days}')"));
            }
        }
        (4..6).for_each(|worker| start(worker, maintain));
        for _ in 0..35 {
            // For an instant after a partition is attached, PostgreSQL may plan a query without it although
            // the snapshot has it. Then the table's side of the comparison would be wrong.
            reader.run("SELECT pg_advisory_lock(0)");
            let mut old = reader
                .build_transaction()
                .isolation_level(IsolationLevel::RepeatableRead)
                .start()
                .unwrap();
            // The lock keeps an alteration from coming between the snapshot and its first reading.
            old.batch_execute("LOCK ONLY hits IN ACCESS SHARE MODE; SELECT pg_advisory_unlock(0)")
                .unwrap();
            assert_current(&mut old);
            old.batch_execute(&format!(
                "SELECT pg_sleep(0.02); {}",
                insert(&mut Rng::with_seed(seed))
            ))
            .unwrap();
            assert_current(&mut old);
            old.commit().unwrap();
        }
        end(&may_fail);
    });
}

#[test]
fn the_view_equals_its_query_in_every_snapshot_and_across_a_crash() {
    let server = server(&["deadlock_timeout = 50ms"]);
    storm(&server, 1, |may_fail| {
        let client = &mut server.client();
        client.run("BEGIN; INSERT INTO hits SELECT * FROM some_hits(0, 0, 99); PREPARE TRANSACTION 'survivor'");
        may_fail.store(true, Relaxed);
        server.stop("immediate");
    });
    server.start();
    let client = &mut server.client();
    assert_current(client);
    let prepared = client.lines("SELECT gid FROM pg_prepared_xacts");
    assert!(prepared.contains("survivor"));
    prepared.lines().for_each(|name| client.run(&format!("COMMIT PREPARED '{name}'")));
    storm(&server, 2, |_| ());
    assert_current(client);
}

#[test]
fn no_writer_waits_for_another_for_a_fold_or_for_a_rebuild() {
    let server = server(&["lock_timeout = 10s"]);
    let (holder, writer) = (&mut server.client(), &mut server.client());
    holder.run(CREATE);
    let one = "INSERT INTO hits SELECT * FROM some_hits(0, 1, 1)";
    for level in LEVELS {
        for held in
            [one, "CALL hyperbit_refresh()", "SELECT hyperbit_rebuild_rollup('daily', 'true')"]
        {
            writer.run(one);
            writer.run(&format!("BEGIN ISOLATION LEVEL {level}; SELECT 1"));
            holder.run(&format!("BEGIN ISOLATION LEVEL {level}; {held}"));
            writer.run(one);
            holder.run(&format!("{one}; COMMIT"));
            writer.run(one);
            // A rebuild reads the table, so a writer that read it too could not be serialised with it.
            if level != "SERIALIZABLE" || !held.contains("rebuild") {
                assert_current(writer);
            }
            writer.run("COMMIT");
            assert_current(holder);
        }
    }
}

#[test]
fn writers_and_the_worker_keep_parts_few() {
    let server = server(&["shared_preload_libraries = hyperbit", "autovacuum = off"]);
    let client = &mut server.client();
    client.run(CREATE);
    client.run("SET default_transaction_isolation = 'repeatable read'");
    client.run("DO $$BEGIN FOR i IN 1 .. 20000 LOOP INSERT INTO hits VALUES (0, '2026-01-01', -i); COMMIT; END LOOP; END$$");
    assert_current(client);
    assert!(client.value::<i64>("SELECT unfolded_parts FROM hyperbit_rollups") <= 8);
    // A dead row for each statement would come to 2 MB.
    let bytes = client.value::<i64>("SELECT pg_relation_size('daily_parts')");
    assert!(bytes < 500_000, "{bytes}");

    client.run("INSERT INTO hits SELECT * FROM some_hits(0, 50000, 5000)");
    client.run("ALTER SYSTEM SET hyperbit.refresh_interval = '100ms'");
    assert!(client.value::<bool>("SELECT unfolded_parts > 0 FROM hyperbit_rollups"));
    client.run("SELECT pg_reload_conf()");
    wait_until("the worker has folded", || {
        client.value("SELECT unfolded_parts = 0 FROM hyperbit_rollups")
    });
    assert_current(client);
}

#[test]
fn a_load_of_many_groups_keeps_to_work_mem() {
    let server = Server::new(&["work_mem = 4MB"]);
    let client = &mut server.client();
    // The function reports the backend's memory in the middle of the statement.
    client.run(
        "CREATE TABLE log (key integer, note text);
         SELECT hyperbit_create_rollup('keys', 'SELECT key, hyperbit_agg(note), max(note) FROM log GROUP BY 1');
         CREATE FUNCTION bytes() RETURNS bigint LANGUAGE sql
         RETURN (SELECT sum(total_bytes) FROM pg_backend_memory_contexts);
         INSERT INTO log VALUES (0, bytes())",
    );
    let before = private_memory(client.value("SELECT pg_backend_pid()"));
    client.run(
        "INSERT INTO log SELECT i, CASE WHEN i % 1000 = 0 THEN bytes()::text ELSE repeat('x', 200) END
         FROM (SELECT generate_series(1, 300000)) AS s (i)",
    );
    let growth = "SELECT max(note::bigint) - min(note::bigint) FROM log WHERE key % 1000 = 0";
    assert!((100_000..4 << 20).contains(&client.value::<i64>(growth)));
    assert!(private_memory(client.value("SELECT pg_backend_pid()")) - before < 8000.0);
    assert_eq!(client.value::<i64>("SELECT count(*) FROM keys"), 300_001);
}

#[test]
fn a_rebuild_fails_rather_than_mislead_an_old_snapshot() {
    let server = server(&[]);
    let (old, writer) = (&mut server.client(), &mut server.client());
    old.run(CREATE);
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    writer.run("INSERT INTO hits SELECT * FROM some_hits(0, 1, 1)");
    let error = old.batch_execute("SELECT hyperbit_rebuild_rollup('daily', 'true')").unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::T_R_SERIALIZATION_FAILURE));
}

#[test]
fn writers_that_crowd_one_group_keep_its_parts_few() {
    let server = server(&[]);
    server.client().run(CREATE);
    let inserts = "DO $$BEGIN FOR i IN 1 .. 2000 LOOP INSERT INTO hits VALUES (0, '2026-01-01', random() * 1e6); COMMIT; END LOOP; END$$";
    scope(|threads| (0..6).for_each(|_| _ = threads.spawn(|| server.client().run(inserts))));
    let client = &mut server.client();
    // The last of them may have been kept from folding by another's snapshot.
    client.run(inserts);
    assert_current(client);
    assert!(client.value::<i64>("SELECT unfolded_parts FROM hyperbit_rollups") <= 8);
}

#[test]
fn a_savepoint_for_each_row_does_not_make_a_multixact_for_each() {
    let server = Server::new(&["autovacuum = off"]);
    let client = &mut server.client();
    client.run(
        "CREATE TABLE clicks (page integer);
         SELECT hyperbit_create_rollup('totals', 'SELECT page, count(*) AS clicks FROM clicks GROUP BY 1');
         INSERT INTO clicks VALUES (1)",
    );
    client.run(
        "DO $$BEGIN FOR i IN 1..500 LOOP
             BEGIN INSERT INTO clicks VALUES (1); ASSERT i % 7 <> 0; EXCEPTION WHEN assert_failure THEN NULL; END;
         END LOOP; END$$",
    );
    assert!(client.value::<bool>("SELECT clicks = (SELECT count(*) FROM clicks) FROM totals"));
    let made: i32 =
        client.value("SELECT mxid_age(relminmxid) FROM pg_class WHERE relname = 'clicks'");
    assert!(made < 5, "{made}");
}
