//! Estimates and times for whole workloads, with and without samples of their keys.

use std::path::Path;

use hyperbit_bench::{Table, median, time};
use hyperbit_tests::{Server, Sql, output};
use postgres::Client;

use crate::generator::{BASEBALL, Query, SHOP, Schema};
use crate::plots::{self, Outcome};
use crate::race::{self, Race};
use crate::{error, planning_time};

pub struct Workload {
    pub name: &'static str,
    schema: Schema,
    scripts: &'static [&'static str],
    queries: usize,
}

const BASEBALL_TABLES: &str = "examples/baseball_tables.sql";

pub const WORKLOADS: [Workload; 3] = [
    Workload { name: "baseball", schema: BASEBALL, scripts: &[BASEBALL_TABLES], queries: 210 },
    Workload {
        name: "shop",
        schema: SHOP,
        scripts: &["bench/src/bin/planner/shop.sql"],
        queries: 210,
    },
    Workload {
        name: "copies",
        schema: BASEBALL,
        scripts: &[BASEBALL_TABLES, "bench/src/bin/planner/copies.sql"],
        queries: 90,
    },
];

/// Other settings, for both contenders. To save time, they are tried on the first third of the queries.
const CONDITIONS: [(&str, &str); 3] = [
    ("`random_page_cost` = 1.1", "SET random_page_cost = 1.1"),
    ("two parallel workers", "SET max_parallel_workers_per_gather = 2"),
    ("`work_mem` = 4MB", "SET work_mem = '4MB'"),
];

pub fn run(server: &Server, settings: &str) {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().expect("a number"));
    let mut errors = Table::new(
        "workload | estimator | geometric mean | 95th percentile | worst | within 2 × | planning 7 tables, ms",
    );
    let mut times = Table::new(&format!("workload | settings | {}", race::COLUMNS));
    let mut plotted = Vec::new();
    for workload @ Workload { name, .. } in &WORKLOADS {
        let connect = |more: &str| {
            let mut client = server.connect(name);
            client.run(&format!(
                "LOAD 'hyperbit'; SET synchronize_seqscans = off; {settings} {more}"
            ));
            client
        };
        workload.load(server);
        let client = &mut connect("");
        let queries = workload.sampled_queries(client, seed);
        let misjudged = estimate(client, name, &queries, &mut errors);

        let mut report = |label: &str, client: &mut Client, queries: &[Query]| {
            let race = |it: &Query| Race::of(client, &format!("SELECT count(*) {}", it.from));
            let races: Vec<_> = queries.iter().map(race).collect();
            let row = format!("{name} | {label} | {}", race::summary(&races));
            eprintln!("{row}");
            times.row(row);
            races
        };
        let races = report("usual", client, &queries);
        let third = &queries[..queries.len() / 3];
        for (label, setting) in CONDITIONS {
            report(label, &mut connect(setting), third);
        }
        let pages: i64 = client.value("SELECT sum(relpages) FROM pg_class WHERE oid >= 16384");
        with_memory(server, pages / 5, || report("memory for a fifth", &mut connect(""), third));

        let outcome = |(errors, Race(ms))| Outcome { errors, ms };
        plotted.push((*name, misjudged.into_iter().zip(races).map(outcome).collect()));
    }
    println!("{errors}\n{times}");
    if seed == 1 && settings.is_empty() {
        plots::draw(Path::new("docs/plots"), &plotted).expect("the plots can be written");
    }
}

impl Workload {
    pub fn load(&self, server: &Server) {
        let data = std::env::var("LAHMAN_DIR").expect("make sets LAHMAN_DIR");
        server.client().run(&format!("CREATE DATABASE {}", self.name));
        for script in self.scripts {
            output(server.psql(self.name).args(["-v", &format!("data={data}"), "-f", script]));
        }
        server.connect(self.name).run("CREATE EXTENSION hyperbit");
    }

    pub fn sampled_queries(&self, client: &mut Client, seed: u64) -> Vec<Query> {
        eprintln!("generating and sampling the {} workload", self.name);
        let queries = self.schema.queries(client, seed, self.queries);
        let texts: Vec<_> = queries.iter().map(|query| format!("SELECT {}", query.from)).collect();
        let sample = "SELECT FROM hyperbit_analyze_joins($1::text[])";
        let sampling = time(|| _ = client.execute(sample, &[&texts]).expect("it succeeds"));
        let keys = "SELECT concat(count(*), ' keys, of at most ', max(bytes), ' bytes and ', max(sampled_rows), ' rows') FROM hyperbit_join_keys";
        println!(
            "The {} workload has {}. Sampling took {:.1} s.\n",
            self.name,
            client.lines(keys),
            sampling / 1000.0
        );
        queries
    }
}

/// Does `work` with so many pages of `shared_buffers` and of `effective_cache_size`. The operating system
/// still has the rest in its cache, so nothing is really read from disk.
fn with_memory<R>(server: &Server, pages: i64, work: impl FnOnce() -> R) {
    let restart = |value: &str| {
        for setting in ["shared_buffers", "effective_cache_size"] {
            server.client().run(&format!("ALTER SYSTEM SET {setting} = {value}"));
        }
        server.stop("fast");
        server.start();
    };
    restart(&pages.to_string());
    work();
    restart("DEFAULT");
}

/// Adds a workload's rows to the table of errors, and gives each query's.
fn estimate(
    client: &mut Client,
    name: &str,
    queries: &[Query],
    table: &mut Table,
) -> Vec<[f64; 2]> {
    let mut of_query = |query: &Query| {
        ["off", "on"].map(|setting| {
            client.run(&format!("SET hyperbit.enable_planner = {setting}"));
            error(client.estimated_rows(&format!("SELECT {}", query.from)), query.rows)
        })
    };
    let misjudged: Vec<_> = queries.iter().map(&mut of_query).collect();
    let widest = queries.iter().filter(|query| query.tables == 7);
    let planning: Vec<_> =
        widest.map(|query| planning_time(client, &format!("SELECT {}", query.from), 3)).collect();

    for (i, estimator) in ["PostgreSQL", "with samples"].into_iter().enumerate() {
        let mut errors: Vec<_> = misjudged.iter().map(|it| it[i]).collect();
        errors.sort_by(f64::total_cmp);
        let count = errors.len();
        table.row(format!(
            "{name} | {estimator} | {:.2} | {:.2} | {:.0} | {:.0} % | {:.2}",
            (errors.iter().map(|it| it.ln()).sum::<f64>() / count as f64).exp(),
            errors[count * 95 / 100],
            errors[count - 1],
            100.0 * errors.partition_point(|&it| it <= 2.0) as f64 / count as f64,
            median(planning.iter().map(|it| it[i])) / 1000.0,
        ));
    }
    misjudged
}
