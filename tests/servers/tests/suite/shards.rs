//! `examples/shards` on three real servers: a coordinator and two shards.

use hyperbit_tests::{Shards, Sql, lacks};
use postgres::Client;

/// The SQL that a query sends to the shards.
fn remote_sql(client: &mut Client, query: &str) -> Vec<String> {
    let plan = client.lines(&format!("EXPLAIN VERBOSE {query}"));
    plan.lines().filter_map(|line| Some(line.split_once("Remote SQL: ")?.1.to_owned())).collect()
}

#[test]
fn shards_build_sketches_and_the_coordinator_unites_them() {
    if lacks("postgres_fdw", "the example of shards") {
        return;
    }
    let shards = Shards::new(200_000);
    shards.connect(shards.servers.each_ref().map(|server| server.home()));
    let client = &mut shards.coordinator.client();
    client.run("CREATE TABLE local_hits AS TABLE hits");
    assert_eq!(client.value::<i64>("SELECT count(*) FROM local_hits"), 200_000);

    for (view, direct) in [
        ("visitors_by_site", "SELECT site, hyperbit_agg(visitor) FROM local_hits GROUP BY site"),
        ("visitors_by_day", "SELECT day, hyperbit_agg(visitor) FROM local_hits GROUP BY day"),
        ("visitors_in_all", "SELECT hyperbit_agg(visitor) FROM local_hits"),
    ] {
        let sent = remote_sql(client, &format!("TABLE {view}"));
        assert_eq!(sent.len(), 2, "{view}");
        assert!(
            sent.iter()
                .all(|sql| sql.contains("hyperbit_agg(visitor)") && sql.contains("GROUP BY")),
            "{sent:?}"
        );
        let mut rows =
            |query: &str| client.lines(&format!("SELECT q::text FROM ({query}) AS q ORDER BY 1"));
        assert_eq!(rows(&format!("TABLE {view}")), rows(direct), "{view}");
    }

    // Without the server option, rows travel instead.
    client.run("BEGIN; ALTER SERVER shard_1 OPTIONS (DROP extensions)");
    assert!(!remote_sql(client, "TABLE visitors_by_site")[0].contains("hyperbit_agg"));
    client.run("ROLLBACK");

    shards.servers[1].stop("fast");
    for client in [client, &mut shards.coordinator.client()] {
        let error =
            client.batch_execute("SELECT cardinality(visitors) FROM visitors_in_all").unwrap_err();
        assert!(error.code().unwrap().code().starts_with("08"), "{error:?}");
    }
}
