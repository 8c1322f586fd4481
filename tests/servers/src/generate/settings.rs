//! The settings under which a statement runs.

use super::{Generator, choose};

/// In the last, summer time lasts for three hours of the night that `t` covers.
pub const ZONES: [&str; 6] = [
    "UTC",
    "America/St_Johns",
    "Asia/Kathmandu",
    "America/New_York",
    "AAA3:07BBB,M3.2.0/0:01,M11.1.0/0:01",
    "AAA0BBB,J311/1,J311/5",
];

const NO_WORKERS: &str = "SET LOCAL max_parallel_workers_per_gather = 0;\n";
/// The tables are too small for workers to pay, so they are made to look free. The last statement
/// lets a function tell whether it is running in one.
const WORKERS: &str = "SET LOCAL max_parallel_workers_per_gather = 2;
SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0;
SELECT set_config('generated.leader', pg_backend_pid()::text, true);\n";

pub(super) fn any(generator: &mut Generator) -> String {
    let zone = choose(generator.rng, &ZONES);
    let memory = choose(generator.rng, &["512kB", "4MB"]);
    let workers = workers(generator);
    format!("SET LOCAL timezone = '{zone}'; SET LOCAL work_mem = '{memory}';\n{workers}")
}

fn workers(generator: &mut Generator) -> String {
    // The table `wide` asks for a worker whatever its size, so a subquery can have one when `t` has none.
    let smallest = if generator.one_in(4) {
        "0"
    } else if generator.needs_workers {
        "1GB"
    } else {
        return NO_WORKERS.to_owned();
    };
    format!("{WORKERS}SET LOCAL min_parallel_table_scan_size = '{smallest}';\n")
}
