//! DuckDB's `approx_count_distinct` on the same rows, with one thread: what a store of columns can do.

use std::process::Command;

use hyperbit_bench::{Table, median};
use hyperbit_tests::{Server, Sql, number_after, output, repository};
use postgres::Client;

use crate::race;

const ROUNDS: usize = 7;

pub fn compare(server: &Server, client: &mut Client) {
    let file = server.home().join("numbers.csv").display().to_string();
    client.run(&format!("COPY numbers (x, one_of_365) TO '{file}' CSV"));
    let load = format!(
        "SET threads = 1;
         CREATE TABLE numbers AS FROM read_csv('{file}', columns = {{x: bigint, one_of_365: integer}})"
    );
    let mut table = Table::new(
        "10 million bigints | fused scan, ms | DuckDB, ms | our error, % | DuckDB's error, %",
    );
    for (label, grouping) in [("one group", ""), ("365 groups", "GROUP BY one_of_365")] {
        let count = format!("SELECT approx_count_distinct(x) FROM numbers {grouping}");
        // The root mean square over the groups.
        let error = format!(
            "SELECT 'error ' || 100 * sqrt(avg((estimate::float8 / truth - 1) ^ 2))
             FROM (SELECT approx_count_distinct(x) AS estimate, count(DISTINCT x) AS truth
                   FROM numbers {grouping}) AS counts"
        );
        let mut duckdb = Command::new("scripts/duckdb.sh");
        duckdb.current_dir(repository()).args([
            "-list",
            "-c",
            &load,
            "-c",
            &error,
            "-c",
            ".timer on",
        ]);
        let printed = output(duckdb.args(["-c", &count].repeat(ROUNDS)));
        let seconds: Vec<_> =
            printed.lines().filter_map(|line| number_after(line, " real ")).collect();
        assert_eq!(seconds.len(), ROUNDS, "{printed}");

        let [ours] = race(client, label, ROUNDS, [count]);
        let [our_error, their_error] = [client.lines(&error), printed].map(|text| {
            let line = text.lines().find(|line| line.starts_with("error "));
            line.and_then(|line| number_after(line, "error ")).expect("the error is printed")
        });
        table.row(format!(
            "{label} | {:.0} | {:.0} | {our_error:.2} | {their_error:.2}",
            ours.median(),
            1000.0 * median(seconds)
        ));
    }
    println!("{table}");
}
