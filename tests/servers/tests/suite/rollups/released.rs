//! The roll-ups that the library of 0.3.0 itself made and dumped, as `tests/golden/0.3.0` has them.

use hyperbit_tests::{Server, Sql};
use postgres::Client;

use crate::dump::{load, restore};
use crate::upgrade::install_release;

const DUMP: &str = include_str!("../../../../golden/0.3.0/dump.sql");
const VIEWS: &str = include_str!("../../../../golden/0.3.0/views.sql");
const ROWS_OF_VIEWS: &str = include_str!("../../../../golden/0.3.0/views.txt");

const FORMATS: &str =
    "SELECT string_agg(DISTINCT format::text, ',') FROM hyperbit_internal.rollup_records";

#[track_caller]
fn assert_has_history(client: &mut Client) {
    assert_eq!(client.lines(VIEWS), ROWS_OF_VIEWS.trim_end());
}

/// Writes in every way, checks that the roll-ups follow, and rolls that back.
#[track_caller]
fn assert_counting(client: &mut Client) {
    let figures = "SELECT ARRAY[(SELECT sum(n) FROM daily), (SELECT n FROM daily WHERE day = '2026-02-02'),
                                (SELECT sum(hits) FROM by_url), (SELECT hits FROM by_url WHERE length(url) > 3000), (SELECT n FROM total),
                                (SELECT sum(updated_rows + deleted_rows) FROM hyperbit_rollups WHERE rollup = 'total'::regclass)]::bigint[]";
    let changes = client.value::<Vec<Option<i64>>>(figures)[5].unwrap();
    client.run(
        "BEGIN;
         INSERT INTO hits VALUES (0, '2026-02-01 20:00Z', 1);
         CREATE TABLE brought AS SELECT 2 AS shard, timestamptz '2026-02-02' AS ts, 1 AS visitor;
         ALTER TABLE hits ATTACH PARTITION brought FOR VALUES IN (2);
         ALTER TABLE hits DETACH PARTITION brought;
         INSERT INTO brought TABLE brought;
         ALTER TABLE hits ATTACH PARTITION brought FOR VALUES IN (2);
         INSERT INTO pages SELECT * FROM pages WHERE length(url) > 3000;
         UPDATE pages SET url = '/1' WHERE url IS NULL;
         DELETE FROM pages WHERE url = '/erased'",
    );
    assert_eq!(client.value::<Vec<i64>>(figures), [905, 3, 38, 2, 40, changes + 2]);
    client.run("ROLLBACK");
}

#[test]
fn they_keep_their_history_and_count_before_and_after_the_update() {
    let server = Server::new(&[]);
    let old = &mut install_release(&server, "old", "0.3.0");
    load(&server, "old", "postgres", DUMP);
    assert_has_history(old);
    assert_counting(old);
    old.run("CREATE ROLE reader; GRANT SELECT ON by_url TO reader; CREATE VIEW above AS TABLE by_url; CALL hyperbit_refresh()");
    assert_has_history(old);

    // The commands work there too.
    old.run("SELECT hyperbit_create_rollup('later', 'SELECT url, day, count(*) AS n FROM pages GROUP BY 1, 2')");
    old.run("SELECT hyperbit_create_rollup('brief', 'SELECT count(*) FROM pages'); DROP VIEW brief CASCADE");
    old.run("SELECT hyperbit_rebuild_rollup('daily', 'day IS NULL'); ALTER TABLE hits DETACH PARTITION hits1");
    assert!(old.batch_execute("CREATE OR REPLACE VIEW later_source AS TABLE later").is_err());
    assert!(old.value::<bool>("SELECT to_regclass('brief_parts') IS NULL AND bool_and(is_maintained) FROM hyperbit_rollups"));

    // Release 0.3.0 let a column be added to the parts.
    old.run("SET check_function_bodies = off; SET row_security = off; ALTER TABLE total_parts ADD note text; RESET ALL");
    old.run("ALTER EXTENSION hyperbit UPDATE; ALTER TABLE total_parts DROP note; ALTER TABLE hits ATTACH PARTITION hits1 FOR VALUES IN (1)");
    assert_eq!(old.lines(FORMATS), "2");
    assert_has_history(old);
    assert_counting(old);
    assert!(old.value::<bool>(
        "SELECT has_table_privilege('reader', oid, 'SELECT') AND reloptions = '{security_barrier=true}'
                AND (SELECT bool_and(problem IS NOT NULL) FROM hyperbit_rollups)
                AND (SELECT (updated_rows, deleted_rows) = (1, 12) FROM hyperbit_rollups WHERE rollup = oid)
                AND NOT EXISTS (SELECT FROM by_url_parts WHERE key1 = '/secret' OR is_indexed IS NULL AND length(key1) < 100)
         FROM pg_class WHERE relname = 'by_url'"
    ));
    old.run("CALL hyperbit_refresh()");
    assert_eq!(old.value::<i64>("SELECT count(problem) FROM hyperbit_rollups"), 0);
    assert_eq!(old.value::<i64>("SELECT hyperbit_check_rollup('later')"), 0);
    old.run("DROP EXTENSION hyperbit CASCADE; TABLE by_url_parts");
}

#[test]
fn their_dump_restores_and_a_refresh_converts_them() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    load(&server, "postgres", "postgres", DUMP);
    assert_has_history(client);
    assert_eq!(
        client.value::<i64>(
            "SELECT count(*) FROM hyperbit_rollups WHERE is_maintained AND problem IS NULL"
        ),
        3
    );
    assert_counting(client);
    assert_has_history(&mut restore(&server, "unconverted", &["-Fd", "-j2"]));

    assert_eq!(client.lines(FORMATS), "1");
    client.run("CALL hyperbit_refresh()");
    assert_eq!(client.lines(FORMATS), "2");
    assert_has_history(client);
    assert_counting(client);
    let copy = &mut restore(&server, "converted", &["-Fc"]);
    assert_has_history(copy);
    assert_counting(copy);
}

#[test]
fn they_can_be_altered_as_soon_as_they_are_restored() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    load(&server, "postgres", "postgres", DUMP);
    client.run(
        "ALTER TABLE hits ALTER visitor TYPE bigint; ALTER TABLE hits ALTER visitor TYPE integer;
         SELECT hyperbit_alter_rollup(rollup, query) FROM hyperbit_rollups; ALTER VIEW by_url RENAME n TO hits",
    );
    assert_has_history(client);
    assert_counting(client);
}

/// Format 1 has NULL for such a sketch, which format 2 has for one that is not known.
#[test]
fn a_sketch_that_its_filter_left_empty_stays_so() {
    let server = Server::new(&[]);
    let old = &mut install_release(&server, "old", "0.3.0");
    old.run(
        "CREATE TABLE t AS SELECT 1 AS x;
         SELECT hyperbit_create_rollup('r', 'SELECT x, approx_count_distinct(x) FILTER (WHERE x < 0) AS n FROM t GROUP BY 1')",
    );
    assert!(old.value::<bool>("SELECT state1 IS NULL FROM r_parts"));
    old.run("ALTER EXTENSION hyperbit UPDATE");
    assert_eq!(old.value::<Vec<i64>>("SELECT ARRAY[n, hyperbit_check_rollup('r')] FROM r"), [0, 0]);
}

/// A parallel restore may create the triggers before it has loaded a partition, or the parts.
#[test]
fn their_dump_restores_with_the_triggers_first() {
    let server = Server::new(&[]);
    let [data, triggers] = ["\nCOPY public.", "\nCREATE TRIGGER"].map(|it| DUMP.find(it).unwrap());
    load(
        &server,
        "postgres",
        "postgres",
        &[&DUMP[..data], &DUMP[triggers..], &DUMP[data..triggers]].concat(),
    );
    assert_has_history(&mut server.client());
    assert_counting(&mut server.client());
}
