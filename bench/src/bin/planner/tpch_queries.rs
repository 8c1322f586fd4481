//! `make bench-planner`: estimates, plans and times before and after `hyperbit_analyze`.
//! `make bench-planner SET=random_page_cost=1.1` plans with other settings.

mod tpch;

use hyperbit_bench::{Table, interleave, median, time};
use hyperbit_tests::{Server, Sql, number_after};
use postgres::Client;

const TWO_TABLES: &str = "SELECT FROM a JOIN b USING (key)";
const THREE_TABLES: &str = "SELECT count(*) FROM a JOIN b USING (key) JOIN c USING (tag)";

/// Sessions in two copies of one database, of which only the second has been measured.
type Sessions = [Client; 2];

fn main() {
    let server = hyperbit_bench::server();
    load(&server);
    let sessions = &mut ["before", "after"].map(|database| server.connect(database));
    for setting in std::env::args().skip(1) {
        sessions.iter_mut().for_each(|client| client.run(&format!("SET {setting}")));
    }
    distinct_counts(&mut sessions[1]);
    overlapping_keys(sessions);
    planning_time(&mut sessions[1]);
    tpch_queries(sessions);
}

fn load(server: &Server) {
    server.client().run("CREATE DATABASE before");
    let mut client = server.connect("before");
    tpch::load(&mut client);
    client.run(include_str!("../../../../examples/three_tables.sql"));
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
    for name in tpch::TABLES.iter().chain(&["skewed", "a", "b", "c"]) {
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

fn overlapping_keys(sessions: &mut Sessions) {
    let [before, after] =
        interleave("three tables", 7, [0, 1], |&i| time(|| sessions[i].run(THREE_TABLES)));
    let truth: i64 = sessions[0].value(&format!("SELECT count(*) FROM ({TWO_TABLES}) AS q"));
    let [old, new] = sessions.each_mut().map(|client| client.estimated_rows(TWO_TABLES));
    let [old_order, new_order] = sessions.each_mut().map(|client| {
        let plan = client.lines(&format!("EXPLAIN {THREE_TABLES}"));
        let conditions = plan.lines().filter(|line| line.contains(" Cond: "));
        let deepest = conditions.max_by_key(|line| line.len() - line.trim_start().len());
        if deepest.is_some_and(|line| line.contains("key")) { "a and b" } else { "a and c" }
    });
    let mut table = Table::new("overlapping keys | before | after");
    table.row(format!("estimate of a ⋈ b, which has {truth} rows | {old} | {new}"));
    table.row(format!("first join of three tables | {old_order} | {new_order}"));
    table.row(format!(
        "ms | {:.0} | {:.0}, or {:.1} × as fast",
        before.median(),
        after.median(),
        before.over(&after)
    ));
    println!("{table}");
}

fn planning_time(client: &mut Client) {
    let mut table = Table::new("warm planning time, µs | hook off | hook on | ratio");
    for (label, query) in [
        ("a ⋈ b", TWO_TABLES),
        ("three tables", THREE_TABLES),
        ("TPC-H 3", &tpch::query(3)),
        ("TPC-H 8", &tpch::query(8)),
    ] {
        let [off, on] = interleave(label, 41, ["off", "on"], |setting| {
            client.run(&format!("SET hyperbit.enable_planner = {setting}"));
            let explain = format!("EXPLAIN (SUMMARY, COSTS off) {query}");
            let mut once =
                |_| number_after(&client.lines(&explain), "Planning Time:").expect("a summary");
            (0..50).map(&mut once).sum::<f64>() * 1000.0 / 50.0
        });
        table.row(format!(
            "{label} | {:.1} | {:.1} | {:.2}",
            off.median(),
            on.median(),
            on.over(&off)
        ));
    }
    client.run("RESET hyperbit.enable_planner");
    println!("{table}");
}

/// By what factor the rows of a plan's joins and aggregates were misjudged: the geometric mean.
fn estimate_error(client: &mut Client, query: &str) -> f64 {
    let plan = client.lines(&format!("EXPLAIN (ANALYZE, TIMING off) {query}"));
    let nodes = plan.lines().filter(|line| {
        ["Join  (", "Loop  (", "Aggregate  ("].iter().any(|node| line.contains(node))
    });
    let logs: Vec<f64> = nodes
        .filter_map(|line| {
            Some(
                (number_after(line, " rows=")? / number_after(line, "actual rows=")?.max(1.0))
                    .ln()
                    .abs(),
            )
        })
        .collect();
    (logs.iter().sum::<f64>() / logs.len() as f64).exp()
}

fn tpch_queries(sessions: &mut Sessions) {
    let mut table =
        Table::new("TPC-H | error before | error after | plan | ms before | ms after | ratio");
    let mut ratios = Vec::new();
    for number in 1..=22 {
        let query = tpch::query(number);
        let [old_error, new_error] =
            sessions.each_mut().map(|client| estimate_error(client, &query));
        let [old_plan, new_plan] =
            sessions.each_mut().map(|client| client.lines(&format!("EXPLAIN (COSTS off) {query}")));
        let mut race = |rounds| {
            interleave(&format!("TPC-H {number}"), rounds, [0, 1], |&i| {
                time(|| sessions[i].run(&query))
            })
        };
        let [mut before, mut after] = race(3);
        // A few runs can't tell a small loss from noise.
        if after.over(&before) > 1.05 {
            [before, after] = race(11);
        }
        let ratio = after.over(&before);
        ratios.push(ratio);
        if ratio > 1.1 && old_plan != new_plan {
            println!("TPC-H {number} went from\n{old_plan}\nto the slower\n{new_plan}\n");
        }
        table.row(format!(
            "{number} | {old_error:.1} | {new_error:.1} | {} | {:.0} | {:.0} | {ratio:.2}",
            if old_plan == new_plan { "same" } else { "changed" },
            before.median(),
            after.median(),
        ));
    }
    println!("{table}\nThe median ratio is {:.2}.", median(ratios));
}
