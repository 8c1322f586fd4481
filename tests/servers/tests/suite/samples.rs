//! Samples stay on their server, and their groups go with dumps.

use std::thread::scope;

use hyperbit_tests::{Server, Sql, lacks, output, repository, wait_until};
use postgres::Client;

use crate::upgrade::install_release;

const TABLES: &str = "
    CREATE TABLE kinds AS SELECT 0 AS dropped, i AS kind, 'kind ' || i AS name FROM generate_series(1, 1000) AS i;
    ALTER TABLE kinds DROP dropped;
    CREATE TABLE events AS SELECT greatest(i - 9000, 1) AS kind FROM generate_series(1, 10000) AS i;
    ANALYZE;
    SELECT hyperbit_analyze_joins('SELECT FROM kinds JOIN events USING (kind)')";

const KEYS: &str =
    "SELECT concat(tablename, columns, ' ', stale) FROM hyperbit_join_keys ORDER BY 1";

fn knows_the_heavy_key(client: &mut Client) -> bool {
    let estimate =
        client.estimated_rows("SELECT FROM kinds JOIN events USING (kind) WHERE name = 'kind 1'");
    assert!(estimate == 9001.0 || estimate == 10.0, "{estimate}");
    estimate > 10.0
}

fn assert_refresh_fills_the_samples(client: &mut Client) {
    client.run("ANALYZE");
    assert_eq!(client.lines(KEYS), "events{kind} t\nkinds{kind} t");
    assert!(!knows_the_heavy_key(client));
    client.run("CALL hyperbit_refresh()");
    assert!(knows_the_heavy_key(client));
}

#[test]
fn a_dump_a_standby_and_a_crash_keep_the_groups_but_no_sample() {
    let server = Server::new(&["shared_preload_libraries = hyperbit"]);
    server.client().run(TABLES);
    assert!(knows_the_heavy_key(&mut server.client()));

    let dumped = output(server.program("pg_dump").arg("postgres"));
    assert_eq!(dumped.matches("kind 777").count(), 1);
    assert!(!dumped.contains(&hex::encode("kind 777")));
    let file = server.home().join("dump");
    std::fs::write(&file, dumped).unwrap();
    server.client().run("CREATE DATABASE copy");
    output(server.psql("copy").arg("-f").arg(file));
    assert_refresh_fills_the_samples(&mut server.connect("copy"));

    let standby = server.standby();
    assert!(!knows_the_heavy_key(&mut standby.client()));
    assert_eq!(standby.client().lines(KEYS), "events{kind} t\nkinds{kind} t");
    assert!(output(standby.program("pg_dump").arg("postgres")).contains("public\tkinds\t{kind}"));

    server.stop("immediate");
    server.start();
    assert_refresh_fills_the_samples(&mut server.client());
}

#[test]
fn concurrent_calls_make_one_group_and_block_no_writes() {
    let server = Server::new(&["shared_preload_libraries = hyperbit"]);
    let client = &mut server.client();
    client.run(TABLES);
    (0..4).for_each(|i| client.run(&format!("CREATE TABLE t{i} AS TABLE events")));
    scope(|threads| {
        for i in 0..4 {
            let mut client = server.client();
            threads.spawn(move || {
                client.run(&format!(
                    "SELECT hyperbit_analyze_joins('SELECT FROM t{i} JOIN kinds USING (kind)')"
                ))
            });
        }
    });
    let groups =
        "SELECT concat(count(*), ' ', bool_or(stale)) FROM hyperbit_join_keys GROUP BY key_group";
    assert_eq!(client.lines(groups), "6 f");

    client
        .run("BEGIN; SELECT hyperbit_analyze_joins('SELECT FROM kinds JOIN events USING (kind)')");
    let other = &mut server.client();
    other.run(
        "SET lock_timeout = '20s'; UPDATE kinds SET name = name WHERE kind = 5; ANALYZE kinds",
    );
    assert!(knows_the_heavy_key(other));

    // Nor does a lock on one of our tables keep a query waiting.
    client.run("REINDEX TABLE hyperbit_internal.samples");
    let fresh = &mut server.client();
    fresh.run("SET lock_timeout = '20s'");
    assert!(!knows_the_heavy_key(fresh));
    client.run("COMMIT");
    assert!(knows_the_heavy_key(fresh));
}

#[test]
fn the_baseball_example_is_estimated_well() {
    let server = Server::initialized("BINDIR", &[]);
    server.start();
    let data = format!("data={}", std::env::var("LAHMAN_DIR").expect("make sets LAHMAN_DIR"));
    let printed =
        output(server.psql("postgres").args(["-At", "-v", &data, "-f", "examples/baseball.sql"]));
    let questions = printed.split_once("what the planner expects\n").unwrap().1;
    assert_eq!(questions.lines().count(), 4);
    for line in questions.lines() {
        let numbers: Vec<f64> = line.split('|').skip(1).map(|it| it.parse().unwrap()).collect();
        assert!((numbers[2] / numbers[0]).ln().abs() < 2f64.ln(), "{printed}");
    }
}

#[test]
fn a_foreign_partition_is_sampled_with_its_owners_rights() {
    if lacks("postgres_fdw", "the sample of a foreign partition") {
        return;
    }
    let server = Server::new(&[]);
    let client = &mut server.client();
    client.run(&format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE ROLE clerk LOGIN;
         CREATE TABLE remote AS SELECT generate_series(1, 1000) AS id;
         ALTER TABLE remote ENABLE ROW LEVEL SECURITY;
         CREATE POLICY first_ten ON remote USING (id <= 10);
         GRANT SELECT ON remote TO clerk;
         CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'postgres');
         CREATE USER MAPPING FOR postgres SERVER here OPTIONS (user 'postgres');
         CREATE USER MAPPING FOR clerk SERVER here OPTIONS (user 'clerk', password_required 'false');
         CREATE TABLE pay (id integer) PARTITION BY RANGE (id);
         CREATE FOREIGN TABLE far PARTITION OF pay DEFAULT SERVER here OPTIONS (table_name 'remote');
         ALTER TABLE pay OWNER TO clerk;
         ALTER TABLE far OWNER TO clerk",
        server.home().display()
    ));
    let sampled =
        "SELECT row_count FROM hyperbit_analyze_joins('SELECT FROM pay JOIN pay AS b USING (id)')";
    assert_eq!(client.value::<i64>(sampled), 10);
}

/// How often a member of `pg_read_all_data` finds a sampled name in any table that isn't the user's.
fn names_in_sight(client: &mut Client) -> i64 {
    client.run("ANALYZE hyperbit_internal.samples; SET ROLE pg_read_all_data");
    let ours = "SELECT oid::regclass::text FROM pg_class AS c WHERE EXISTS (
                    SELECT FROM pg_class WHERE relnamespace = 'hyperbit_internal'::regnamespace
                    AND relkind = 'r' AND c.oid IN (oid, reltoastrelid))";
    let mut found = 0;
    for table in client.lines(ours).lines() {
        let column = if table.starts_with("pg_toast") { "chunk_data" } else { "t" };
        let name = hex::encode("kind 777");
        found += client.value::<i64>(&format!(
            "SELECT count(*) FROM {table} AS t WHERE {column}::text LIKE '%{name}%'"
        ));
    }
    client.run("RESET ROLE");
    found
}

#[test]
fn a_role_that_may_read_every_table_finds_no_sample() {
    let server = Server::new(&["shared_preload_libraries = hyperbit"]);
    let new = &mut server.client();
    new.run(TABLES);
    assert_eq!(names_in_sight(new), 0);

    // 0.2.0 kept a sample whole, in a TOAST table. The update moves it, and loses none of it.
    let old = &mut install_release(&server, "old", "0.2.0");
    old.run(TABLES);
    assert!(knows_the_heavy_key(old));
    assert_eq!(names_in_sight(old), 1);
    let whole = old.lines("SELECT md5(sample) FROM hyperbit_internal.samples ORDER BY relid");
    let bystander = &mut server.connect("old");
    bystander.run("SELECT FROM hyperbit_join_keys; EXPLAIN SELECT FROM kinds, events");
    old.run("ALTER EXTENSION hyperbit UPDATE");
    let joined = "SELECT md5(string_agg(bytes, '' ORDER BY part, piece))
                  FROM hyperbit_internal.sample_pieces GROUP BY relid ORDER BY relid";
    assert_eq!(old.lines(joined), whole);
    assert_eq!(names_in_sight(old), 0);
    assert!(knows_the_heavy_key(old) && knows_the_heavy_key(bystander));

    // The library of 0.2.0, which a session may still have, can't read a NULL there.
    let emptied = "SELECT count(*) FROM hyperbit_internal.samples WHERE sample = ''";
    assert_eq!([old.value::<i64>(emptied), new.value(emptied)], [2, 2]);
}

const SAMPLE: &str = "SELECT hyperbit_analyze_joins('SELECT FROM kinds JOIN events USING (kind)')";

#[test]
fn a_call_that_waits_for_an_update_stores_its_samples_in_pieces() {
    let server = Server::new(&[]);
    let updater = &mut install_release(&server, "old", "0.2.0");
    updater.run(TABLES);
    updater.run("BEGIN; ALTER EXTENSION hyperbit UPDATE");
    scope(|threads| {
        threads.spawn(|| server.connect("old").run(SAMPLE));
        let is_waiting = "SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted)";
        wait_until("the call waits", || updater.value(is_waiting));
        updater.run("COMMIT");
    });
    assert_eq!(names_in_sight(updater), 0);
    updater.run(SAMPLE);
    assert!(knows_the_heavy_key(updater));
}

#[test]
fn pieces_that_have_lost_their_header_are_removed() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    client.run(TABLES);
    let choices = "SELECT count(DISTINCT choice) FROM hyperbit_internal.sample_pieces";
    for (statement, left) in [
        (SAMPLE, 1),
        ("SELECT hyperbit_forget('kinds'), hyperbit_forget('events')", 0),
        ("DROP TABLE kinds, events; CALL hyperbit_refresh()", 0),
    ] {
        // This is what the library of 0.2.0 does to the headers when it samples again.
        client.run(&format!("{SAMPLE}; UPDATE hyperbit_internal.samples SET choice = 1"));
        client.run(statement);
        assert_eq!(client.value::<i64>(choices), left, "{statement}");
    }
}

#[test]
fn a_table_that_grows_back_to_an_outdated_estimate_is_stale() {
    let server = Server::new(&["autovacuum = off"]);
    let client = &mut server.client();
    client.run(TABLES);
    client.run("DELETE FROM kinds WHERE kind > 700");
    for statement in ["CALL hyperbit_refresh()", "VACUUM kinds"] {
        client.run(statement);
        assert_eq!(client.lines(KEYS), "events{kind} f\nkinds{kind} f", "{statement}");
    }
    client.run("INSERT INTO kinds SELECT generate_series(2001, 2300); ANALYZE kinds");
    assert_eq!(client.lines(KEYS), "events{kind} f\nkinds{kind} t");
}

#[test]
fn the_recipe_survives_what_pg_stat_statements_holds() {
    if lacks("pg_stat_statements", "sampling the slowest queries") {
        return;
    }
    let server = Server::new(&["shared_preload_libraries = pg_stat_statements"]);
    let client = &mut server.client();
    client.run(
        "CREATE EXTENSION pg_stat_statements;
         CREATE ROLE owner IN ROLE pg_read_all_stats;
         CREATE TABLE theirs (id integer);
         GRANT SELECT ON theirs TO owner;
         GRANT CREATE ON SCHEMA public TO owner;
         SET ROLE owner",
    );
    for name in ["a", "b", "c", "d", "e", "gone"] {
        client.run(&format!("CREATE TABLE {name} AS SELECT 1 AS id, now() AS ts"));
    }
    for statement in [
        "SELECT 'x', NULL FROM a JOIN b USING (id) JOIN theirs USING (id) WHERE 1 IS NOT NULL",
        "SELECT extract('hour' FROM c.ts AT TIME ZONE 'UTC') FROM c JOIN d USING (ts)
         WHERE c.ts > now() - INTERVAL '1 day' AND d.ts < timestamp with time zone '2020-01-01'",
        "SELECT 1 + 2 FROM e JOIN e AS f USING (id)",
        "SELECT FROM gone JOIN a USING (ts)",
        "DROP TABLE gone",
        "VACUUM a",
    ] {
        client.run(statement);
    }
    let page = std::fs::read_to_string(repository().join("docs/joins.md")).unwrap();
    let blocks = crate::docs::blocks(&page, "sql");
    client.run(blocks.iter().find(|it| it.0.contains("FROM pg_stat_statements")).unwrap().0);
    assert_eq!(client.lines(KEYS), "a{id} f\nb{id} f\nc{ts} f\nd{ts} f");

    let odd =
        "ARRAY['SELECT FROM a JOIN b ON a.i', '<insufficient privilege>', NULL, '', 'SELECT $']";
    assert_eq!(
        client.value::<i64>(&format!("SELECT count(*) FROM hyperbit_analyze_joins({odd})")),
        0
    );
}
