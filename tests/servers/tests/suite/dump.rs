//! `pg_dump` and restore.

use hyperbit_tests::{Server, Sql, output};
use postgres::Client;

use crate::{FIXTURE, assert_same, statistics, stored_sketches};

fn restore(server: &Server, name: &str, dump_options: &[&str]) -> Client {
    let file = server.home().join(name);
    server.client().run(&format!("CREATE DATABASE {name}"));
    output(server.program("pg_dump").args(dump_options).arg("-f").arg(&file).arg("postgres"));
    let mut pg_restore = server.program("pg_restore");
    pg_restore.args(["--exit-on-error", "-d", name]);
    match dump_options {
        ["-Fc"] => output(pg_restore.arg(&file)),
        ["-Fd"] => output(pg_restore.arg("--jobs=4").arg(&file)),
        _ => output(server.psql(name).arg("-f").arg(&file)),
    };
    let mut client = server.connect(name);
    client.run("ANALYZE");
    client
}

#[test]
fn plain_custom_and_insert_dumps_restore_whole() {
    let server = Server::new(&[]);
    let original = &mut server.client();
    original.run(FIXTURE);
    for (name, options) in [("plain", "-Fp"), ("custom", "-Fc"), ("inserts", "--column-inserts")] {
        let copy = &mut restore(&server, name, &[options]);
        assert_same(original, copy);

        let option = "SELECT option FROM pg_attribute, unnest(attoptions) AS option
                      WHERE attrelid = 'b'::regclass AND option LIKE 'n_distinct%'";
        assert_eq!(copy.value::<String>(option), "n_distinct=-1");
        copy.run("SELECT hyperbit_forget('b')");
        assert_eq!(copy.value::<String>(option), "n_distinct=77");
    }
}

#[test]
fn stale_statistics_stay_stale_and_missing_tables_are_left_out() {
    let server = Server::new(&[]);
    server.client().run(FIXTURE);
    server.client().run("TRUNCATE b; INSERT INTO b SELECT generate_series(1, 10000)");
    let copy = &mut restore(&server, "partial", &["--exclude-table=a"]);
    assert_eq!(copy.lines("SELECT concat(tablename, ' ', stale) FROM hyperbit_stats"), "b t");
}

/// The tables may be filled after their statistics are restored, which leaves those stale.
#[test]
fn a_parallel_restore_keeps_every_sketch() {
    let server = Server::new(&[]);
    let original = &mut server.client();
    original.run(FIXTURE);
    original.run(
        "ALTER TABLE a ADD PRIMARY KEY (key);
         CREATE TABLE c (key integer REFERENCES a);
         CREATE MATERIALIZED VIEW frozen AS TABLE a;
         SELECT FROM unnest('{c,frozen}'::regclass[]) AS t, hyperbit_analyze(t)",
    );
    let copy = &mut restore(&server, "parallel", &["-Fd"]);
    assert_eq!(stored_sketches(copy), stored_sketches(original));
    let kept =
        "SELECT concat(tablename, attname, md5(sketch::bytea)) FROM hyperbit_stats ORDER BY 1";
    assert_eq!(copy.lines(kept), original.lines(kept));
    assert_eq!(copy.lines(kept).lines().count(), 6);
}

#[test]
fn an_owner_who_is_no_superuser_can_dump() {
    let server = Server::new(&[]);
    let original = &mut server.client();
    original.run(
        "CREATE ROLE app LOGIN;
         CREATE TABLE own AS SELECT 1 AS x;
         CREATE TABLE secret AS SELECT 2 AS x;
         ALTER TABLE own OWNER TO app;
         SELECT FROM unnest('{own,secret}'::regclass[]) AS t, hyperbit_analyze(t)",
    );
    let copy = &mut restore(&server, "by_app", &["-U", "app", "--exclude-table=secret"]);
    assert_eq!(statistics(copy), statistics(original).lines().next().unwrap());
    assert!(!std::fs::read_to_string(server.home().join("by_app")).unwrap().contains("secret"));
}
