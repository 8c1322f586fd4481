//! A warning comes once a statement even when the server has no shared memory to spare.

use hyperbit_tests::{Server, Sql};
use postgres::error::SqlState;

/// Checks the warnings on a server whose lock table has grown into the spare shared memory, and
/// returns whether that left too little for the extension.
fn runs_out_of_shared_memory(locks_per_transaction: u32) -> bool {
    let server = Server::new(&[&format!("max_locks_per_transaction = {locks_per_transaction}")]);
    let locks = "SELECT count(pg_advisory_xact_lock(i)) FROM generate_series(1, 500000) AS i";
    let error = server.client().batch_execute(locks).unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::OUT_OF_MEMORY));

    let client = &mut server.client();
    for statements in 1..=2 {
        let query = "SELECT approx_count_distinct(s) + cardinality(hll_agg(s))
                     FROM generate_series(1, 3) AS i, sketch_add(NULL, i) AS s";
        assert_eq!(client.value::<i64>(query), 6);
        assert_eq!(server.log().matches("WARNING:  each sketch").count(), statements);
    }
    client.value(
        "SELECT NOT EXISTS (SELECT FROM pg_shmem_allocations WHERE name ^@ 'hyperbit: once')",
    )
}

#[test]
fn warnings_survive_exhausted_shared_memory() {
    // The lock table grows in steps, so what it leaves over depends on its size.
    assert!((30..60).any(runs_out_of_shared_memory));
}
