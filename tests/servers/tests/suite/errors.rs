//! PostgreSQL's errors pass through the extension unchanged.

use hyperbit_tests::{Server, Sql};
use postgres::Client;

/// A type whose hash function is written in PL/pgSQL, and fails with every field set.
const TOUCHY: &str = "
    CREATE TYPE touchy;
    CREATE FUNCTION touchy_in(cstring) RETURNS touchy AS 'int4in' LANGUAGE internal STRICT IMMUTABLE;
    CREATE FUNCTION touchy_out(touchy) RETURNS cstring AS 'int4out' LANGUAGE internal STRICT IMMUTABLE;
    CREATE TYPE touchy (INPUT = touchy_in, OUTPUT = touchy_out, LIKE = integer);
    CREATE FUNCTION touchy_hash(touchy) RETURNS integer LANGUAGE plpgsql AS $$
    BEGIN
        RAISE NOTICE 'this is no error';
        RAISE '失敗しました' USING ERRCODE = 'HB042', DETAIL = '詳細', HINT = 'ヒント', TABLE = '表', CONSTRAINT = 'c';
    END
    $$;
    CREATE FUNCTION touchy_eq(touchy, touchy) RETURNS boolean AS 'int4eq' LANGUAGE internal;
    CREATE OPERATOR = (LEFTARG = touchy, RIGHTARG = touchy, FUNCTION = touchy_eq);
    CREATE OPERATOR CLASS touchy_ops DEFAULT FOR TYPE touchy USING hash AS OPERATOR 1 =, FUNCTION 1 touchy_hash(touchy)";

fn fields(client: &mut Client, expression: &str) -> String {
    let error = client.batch_execute(&format!("DO $$BEGIN PERFORM {expression}; END$$"));
    let error = error.unwrap_err();
    let it = error.as_db_error().unwrap();
    let fields = (it.code(), it.message(), it.detail(), it.hint(), it.table(), it.constraint());
    format!("{fields:?} {}", it.where_().unwrap().replace(expression, "…"))
}

#[test]
fn every_field_survives_in_any_encoding() {
    let server = Server::new(&[]);
    for encoding in ["UTF8", "EUC_JP"] {
        let create =
            format!("CREATE DATABASE \"{encoding}\" ENCODING {encoding} TEMPLATE template0");
        server.client().run(&create);
        let client = &mut server.connect(encoding);
        client.run(&format!("CREATE EXTENSION hyperbit; CREATE VIEW 眺め AS SELECT 1; {TOUCHY}"));

        let direct = fields(client, "touchy_hash('1')");
        assert!(direct.contains("HB042") && direct.contains("line 4 at RAISE"), "{direct}");
        assert_eq!(fields(client, "sketch_add(NULL, '1'::touchy)"), direct);
        assert_eq!(fields(client, "approx_count_distinct(ROW('1'::touchy))"), direct);

        let own = fields(client, "hyperbit_analyze('眺め')");
        assert!(own.contains("眺め"), "{own}");
    }
}

/// The leader raises a worker's error with the callbacks that it had when it started the worker,
/// which was inside the fused scan's call of the subquery.
#[test]
fn a_workers_late_error_reaches_the_client() {
    let server = Server::new(&["parallel_setup_cost = 0", "parallel_tuple_cost = 0"]);
    let client = &mut server.client();
    client.run(
        "CREATE TABLE hits WITH (parallel_workers = 0) AS SELECT generate_series(1, 20000) AS id;
         CREATE TABLE side WITH (parallel_workers = 1) AS TABLE hits;
         ANALYZE;
         CREATE FUNCTION fails_in_worker(id integer, leader integer) RETURNS boolean
         LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
         BEGIN
             IF pg_backend_pid() <> leader THEN
                 PERFORM pg_sleep(0.3);
                 RAISE 'failed in a worker' USING TABLE = 'side';
             END IF;
             WHILE NOT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep') LOOP
                 PERFORM pg_stat_clear_snapshot();
             END LOOP;
             RETURN true;
         END $$",
    );
    let leader: i32 = client.value("SELECT pg_backend_pid()");
    let query = format!(
        "SELECT approx_count_distinct(id) FROM hits
         WHERE id > (SELECT id FROM side WHERE fails_in_worker(id, {leader}) LIMIT 1)"
    );
    let plan = client.lines(&format!("EXPLAIN {query}"));
    assert!(plan.contains("HyperbitScan") && plan.contains("Gather"), "{plan}");
    let error = client.batch_execute(&query).unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!((error.message(), error.table()), ("failed in a worker", Some("side")));
    assert!(error.where_().unwrap().contains("parallel worker"));
}

#[test]
fn errors_that_are_caught_leave_no_memory_behind() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    client.run(
        "CREATE TABLE inputs AS SELECT i AS id, 'x' || i AS raw FROM generate_series(1, 10000) AS i;
         ANALYZE;
         CREATE FUNCTION fails(statement text) RETURNS boolean LANGUAGE plpgsql STABLE AS
         'BEGIN EXECUTE statement; RETURN false; EXCEPTION WHEN OTHERS THEN RETURN true; END'",
    );
    let kept = "SELECT sum(used_bytes)::bigint FROM pg_backend_memory_contexts
                WHERE name IN ('TopMemoryContext', 'ErrorContext')";
    // The errors are raised under our code, by our code, and by PostgreSQL's in the middle of ours.
    for failing in ["SELECT %L::integer", "SELECT %L::sketch", "SELECT hyperbit_analyze_joins(%L)"]
    {
        let query = format!(
            "SELECT count(*), hll_agg(id) FROM inputs WHERE fails(format('{failing}', raw))"
        );
        assert!(client.lines(&format!("EXPLAIN {query}")).contains("HyperbitScan"));
        let [before, after] = [(); 2].map(|()| {
            assert_eq!(client.value::<i64>(&query), 10000);
            client.value::<i64>(kept)
        });
        assert!(after - before < 10_000, "{failing} kept {} bytes", after - before);
    }
}
