//! What a query that has nothing to do with hyperbit pays for its hooks.

use hyperbit_bench::{Table, interleave};
use hyperbit_tests::{Server, number_after, output};

/// Short statements, whose time is mostly that of parsing and planning.
const STATEMENTS: [[&str; 2]; 3] = [
    ["one row by its key", "SELECT abalance FROM pgbench_accounts WHERE aid = 7"],
    ["an aggregate", "SELECT bid, count(*), sum(tbalance) FROM pgbench_tellers GROUP BY bid"],
    [
        "an aggregate over a join",
        "SELECT count(*) FROM pgbench_accounts JOIN pgbench_branches USING (bid) WHERE aid < 5",
    ],
];

pub fn preloaded_against_not() {
    let servers = ["", "hyperbit"]
        .map(|library| Server::new(&[&format!("shared_preload_libraries = '{library}'")]));
    for server in &servers {
        output(server.program("pgbench").args(["--initialize", "--quiet", "postgres"]));
    }
    let mut table = Table::new("pgbench, µs a statement | not loaded | preloaded | ratio");
    for [label, statement] in STATEMENTS {
        let measure = |server: &&Server| microseconds(server, statement);
        let [plain, preloaded] = interleave(label, 15, servers.each_ref(), measure);
        let (ratio, plain, preloaded) =
            (preloaded.over(&plain), plain.median(), preloaded.median());
        table.row(format!("{label} | {plain:.1} | {preloaded:.1} | {ratio:.3}"));
    }
    println!("{table}");
}

fn microseconds(server: &Server, statement: &str) -> f64 {
    let script = server.home().join("statement.sql");
    std::fs::write(&script, statement).expect("the server's folder can be written");
    let mut pgbench = server.program("pgbench");
    pgbench.args(["--no-vacuum", "--transactions=8000", "--file"]).arg(script).arg("postgres");
    1e6 / number_after(&output(&mut pgbench), "tps = ").expect("pgbench reports its rate")
}
