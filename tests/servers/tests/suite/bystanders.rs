//! Other people's statements neither fail nor wait for the sake of statistics.

use hyperbit_tests::{Server, Sql};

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
