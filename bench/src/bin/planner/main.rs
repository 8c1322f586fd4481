//! `make bench-planner`: estimates, plans and times beside stock PostgreSQL's.
//!
//! `SET=workloads`, `cases`, `limits` or `tpch` runs one part, and `SET=random_page_cost=1.1` plans with
//! another setting. `SEED=2` in the environment generates other workloads. `SET=fit` measures nothing,
//! and fits the constants of the costs instead.

mod cases;
mod fit;
mod generator;
mod limits;
// The accuracy benchmark uses the rest of it.
#[allow(dead_code)]
#[path = "../accuracy/plot.rs"]
mod plot;
mod plots;
mod race;
mod terms;
mod tpch;
mod tpch_queries;
mod workloads;

use hyperbit_tests::{Server, Sql, number_after};
use postgres::Client;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() {
    let (settings, only): (Vec<_>, Vec<_>) =
        std::env::args().skip(1).partition(|it| it.contains('='));
    let settings: String = settings.iter().map(|setting| format!("SET {setting};")).collect();
    let server = hyperbit_bench::server();
    if only == ["fit"] {
        return fit::run(&server, &settings);
    }
    let parts = [
        ("workloads", workloads::run as fn(&Server, &str)),
        ("cases", cases::run),
        ("limits", limits::run),
        ("tpch", tpch_queries::run),
    ];
    for (name, run) in parts {
        if only.is_empty() || only.iter().any(|wanted| wanted == name) {
            run(&server, &settings);
        }
    }
}

/// The factor by which a number of rows was misjudged.
fn error(estimate: f64, truth: f64) -> f64 {
    (estimate.max(1.0) / truth.max(1.0)).ln().abs().exp()
}

/// The mean microseconds of the middle half of some rounds, with the hook off and on. EXPLAIN gives
/// only whole microseconds, so a median would be too coarse.
fn planning_time(client: &mut Client, query: &str, rounds: usize) -> [f64; 2] {
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..2 * rounds + 2 {
        client.run(&format!("SET hyperbit.enable_planner = {}", round % 2));
        let plan = client.lines(&format!("EXPLAIN (SUMMARY, COSTS off) {query}"));
        times[round % 2].push(1000.0 * number_after(&plan, "Planning Time:").expect("a summary"));
    }
    times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        let middle = &times[times.len() / 4..times.len() * 3 / 4];
        middle.iter().sum::<f64>() / middle.len() as f64
    })
}
