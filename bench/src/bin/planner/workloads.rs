//! Estimates and times for whole workloads, with and without samples of their keys.

use std::path::Path;

use hyperbit_bench::{Table, interleave, median, time};
use hyperbit_tests::{Server, Sql, output};
use postgres::Client;

use crate::generator::{BASEBALL, Query, SHOP, Schema};
use crate::{error, planning_time, plots};

const QUERIES: usize = 210;

/// What was measured of one query: by stock PostgreSQL, and then with samples.
pub struct Outcome {
    pub errors: [f64; 2],
    pub ms: [f64; 2],
}

pub fn run(server: &Server, settings: &str) {
    let data = std::env::var("LAHMAN_DIR").expect("make sets LAHMAN_DIR");
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().expect("a number"));
    let mut table = Table::new(
        "workload | estimator | geometric mean | 95th percentile | worst | within 2 × | total ms | planning 7 tables, ms",
    );
    let mut plotted = Vec::new();
    for (name, schema, script) in [
        ("baseball", BASEBALL, "examples/baseball_tables.sql"),
        ("shop", SHOP, "bench/src/bin/planner/shop.sql"),
    ] {
        server.client().run(&format!("CREATE DATABASE {name}"));
        output(server.psql(name).args(["-v", &format!("data={data}"), "-f", script]));
        let client = &mut server.connect(name);
        client
            .run(&format!("CREATE EXTENSION hyperbit; SET synchronize_seqscans = off; {settings}"));
        let (outcomes, planning) = measure(client, name, &schema, seed);
        for (i, estimator) in ["PostgreSQL", "with samples"].into_iter().enumerate() {
            let mut errors: Vec<_> = outcomes.iter().map(|it| it.errors[i]).collect();
            errors.sort_by(f64::total_cmp);
            table.row(format!(
                "{name} | {estimator} | {:.2} | {:.2} | {:.0} | {:.0} % | {:.0} | {:.2}",
                (errors.iter().map(|it| it.ln()).sum::<f64>() / QUERIES as f64).exp(),
                errors[QUERIES * 95 / 100],
                errors[QUERIES - 1],
                100.0 * errors.partition_point(|&it| it <= 2.0) as f64 / QUERIES as f64,
                outcomes.iter().map(|it| it.ms[i]).sum::<f64>(),
                planning[i] / 1000.0,
            ));
        }
        plotted.push((name, outcomes));
    }
    println!("{table}");
    if seed == 1 && settings.is_empty() {
        plots::draw(Path::new("docs/plots"), &plotted).expect("the plots can be written");
    }
}

/// Each query's outcome, and the median planning times of those with seven tables.
fn measure(
    client: &mut Client,
    name: &str,
    schema: &Schema,
    seed: u64,
) -> (Vec<Outcome>, [f64; 2]) {
    eprintln!("generating and sampling the {name} workload");
    let queries = schema.queries(client, seed, QUERIES);
    let sampling = time(|| sample(client, &queries));
    let keys = "SELECT concat(count(*), ' keys, of at most ', max(bytes), ' bytes and ', max(sampled_rows), ' rows') FROM hyperbit_join_keys";
    println!(
        "The {name} workload has {}. Sampling took {:.1} s.\n",
        client.lines(keys),
        sampling / 1000.0
    );

    let outcomes = queries.iter().map(|query| outcome(client, query)).collect();
    let widest = queries.iter().filter(|query| query.tables == 7);
    let planning: Vec<_> =
        widest.map(|query| planning_time(client, &format!("SELECT {}", query.from), 3)).collect();
    let most = planning.iter().map(|[off, on]| on - off).fold(0.0, f64::max);
    println!("Planning a query of seven tables took at most {:.2} ms more.\n", most / 1000.0);
    (outcomes, [0, 1].map(|i| median(planning.iter().map(|it| it[i]))))
}

/// As one statement, so that each table is read only twice.
fn sample(client: &mut Client, queries: &[Query]) {
    let all: Vec<_> = queries.iter().map(|query| format!("SELECT {}", query.from)).collect();
    client
        .execute("SELECT FROM hyperbit_analyze_joins($1)", &[&all.join(" UNION ALL ")])
        .expect("it succeeds");
}

fn outcome(client: &mut Client, query: &Query) -> Outcome {
    let count = format!("SELECT count(*) {}", query.from);
    let set = |client: &mut Client, setting: &str| {
        client.run(&format!("SET hyperbit.enable_planner = {setting}"))
    };
    let [off, on] = ["off", "on"].map(|setting| {
        set(client, setting);
        let estimate = client.estimated_rows(&format!("SELECT {}", query.from));
        (error(estimate, query.rows), client.lines(&format!("EXPLAIN (COSTS off) {count}")))
    });
    let mut race = |rounds| {
        let timings = interleave("", rounds, ["off", "on"], |setting| {
            set(client, setting);
            time(|| client.run(&count))
        });
        timings.map(|it| it.median())
    };
    let is_loss = |[before, after]: [f64; 2]| after > 100.0 && after > 1.5 * before;
    // One run can't tell a loss from noise.
    let ms = Some(race(1)).filter(|&ms| !is_loss(ms)).unwrap_or_else(|| race(5));
    if is_loss(ms) {
        println!(
            "{count}\nwent from {:.0} ms with\n{}\nto {:.0} ms with\n{}\n",
            ms[0], off.1, ms[1], on.1
        );
    }
    if on.0 > 2.5 {
        eprintln!(
            "misjudged {:.1} ×, or {:.1} × without samples, with {} rows: {count}",
            on.0, off.0, query.rows
        );
    }
    Outcome { errors: [off.0, on.0], ms }
}
