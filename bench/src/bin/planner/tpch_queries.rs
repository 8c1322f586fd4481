//! TPC-H in two copies of one database, of which only the second is measured and sampled.

use hyperbit_bench::{Table, interleave, time};
use hyperbit_tests::{Server, Sql, number_after};
use postgres::Client;

use crate::{error, tpch};

type Sessions = [Client; 2];

pub fn run(server: &Server, settings: &str) {
    load(server);
    let sessions = &mut ["before", "after"].map(|database| server.connect(database));
    sessions.iter_mut().for_each(|client| client.run(settings));
    distinct_counts(&mut sessions[1]);
    let with_counts: Vec<_> = (1..=22).map(|number| race(sessions, number).1).collect();
    let queries: Vec<_> = (1..=22).map(tpch::query).collect();
    let sample = || {
        _ = sessions[1]
            .execute("SELECT FROM hyperbit_analyze_joins($1::text[])", &[&queries])
            .expect("it succeeds")
    };
    println!("Sampling the keys of all the queries took {:.1} s.\n", time(sample) / 1000.0);
    race_queries(sessions, &with_counts);
}

fn load(server: &Server) {
    server.client().run("CREATE DATABASE before");
    let mut client = server.connect("before");
    tpch::load(&mut client);
    client.run(
        "CREATE EXTENSION hyperbit;
         SELECT setseed(0.5);
         CREATE UNLOGGED TABLE skewed AS
         SELECT floor(exp(random() * random() * ln(1e9)))::bigint AS x FROM generate_series(1, 5000000)",
    );
    client.run("VACUUM (FREEZE, ANALYZE)");
    drop(client);
    server.client().run("CREATE DATABASE after TEMPLATE before STRATEGY file_copy");
}

fn distinct_counts(client: &mut Client) {
    let mut table = Table::new("column | true | ANALYZE | hyperbit_analyze | error");
    let (mut errors, mut seconds) = (Vec::new(), String::new());
    for name in tpch::TABLES.iter().chain(&["skewed"]) {
        eprintln!("measuring {name}");
        let mut rows = Vec::new();
        let elapsed = time(|| {
            rows = client
                .query(&format!("SELECT * FROM hyperbit_analyze('{name}')"), &[])
                .expect("it succeeds");
        });
        if *name == "lineitem" {
            seconds = format!("{:.1}", elapsed / 1000.0);
        }
        for row in rows {
            let (column, old, measured): (&str, i64, i64) = (row.get(0), row.get(1), row.get(2));
            let truth: i64 = client.value(&format!(
                "SELECT count(*) FROM (SELECT DISTINCT {column} FROM {name}) AS d"
            ));
            let error = |estimate: i64| 100.0 * (estimate as f64 / truth as f64 - 1.0);
            errors.push(error(measured).abs());
            if error(old).abs() > 30.0 {
                table.row(format!(
                    "{name}.{column} | {truth} | {old} | {measured} | {:+.2} %",
                    error(measured)
                ));
            }
        }
    }
    let worst = errors.iter().copied().fold(0.0, f64::max);
    println!("The columns where ANALYZE is off by over 30 %:\n\n{table}");
    println!(
        "The worst error in all {} columns is {worst:.2} %. lineitem took {seconds} s.\n",
        errors.len()
    );
}

/// By what factor the rows of a plan's joins were misjudged, at worst. A join that is run for each
/// row of another, or is stopped early, is compared as it stands.
fn estimate_error(client: &mut Client, query: &str) -> f64 {
    let plan = client.lines(&format!("EXPLAIN (ANALYZE, TIMING off) {query}"));
    let joins =
        plan.lines().filter(|line| ["Join  (", "Loop  ("].iter().any(|it| line.contains(it)));
    let of_join =
        |line| Some(error(number_after(line, " rows=")?, number_after(line, "actual rows=")?));
    joins.filter_map(of_join).fold(1.0, f64::max)
}

/// A query's milliseconds in the first copy, and the ratio of those in the second if its plan differs there.
fn race(sessions: &mut Sessions, number: usize) -> (f64, Option<f64>) {
    let query = tpch::query(number);
    let [old_plan, new_plan] =
        sessions.each_mut().map(|client| client.lines(&format!("EXPLAIN (COSTS off) {query}")));
    if old_plan == new_plan {
        return (time(|| sessions[0].run(&query)), None);
    }
    let [before, after] =
        interleave(&format!("TPC-H {number}"), 3, [0, 1], |&i| time(|| sessions[i].run(&query)));
    let ratio = after.over(&before);
    if ratio > 1.15 {
        println!("TPC-H {number} went from\n{old_plan}\nto the slower\n{new_plan}\n");
    }
    (before.median(), Some(ratio))
}

fn race_queries(sessions: &mut Sessions, with_counts: &[Option<f64>]) {
    let mut table = Table::new(
        "TPC-H | error before | error after | ms before | with counts | with samples too",
    );
    let cell = |ratio: Option<f64>| ratio.map_or("same plan".into(), |it| format!("{it:.2}"));
    for (number, &with_counts) in (1..).zip(with_counts) {
        let query = tpch::query(number);
        let [old_error, new_error] =
            sessions.each_mut().map(|client| estimate_error(client, &query));
        let (ms, with_samples) = race(sessions, number);
        let [with_counts, with_samples] = [with_counts, with_samples].map(cell);
        table.row(format!(
            "{number} | {old_error:.1} | {new_error:.1} | {ms:.0} | {with_counts} | {with_samples}"
        ));
    }
    println!("{table}");
}
