//! Fitting the constants of `core/src/join/prices.rs` to the times of real plans.
//!
//! Each query of the workloads is run with several plans. A plan's time is taken to be a sum of terms, each
//! a count of some work, such as probes of a hash table, times a constant. The constants are those that
//! minimise the squares of the relative errors, and are never negative.

use std::collections::HashSet;

use hyperbit_bench::{Table, median, time};
use hyperbit_tests::{Server, Sql};
use postgres::Client;

use crate::terms::{self, Counts, TERMS};
use crate::workloads::WORKLOADS;

/// Other queries than those by which the constants are judged.
const SEED: u64 = 2;

/// Each of these may give a query another plan.
const VARIANTS: [&str; 5] = [
    "SET LOCAL hyperbit.enable_planner = off",
    "SET LOCAL hyperbit.enable_planner = on",
    "SET LOCAL enable_nestloop = off",
    "SET LOCAL enable_hashjoin = off",
    "SET LOCAL enable_hashjoin = off; SET LOCAL enable_nestloop = off",
];

/// A plan is left out if it is too quick to be timed, or too slow to wait for.
const SHORTEST_MS: f64 = 2.0;
const TIMEOUT: &str = "SET LOCAL statement_timeout = '1s'";

struct Timed {
    counts: Counts,
    ms: f64,
}

pub fn run(server: &Server, settings: &str) {
    let mut plans = Vec::new();
    for workload in &WORKLOADS {
        workload.load(server);
        let client = &mut server.connect(workload.name);
        client.run(&format!("LOAD 'hyperbit'; {settings}"));
        let queries = workload.sampled_queries(client, SEED);
        for query in &queries[..queries.len() / 2] {
            plans.extend(time_plans(client, &format!("SELECT count(*) {}", query.from)));
        }
    }
    let constants = least_squares(&plans);
    let error = |plan: &Timed| (dot(&plan.counts, &constants) / plan.ms - 1.0).abs();
    println!(
        "{} plans, with a median error of {:.0} %. The unit, one row of a sequential scan, is {:.0} ns.\n",
        plans.len(),
        100.0 * median(plans.iter().map(error)),
        1e6 * constants[0],
    );
    let mut table =
        Table::new("work | fitted | PostgreSQL's charge | fitted surcharge | surcharge in use");
    for ((term, constant), in_use) in TERMS.iter().zip(constants).zip(terms::surcharges_in_use()) {
        let (fitted, charge) = (constant / constants[0], term.postgres_charge);
        let surcharge = (fitted - charge).max(0.0);
        table.row(format!(
            "{} | {fitted:.1} | {charge:.2} | {surcharge:.1} | {in_use:.1}",
            term.name
        ));
    }
    println!("{table}");
}

fn time_plans(client: &mut Client, query: &str) -> Vec<Timed> {
    let (mut seen, mut plans) = (HashSet::new(), Vec::new());
    for variant in VARIANTS {
        client.run(&format!("BEGIN; {variant}; {TIMEOUT}"));
        if seen.insert(client.lines(&format!("EXPLAIN (COSTS off) {query}"))) {
            plans.extend(time_plan(client, query).filter(|plan| plan.ms >= SHORTEST_MS));
        }
        client.run("ROLLBACK");
    }
    plans
}

/// Counting the rows slows a plan, so it is timed in a run of its own.
fn time_plan(client: &mut Client, query: &str) -> Option<Timed> {
    let explain = format!("EXPLAIN (ANALYZE, TIMING off, FORMAT json) {query}");
    let lines = client.simple_query(&explain).ok()?;
    let text = lines.iter().find_map(|line| match line {
        postgres::SimpleQueryMessage::Row(row) => row.get(0),
        _ => None,
    })?;
    let explained: serde_json::Value = serde_json::from_str(text).expect("EXPLAIN gives JSON");
    let counts = terms::count(&explained[0]["Plan"], client);
    let mut has_finished = true;
    let ms = time(|| has_finished = client.batch_execute(query).is_ok());
    has_finished.then_some(Timed { counts, ms: ms - explained[0]["Planning Time"].as_f64()? })
}

fn dot(a: &Counts, b: &Counts) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Coordinate descent: each constant in turn takes the best value that is not negative.
fn least_squares(plans: &[Timed]) -> Counts {
    const SWEEPS: usize = 5000;
    let rows: Vec<Counts> = plans.iter().map(|plan| plan.counts.map(|it| it / plan.ms)).collect();
    let mut constants = [0.0; TERMS.len()];
    for term in (0..SWEEPS).flat_map(|_| 0..TERMS.len()) {
        let slope: f64 = rows.iter().map(|row| row[term] * (1.0 - dot(row, &constants))).sum();
        let curvature: f64 = rows.iter().map(|row| row[term].powi(2)).sum();
        if curvature > 0.0 {
            constants[term] = (constants[term] + slope / curvature).max(0.0);
        }
    }
    constants
}
