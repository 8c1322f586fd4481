//! Dumps, restored in every way, and a standby.

use std::process::Command;

use hyperbit_tests::{Server, Sql, output, wait_until};
use postgres::Client;

use super::{CREATE, TABLES, assert_current, assert_working, problem, server_with_rollup};
use crate::dump::restore;

/// A server whose roll-up has history that the table has lost, in every group, and a dump of it.
struct Original {
    server: Server,
    rows: String,
}

const ROWS: &str = "SELECT d::text FROM daily AS d ORDER BY day";

impl Original {
    fn new(dump_options: &[&str]) -> Self {
        Self::after("DELETE FROM hits WHERE visitor % 10 = 0", dump_options)
    }

    fn after(change: &str, dump_options: &[&str]) -> Self {
        let server = server_with_rollup(&[]);
        server.client().run(change);
        output(
            server
                .program("pg_dump")
                .args(dump_options)
                .args(["-Fc", "postgres", "-f"])
                .arg(server.home().join("dump")),
        );
        Self { rows: server.client().lines(ROWS), server }
    }

    fn pg_restore(&self, database: &str) -> Command {
        let mut command = self.server.program("pg_restore");
        command
            .env("PGAPPNAME", "any name")
            .args(["--exit-on-error", "-d", database])
            .arg(self.server.home().join("dump"));
        command
    }

    /// Runs `pg_restore` into a new database, once with each list of options.
    fn restore(&self, database: &str, runs: &[&[&str]]) -> Client {
        self.server.client().run(&format!("CREATE DATABASE {database}"));
        runs.iter().for_each(|options| _ = output(self.pg_restore(database).args(*options)));
        self.server.connect(database)
    }

    /// Returns the option by which the entries that contain `late` are restored after all the others.
    fn putting_last(&self, late: &str) -> String {
        let list = output(
            self.server.program("pg_restore").arg("--list").arg(self.server.home().join("dump")),
        );
        let (last, first): (Vec<_>, Vec<_>) = list.lines().partition(|line| line.contains(late));
        assert!(!last.is_empty());
        let file = self.server.home().join("list");
        std::fs::write(&file, [first, last].concat().join("\n")).unwrap();
        format!("--use-list={}", file.display())
    }

    /// The copy must have the same rows at once, no problem after a refresh, and go on counting.
    #[track_caller]
    fn assert_copied(&self, mut copy: Client) {
        assert_eq!(copy.lines(ROWS), self.rows);
        copy.run("CALL hyperbit_refresh(); INSERT INTO hits SELECT * FROM some_hits(1, 0, 7)");
        assert_eq!(
            (problem(&mut copy), copy.value::<i64>("SELECT sum(n)::bigint FROM daily")),
            (None, 5057)
        );
    }
}

#[test]
fn every_kind_of_dump_restores_a_roll_up_that_works() {
    let server = server_with_rollup(&[]);
    for (name, options) in
        [("plain", &["-Fp"][..]), ("custom", &["-Fc"]), ("inserts", &["--inserts"])]
    {
        let copy = &mut restore(&server, name, options);
        assert_eq!(problem(copy), None);
        assert_working(copy);
    }
    assert_working(&mut restore(&server, "parallel", &["-Fd", "-j2"]));
}

#[test]
fn a_full_restore_is_right_however_it_is_run() {
    for dump_options in [&[][..], &["--load-via-partition-root"]] {
        let original = Original::new(dump_options);
        let ways: [&[&[&str]]; 5] = [
            &[&["--single-transaction"]],
            &[&["--section=pre-data"], &["-j2", "--section=data", "--section=post-data"]],
            &[&["--schema-only"], &["--data-only"]],
            &[&["--schema-only"], &["--data-only", "-j3"]],
            &[&["--schema-only"], &["--data-only", "--disable-triggers"]],
        ];
        for (number, runs) in ways.into_iter().enumerate() {
            original.assert_copied(original.restore(&format!("way{number}"), runs));
        }
        // A parallel restore may come to these orders.
        for (number, late) in [
            "TABLE DATA public hits1",
            "TABLE DATA public hits",
            "TABLE DATA public daily_parts",
            "TABLE DATA",
        ]
        .into_iter()
        .enumerate()
        {
            original.assert_copied(
                original.restore(&format!("late{number}"), &[&[&original.putting_last(late)]]),
            );
        }
        output(original.pg_restore("postgres").arg("--clean"));
        original.assert_copied(original.server.client());
    }
}

#[test]
fn a_partial_restore_is_right_or_says_that_it_is_not() {
    let original = Original::new(&["--exclude-table-data=daily_parts"]);
    assert!(
        problem(&mut original.restore("without_parts", &[&[]])).unwrap().contains("lacks rows")
    );
    let own = &mut original.restore("own_parts", &[&["--schema-only"], &["--data-only"]]);
    assert_eq!(problem(own), None);
    assert_working(own);

    let original = Original::new(&["--exclude-table-data=hits*"]);
    original.assert_copied(original.restore("without_rows", &[&[]]));

    let original = Original::new(&[]);
    let early =
        &mut original.restore("written_early", &[&["--section=pre-data"], &["--section=data"]]);
    early.run("INSERT INTO hits VALUES (0, '2026-02-01', 1)");
    output(original.pg_restore("written_early").arg("--section=post-data"));
    assert!(problem(early).unwrap().contains("lacks rows"));

    // A restore of data into a roll-up that has history of its own loses none, and can't know what it has twice.
    output(original.pg_restore("postgres").arg("--data-only"));
    let twice = &mut original.server.client();
    twice.run("CALL hyperbit_refresh()");
    assert!(problem(twice).is_some() && twice.value("SELECT sum(n) >= 2 * 5050 FROM daily"));
}

#[test]
fn data_that_is_restored_beside_other_rows_is_added_to_them() {
    let original = Original::new(&[]);
    let mut copy = original.restore("merged", &[&["--schema-only"]]);
    copy.run("INSERT INTO hits SELECT * FROM some_hits(0, 0, 10)");
    output(original.pg_restore("merged").arg("--data-only"));
    assert_eq!(copy.value::<i64>("SELECT sum(n)::bigint FROM daily"), 5060);
}

/// A restore gives an enum's labels other OIDs, and so its parts other hashes.
#[test]
fn an_update_after_a_restore_keeps_the_sums_of_an_enums_groups() {
    let server = Server::new(&[]);
    server.client().run(
        "CREATE TYPE letter AS ENUM ('a', 'b');
         CREATE TABLE t AS SELECT letter 'a' AS k, 100 AS v;
         SELECT hyperbit_create_rollup('r', 'SELECT k, sum(v) FROM t GROUP BY k')",
    );
    let copy = &mut restore(&server, "copy", &["-Fc"]);
    copy.run("INSERT INTO t VALUES ('a', 5); UPDATE t SET k = 'b' WHERE v = 100; CALL hyperbit_refresh()");
    assert_eq!(copy.lines("SELECT r::text FROM r ORDER BY k"), "(a,5)\n(b,100)");
}

#[test]
fn a_table_or_a_partition_restores_by_itself() {
    let original = Original::new(&["--table=hits*"]);
    let server = &original.server;
    server.client().run("CREATE DATABASE alone");
    let alone = &mut server.connect("alone");
    alone.run("CREATE EXTENSION hyperbit");
    output(&mut original.pg_restore("alone"));
    // Nobody else can make its triggers fail, by declaring a roll-up for them.
    let id: String = alone.value(
        "SELECT split_part(min(tgname), '_', 2) FROM pg_trigger WHERE tgrelid = 'hits'::regclass",
    );
    alone.run(&format!(
        "CREATE ROLE stranger; CREATE SCHEMA AUTHORIZATION stranger; SET ROLE stranger;
         CREATE TABLE parts (a bigint, b bigint, c bigint, d bigint);
         CREATE VIEW source AS SELECT count(*) FROM hits;
         CREATE VIEW posing AS SELECT FROM (
             SELECT FROM parts WHERE hyperbit_internal.is_rollup('source', '{{rollup.format=2,rollup.id={id}}}')) AS groups;
         RESET ROLE"
    ));
    alone.run("INSERT INTO hits VALUES (0); UPDATE hits SET visitor = 1 WHERE shard = 1; DELETE FROM hits WHERE shard = 1");
    assert_eq!(alone.value::<i64>("SELECT count(*) FROM hits"), 4501);

    // Its rows are new to another roll-up, whatever the client calls itself.
    let original = Original::new(&["--table=hits1"]);
    original.server.client().run("CREATE DATABASE other");
    let other = &mut original.server.connect("other");
    other.run(&format!("CREATE EXTENSION hyperbit; {TABLES}; DROP TABLE hits1; {CREATE}"));
    output(original.pg_restore("other").env("PGAPPNAME", "pg_restore").arg("-j2"));
    assert_working(other);
}

#[test]
fn a_standby_reads_it() {
    let primary = server_with_rollup(&[]);
    let standby = primary.standby();
    primary.client().run("INSERT INTO hits SELECT * FROM some_hits(1, 9000, 10)");
    let reader = &mut standby.client();
    wait_until("the standby catches up", || reader.value("SELECT count(*) = 5060 FROM hits"));
    assert_current(reader);
    assert!(reader.value::<bool>("SELECT parts >= 4 AND problem IS NULL FROM hyperbit_rollups"));
}

/// A check takes any excess for pruning, and a restored roll-up has no record of its former partitions.
#[test]
fn a_restore_neither_forgets_a_doubt_nor_hides_a_partition_that_comes_back() {
    let server = Server::new(&[]);
    server.client().run(
        "CREATE TABLE paused AS SELECT date '2026-01-01' AS day, i FROM generate_series(1, 100) AS i;
         SELECT hyperbit_create_rollup('doubted', 'SELECT day, count(*) FROM paused GROUP BY 1');
         DELETE FROM paused WHERE i <= 50;
         ALTER TABLE paused DISABLE TRIGGER USER;
         INSERT INTO paused VALUES ('2026-01-01', 0);
         ALTER TABLE paused ENABLE TRIGGER USER;

         CREATE TABLE parted (i int) PARTITION BY RANGE (i);
         CREATE TABLE leaf PARTITION OF parted DEFAULT;
         INSERT INTO parted SELECT generate_series(1, 100);
         SELECT hyperbit_create_rollup('total', 'SELECT count(*) FROM parted');
         ALTER TABLE parted DETACH PARTITION leaf",
    );
    output(
        server.program("pg_dump").args(["-Fc", "postgres", "-f"]).arg(server.home().join("dump")),
    );
    let original = Original { server, rows: String::new() };
    let copy = &mut original.restore("copy", &[&[]]);
    const DOUBTED: &str =
        "SELECT rollup::text FROM hyperbit_rollups WHERE problem IS NOT NULL ORDER BY 1";
    copy.run("CALL hyperbit_refresh()");
    assert_eq!(copy.lines(DOUBTED), "doubted");

    copy.run("ALTER TABLE parted ATTACH PARTITION leaf DEFAULT");
    copy.run("CALL hyperbit_refresh()");
    assert_eq!(copy.lines(DOUBTED), "doubted\ntotal");

    copy.run("SELECT hyperbit_accept_rollup('doubted'), hyperbit_rebuild_rollup('total', 'true')");
    assert_eq!(copy.lines(DOUBTED), "");
    assert_eq!(
        copy.value::<i64>("SELECT count(*) FROM pg_description WHERE description ~ 'has doubts'"),
        0
    );
}

#[test]
fn a_deleted_group_is_no_fault_when_its_rows_are_restored_last() {
    let original = Original::after("DELETE FROM daily WHERE day = '2026-01-02'", &[]);
    let mut copy = original.restore("copy", &[&[&original.putting_last("TABLE DATA public hits")]]);
    copy.run("CALL hyperbit_refresh()");
    assert_eq!((copy.lines(ROWS), problem(&mut copy)), (original.rows, None));
}
