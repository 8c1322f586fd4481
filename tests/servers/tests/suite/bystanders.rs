//! Other people's statements neither fail nor wait for the sake of statistics.

use hyperbit_tests::{Server, Sql, leave_out};

const SAMPLED: &str = "
    CREATE TABLE a AS SELECT generate_series(1, 100) AS k;
    CREATE TABLE b AS TABLE a;
    CREATE TABLE c AS TABLE a;
    SELECT FROM unnest('{a,b,c}'::regclass[]) AS t, hyperbit_analyze(t);
    SELECT FROM hyperbit_analyze_joins('SELECT FROM a JOIN b USING (k)')";

#[test]
fn a_join_is_planned_after_our_tables_were_rebuilt_or_dropped() {
    let server = Server::new(&["shared_preload_libraries = hyperbit"]);
    let other = &mut server.client();
    other.run(SAMPLED);
    for change in [
        "REINDEX SCHEMA CONCURRENTLY hyperbit_internal",
        "REINDEX TABLE CONCURRENTLY hyperbit_catalog",
        "VACUUM FULL hyperbit_catalog, hyperbit_internal.samples",
        "DROP EXTENSION hyperbit",
    ] {
        // With its tables locked and cached, EXECUTE has no cause to read invalidations.
        let client = &mut server.client();
        client.run(
            "BEGIN;
             SELECT FROM a JOIN b USING (k);
             SELECT FROM c WHERE k = 1;
             PREPARE later AS SELECT FROM a JOIN c USING (k)",
        );
        other.run(change);
        client.run("EXECUTE later; COMMIT");
    }
}

#[test]
fn planning_waits_for_no_lock_on_any_part_of_our_tables() {
    let server = Server::new(&["shared_preload_libraries = hyperbit", "lock_timeout = 20s"]);
    let other = &mut server.client();
    other.run(crate::FIXTURE);
    let toast = other.lines(
        "SELECT reltoastrelid::regclass::text FROM pg_class WHERE relname = 'hyperbit_catalog'",
    );
    for index in ["hyperbit_catalog_pkey".into(), format!("{toast}_index")] {
        other.run(&format!("BEGIN; REINDEX INDEX {index}"));
        let client = &mut server.client();
        assert!(!crate::knows_the_overlap(client));
        other.run("COMMIT");
        assert!(crate::knows_the_overlap(client));
    }
}

#[test]
fn sampling_keeps_only_the_lock_of_a_select() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    client.run(SAMPLED);
    for query in [
        "UPDATE a SET k = 0 FROM b WHERE a.k = b.k",
        "SELECT FROM a JOIN b USING (k) FOR UPDATE",
        "WITH gone AS (DELETE FROM a USING b WHERE a.k = b.k RETURNING 1) INSERT INTO c TABLE gone",
        "MERGE INTO c USING (a JOIN b USING (k)) ON true WHEN MATCHED THEN DELETE",
    ] {
        client.run(&format!("BEGIN; SELECT hyperbit_analyze_joins('{query}')"));
        let locks = "SELECT concat(relation::regclass, ' ', mode) FROM pg_locks
                     WHERE relation = ANY ('{a,b,c}'::regclass[]) AND pid = pg_backend_pid() ORDER BY 1";
        assert_eq!(client.lines(locks), "a AccessShareLock\nb AccessShareLock", "{query}");
        client.run("COMMIT");
    }
}

const OPTION: &str =
    "SELECT coalesce(max(option), '') FROM pg_attribute, unnest(attoptions) AS option
                      WHERE attrelid = 'a'::regclass AND option LIKE 'n_distinct%'";

#[test]
fn privileges_can_be_changed_while_a_table_is_measured() {
    let server = Server::new(&["lock_timeout = 20s"]);
    let (analyst, other) = (&mut server.client(), &mut server.client());
    other.run("CREATE TABLE a AS SELECT generate_series(1, 1000) AS k");
    analyst.run("BEGIN; SELECT hyperbit_analyze('a')");
    other.run("GRANT SELECT (k) ON a TO PUBLIC");
    other.run("REVOKE SELECT ON a FROM PUBLIC");

    // One that is still open when we commit is not waited for, and the next refresh makes up for it.
    other.run("BEGIN; GRANT UPDATE (k) ON a TO PUBLIC");
    analyst.run("COMMIT");
    analyst.run("CALL hyperbit_refresh()");
    assert_eq!(server.log().matches("skipping the n_distinct options of \"a\"").count(), 2);
    other.run("COMMIT");
    assert_eq!(other.lines(OPTION), "");
    analyst.run("CALL hyperbit_refresh()");
    assert_eq!(other.lines(OPTION), "n_distinct=-1");
    assert!(other.value::<bool>("SELECT has_column_privilege('public', 'a', 'k', 'UPDATE')"));

    // Forgetting is put off in the same way.
    analyst.run("BEGIN; SELECT hyperbit_forget('a')");
    other.run("GRANT SELECT ON a TO PUBLIC");
    other.run("GRANT INSERT (k) ON a TO PUBLIC");
    analyst.run("COMMIT");
    assert_eq!(other.lines(OPTION), "");
}

#[test]
fn an_option_that_could_not_be_replaced_is_not_taken_for_the_users() {
    let server = Server::new(&[]);
    let (analyst, other) = (&mut server.client(), &mut server.client());
    analyst.run(
        "CREATE TABLE a AS SELECT generate_series(1, 1000) AS k; SELECT hyperbit_analyze('a')",
    );
    other.run("BEGIN; GRANT SELECT (k) ON a TO PUBLIC");
    analyst.run("INSERT INTO a TABLE a; SELECT hyperbit_analyze('a')");
    other.run("COMMIT");
    assert_eq!(other.lines(OPTION), "n_distinct=-1");
    analyst.run("SELECT hyperbit_forget('a')");
    assert_eq!(other.lines(OPTION), "");
}

#[test]
fn forgetting_brings_back_the_count_of_analyze_at_once() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    client.run(
        "CREATE TABLE a AS SELECT generate_series(1, 1000) AS k; SELECT hyperbit_analyze('a')",
    );
    let count = "SELECT n_distinct FROM pg_stats WHERE tablename = 'a'";
    for statement in
        ["BEGIN; UPDATE a SET k = k % 7; SELECT hyperbit_forget('a')", "ANALYZE a; COMMIT"]
    {
        client.run(statement);
        assert_eq!(client.value::<f32>(count), 7.0, "{statement}");
    }
}

#[test]
fn all_options_are_written_in_one_attempt() {
    let server = Server::new(&["autovacuum = off"]);
    let client = &mut server.client();
    client.run("CREATE TABLE a (k integer, l integer, m integer) PARTITION BY HASH (k)");
    for i in 0..5 {
        client.run(&format!(
            "CREATE TABLE a{i} PARTITION OF a FOR VALUES WITH (MODULUS 5, REMAINDER {i})"
        ));
    }
    client.run("INSERT INTO a SELECT i, i, i FROM generate_series(1, 1000) AS i");
    let before: i64 = client.value("SELECT txid_current()");
    client.run("SELECT hyperbit_analyze('a')");
    // One ID for each of the last two statements, and two for the attempt's nested subtransactions.
    assert_eq!(client.value::<i64>("SELECT txid_current()") - before, 4);
}

#[test]
fn an_option_is_not_written_if_it_was_rolled_back_or_overruled() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    client.run("CREATE TABLE a AS SELECT generate_series(1, 1000) AS k");
    for (afterwards, option) in [
        ("ROLLBACK TO before", ""),
        ("SELECT hyperbit_forget('a')", ""),
        ("ALTER TABLE a ALTER k SET (n_distinct = 7)", "n_distinct=7"),
        ("ANALYZE a", "n_distinct=-1"),
        ("SELECT hyperbit_forget('a')", "n_distinct=7"),
    ] {
        client.run(&format!(
            "BEGIN; CREATE TEMP TABLE written () ON COMMIT DROP; SAVEPOINT before;
             SELECT hyperbit_analyze('a'); {afterwards}; COMMIT"
        ));
        assert_eq!(client.lines(OPTION), option, "{afterwards}");
    }
}

#[test]
fn a_filter_that_fails_on_a_sampled_row_does_not_fail_the_query() {
    let server = Server::new(&["shared_preload_libraries = hyperbit"]);
    let client = &mut server.client();
    client.run(
        "CREATE TABLE people AS SELECT i AS id, i::text AS name, false AS active FROM generate_series(1, 1000) AS i;
         CREATE FUNCTION touchy(integer) RETURNS boolean LANGUAGE plpgsql IMMUTABLE LEAKPROOF
         AS 'BEGIN RETURN 1 / ($1 - 500) > 0; END'",
    );
    let mut filters = vec!["touchy(a.id)"];
    if client.value("SELECT EXISTS (SELECT FROM pg_collation WHERE collname = 'und-x-icu')") {
        client.run(
            "CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
             ALTER TABLE people ALTER name TYPE text COLLATE nocase",
        );
        filters.push("starts_with('12', a.name)");
    } else {
        leave_out("a filter under a nondeterministic collation", "this server has no ICU");
    }
    let join = "FROM people AS a JOIN people AS b USING (id)";
    client.run(&format!("ANALYZE people; SELECT hyperbit_analyze_joins('SELECT {join}')"));
    for filter in filters {
        let query = format!("SELECT count(*) {join} WHERE a.active AND {filter}");
        assert_eq!(client.value::<i64>(&query), 0);
    }
}
