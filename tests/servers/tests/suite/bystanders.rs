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
