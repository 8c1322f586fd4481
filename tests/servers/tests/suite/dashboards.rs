//! `hyperbit.approximate_count_distinct` for a role, through a driver and through another server.

use hyperbit_tests::{Server, Sql, lacks};
use postgres::{Client, NoTls};

const COUNT: &str = "SELECT count(DISTINCT x) FROM t";
const EXACT: i64 = 50_000;

/// A server with the setting on for the role `dashboard`, and the approximate result of [`COUNT`].
fn server() -> (Server, i64) {
    let server = Server::new(&[]);
    let client = &mut server.client();
    client.run(&format!(
        "CREATE ROLE dashboard LOGIN;
         ALTER ROLE dashboard SET session_preload_libraries = hyperbit;
         ALTER ROLE dashboard SET hyperbit.approximate_count_distinct = on;
         CREATE TABLE t AS SELECT generate_series(1, {EXACT}) AS x;
         GRANT SELECT ON t TO dashboard"
    ));
    let approximate = client.value("SELECT approx_count_distinct(x) FROM t");
    assert_ne!(approximate, EXACT);
    (server, approximate)
}

#[test]
fn a_driver_s_prepared_statement_follows_the_role_s_setting() {
    let (server, approximate) = server();
    assert_eq!(server.client().value::<i64>(COUNT), EXACT);

    let login = format!("{} user=dashboard", server.connection_string("postgres"));
    let client = &mut Client::connect(&login, NoTls).unwrap();
    client.run("SET plan_cache_mode = force_generic_plan");
    let statement = client.prepare(&format!("{COUNT} WHERE x > $1")).unwrap();
    let count = |client: &mut Client| client.query_one(&statement, &[&0]).unwrap().get::<_, i64>(0);
    assert_eq!(count(client), approximate);
    client.run("SET hyperbit.approximate_count_distinct = off");
    assert_eq!(count(client), EXACT);
    client.run("RESET ALL; SET plan_cache_mode = force_generic_plan");
    assert_eq!(count(client), approximate);

    // SQL can name a driver's statement too, and so reach its cached plan.
    let name: String =
        client.value("SELECT name FROM pg_prepared_statements WHERE statement ~ '^SELECT count'");
    client.run(&format!("CREATE TEMPORARY TABLE kept AS EXECUTE {name} (0)"));
    assert_eq!(client.value::<i64>("TABLE kept"), EXACT);
    assert_eq!(count(client), approximate);
}

#[test]
fn another_server_gets_exact_counts_from_a_role_with_the_setting() {
    if lacks("postgres_fdw", "distinct counts for another server") {
        return;
    }
    let (shard, approximate) = server();
    let coordinator = Server::new(&[]);
    let client = &mut coordinator.client();
    client.run(&format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE SERVER shard FOREIGN DATA WRAPPER postgres_fdw
             OPTIONS (host '{}', dbname 'postgres', application_name 'renamed');
         CREATE USER MAPPING FOR postgres SERVER shard OPTIONS (user 'dashboard');
         CREATE FOREIGN TABLE t (x integer) SERVER shard",
        shard.home().display()
    ));
    assert!(
        client.lines(&format!("EXPLAIN VERBOSE {COUNT}")).contains("SQL: SELECT count(DISTINCT")
    );
    assert_eq!(client.value::<i64>(COUNT), EXACT);

    // With the setting on here too, what the other server would have counted is still left to it.
    client.run(
        "LOAD 'hyperbit'; SET hyperbit.approximate_count_distinct = on;
         CREATE TABLE parent (x integer) PARTITION BY RANGE (x);
         ALTER TABLE parent ATTACH PARTITION t DEFAULT",
    );
    assert_eq!(client.value::<i64>(COUNT), EXACT);
    assert_eq!(client.value::<i64>("SELECT count(DISTINCT x) FROM parent"), approximate);
    client.run("SET enable_partitionwise_aggregate = on");
    let plan = client.lines("EXPLAIN VERBOSE SELECT count(DISTINCT x) FROM parent GROUP BY x");
    assert!(plan.contains("SQL: SELECT count(DISTINCT"), "{plan}");
}
