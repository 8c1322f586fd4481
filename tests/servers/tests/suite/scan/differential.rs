//! Random queries of random tables, with the node and without.

use fastrand::Rng;
use hyperbit_tests::Sql;

use super::{assert_same, generate, server};

/// `SCAN_SEEDS=200` makes a longer run.
#[test]
fn random_queries_have_the_same_answers() {
    let server = server();
    let client = &mut server.client();
    client.run(generate::TYPES);
    let (mut with_rows, mut queries) = (0, 0);
    for seed in 0..std::env::var("SCAN_SEEDS").map_or(8, |seeds| seeds.parse().unwrap()) {
        let rng = &mut Rng::with_seed(seed);
        client.run(&generate::table(rng));
        if rng.bool() {
            client.run("VACUUM");
        }
        client.run("BEGIN; DELETE FROM t WHERE medium % 17 = 0; UPDATE t SET word = 'new' WHERE medium % 19 = 0");
        for _ in 0..40 {
            let settings = format!(
                "SET LOCAL timezone = '{}'; SET LOCAL work_mem = '{}'; SET LOCAL max_parallel_workers_per_gather = {};",
                rng.choice(generate::ZONES).unwrap(),
                rng.choice(["512kB", "4MB"]).unwrap(),
                rng.choice([0, 0, 0, 2]).unwrap(),
            );
            let query = generate::query(rng);
            // The test harness shows this only after a failure.
            println!("seed {seed}: {settings}");
            client.run(&settings);
            with_rows += usize::from(!assert_same(client, &query).is_empty());
            queries += 1;
        }
        client.run("ROLLBACK");
    }
    assert!(with_rows > queries * 3 / 4, "{with_rows} of {queries}");
}

#[test]
fn days_and_hours_are_right_where_clocks_change() {
    let server = server();
    let client = &mut server.client();
    client.run(
        "CREATE TABLE times AS SELECT i, start + i * interval '41 s' AS at
         FROM generate_series(0, 3000) AS i, unnest('{2010-03-13 20:00Z, 2010-11-06 20:00Z, 2011-12-29 20:00Z,
             1985-12-31 00:00Z, 1883-11-18 00:00Z, 294270-01-01}'::timestamptz[]) AS start ORDER BY start, i;
         INSERT INTO times SELECT * FROM times ORDER BY md5(at::text);
         ALTER TABLE times ALTER at SET (n_distinct = 10); ANALYZE times",
    );
    for zone in generate::ZONES.iter().chain(&["Pacific/Apia", "America/Sao_Paulo"]) {
        client.run(&format!("SET timezone = '{zone}'"));
        let in_zone = format!("(at AT TIME ZONE '{zone}')::date");
        for key in [
            "at::date",
            "date_trunc('day', at)",
            "date_trunc('hour', at)",
            "date_part('hour', at)",
            &in_zone,
        ] {
            assert_same(
                client,
                &format!("SELECT {key}, hyperbit_agg(i, 4), count(*) FROM times GROUP BY 1"),
            );
        }
    }
}
