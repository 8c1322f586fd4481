//! Many clients at once, crashes, locks and cancellation.

use std::process::Command;
use std::thread::scope;

use fastrand::Rng;
use hyperbit_tests::{Server, Sql, output, wait_until};
use postgres::Client;
use postgres::error::SqlState;

use crate::{FIXTURE, JOIN, knows_the_overlap};

const TABLES: &str = "
    CREATE TABLE hits (day integer, visitor bigint);
    CREATE TABLE daily (day integer PRIMARY KEY, visitors sketch(hyperbit, 10) NOT NULL)";

/// Logs hits and adds them to their days' sketches, until `count` are done or the server goes.
fn upsert(mut client: Client, seed: u64, count: usize) -> Result<(), postgres::Error> {
    let statement = client.prepare(
        "WITH hit AS (INSERT INTO hits VALUES ($1, $2) RETURNING *)
         INSERT INTO daily SELECT day, sketch_add(sketch_empty(), visitor) FROM hit
         ON CONFLICT (day) DO UPDATE SET visitors = sketch_add(daily.visitors, $2)",
    )?;
    let mut rng = Rng::with_seed(seed);
    (0..count).try_for_each(|_| {
        client.execute(&statement, &[&rng.i32(0..3), &rng.i64(0..1 << 40)]).map(drop)
    })
}

fn assert_sketches_match_rows(client: &mut Client) {
    let matching = "SELECT count(*) FROM daily JOIN (SELECT day, hyperbit_agg(visitor, 10) AS visitors FROM hits GROUP BY day)
                    AS direct USING (day, visitors)";
    assert_eq!(client.value::<i64>(matching), 3);
}

#[test]
fn eight_clients_upserting_the_same_days_lose_nothing() {
    let server = Server::new(&[]);
    server.client().run(TABLES);
    scope(|threads| {
        for seed in 0..8 {
            let client = server.client();
            threads.spawn(move || upsert(client, seed, 600).unwrap());
        }
    });
    assert_eq!(server.client().value::<i64>("SELECT count(*) FROM hits"), 4800);
    assert_sketches_match_rows(&mut server.client());
}

#[test]
fn a_server_killed_during_upserts_recovers_the_committed_rows() {
    let server = Server::new(&["restart_after_crash = off"]);
    let client = &mut server.client();
    client.run(TABLES);
    scope(|threads| {
        let mut victim = 0;
        for seed in 0..4 {
            let mut client = server.client();
            victim = client.value("SELECT pg_backend_pid()");
            threads.spawn(move || upsert(client, seed, 1_000_000).unwrap_err());
        }
        wait_until("the sketches are dense", || client.value("SELECT count(*) > 3000 FROM hits"));
        // The death of one backend takes the whole server down, with no checkpoint.
        output(Command::new("sh").args(["-c", &format!("kill -KILL {victim}")]));
    });
    wait_until("the server is down", || !server.data().join("postmaster.pid").exists());
    server.start();
    assert!(server.log().contains("automatic recovery in progress"));
    assert!(server.client().value::<bool>("SELECT count(*) > 3000 FROM hits"));
    assert_sketches_match_rows(&mut server.client());
}

#[test]
fn concurrent_analyses_take_turns() {
    let server = Server::new(&["default_transaction_isolation = 'repeatable read'"]);
    let client = &mut server.client();
    client.run(FIXTURE);
    scope(|threads| {
        for id in 0..4 {
            let mut client = server.client();
            threads.spawn(move || {
                for round in 0..10 {
                    // The dropped tables leave orphans for everyone to clear away at once.
                    client.run(&format!(
                        "CREATE TABLE t{id} AS SELECT 1 AS x; SELECT hyperbit_analyze('t{id}')"
                    ));
                    client.run(&format!("DROP TABLE t{id}"));
                    client.run(if (id + round) % 3 == 0 {
                        "SELECT hyperbit_forget('b')"
                    } else {
                        "SELECT hyperbit_analyze('b')"
                    });
                }
            });
        }
    });
    client.run("SELECT hyperbit_forget('b')");
    assert_eq!(client.value::<i64>("SELECT count(*) FROM hyperbit_catalog"), 2);
    assert_eq!(client.value::<f32>("SELECT n_distinct FROM pg_stats WHERE tablename = 'b'"), 77.0);
}

#[test]
fn other_sessions_see_new_statistics_at_commit() {
    let server = Server::new(&["session_preload_libraries = hyperbit"]);
    let (writer, reader) = (&mut server.client(), &mut server.client());
    writer.run(FIXTURE);
    assert!(knows_the_overlap(reader));
    writer.run("BEGIN; SELECT hyperbit_forget('a')");
    assert!(knows_the_overlap(reader));
    writer.run("COMMIT");
    assert!(!knows_the_overlap(reader));

    // The library is loaded in a database without the extension, too.
    writer.run("CREATE DATABASE bare");
    let bare = &mut server.connect("bare");
    bare.run("CREATE TABLE a AS SELECT generate_series(1, 100) AS key; CREATE TABLE b AS TABLE a; ANALYZE");
    assert_eq!(bare.estimated_rows(JOIN), 100.0);
}

#[test]
fn a_long_loop_in_one_call_can_be_cancelled() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    // Only the check inside the loop can see this cancellation before the call ends, since the
    // type's hash function is what asks for it.
    client.run(
        "CREATE TYPE cancels;
         CREATE FUNCTION cancels_in(cstring) RETURNS cancels AS 'int4in' LANGUAGE internal STRICT IMMUTABLE;
         CREATE FUNCTION cancels_out(cancels) RETURNS cstring AS 'int4out' LANGUAGE internal STRICT IMMUTABLE;
         CREATE TYPE cancels (INPUT = cancels_in, OUTPUT = cancels_out, LIKE = integer);
         CREATE FUNCTION cancels_hash(cancels) RETURNS integer AS 'pg_cancel_backend' LANGUAGE internal;
         CREATE FUNCTION cancels_eq(cancels, cancels) RETURNS boolean AS 'int4eq' LANGUAGE internal;
         CREATE OPERATOR = (LEFTARG = cancels, RIGHTARG = cancels, FUNCTION = cancels_eq);
         CREATE OPERATOR CLASS cancels_ops DEFAULT FOR TYPE cancels USING hash AS OPERATOR 1 =, FUNCTION 1 cancels_hash(cancels)",
    );
    let pid: i32 = client.value("SELECT pg_backend_pid()");
    let error = client
        .batch_execute(&format!("SELECT sketch_add_all(NULL, '{{{pid},0}}'::cancels[])"))
        .unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!((error.code(), error.detail()), (&SqlState::QUERY_CANCELED, None));
    assert!(!server.log().contains("PID 0"), "the loop went on to the second element");
}
