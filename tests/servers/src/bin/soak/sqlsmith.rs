//! Statements from sqlsmith. It only reads the schema and prints them, so that we can run each twice.

use std::process::Command;

use hyperbit_tests::compare::{Errors, Statement};
use hyperbit_tests::{Server, output};

/// sqlsmith calls any function that it finds, so its role may touch no file and signal no process.
pub const ROLE: &str = "
CREATE ROLE smith LOGIN;
GRANT ALL ON u, wide, stored TO smith;
REVOKE ALL ON FUNCTION pg_terminate_backend, pg_cancel_backend FROM PUBLIC;
";

/// sqlsmith seldom writes a query that a feature would take, so these views have some ready.
pub const VIEWS: &str = include_str!("views.sql");

pub fn statements(server: &Server, seed: u32, count: usize) -> Vec<Statement> {
    let mut sqlsmith = Command::new("sqlsmith");
    sqlsmith
        .arg(format!("--target=host={} user=smith dbname=postgres", server.home().display()))
        .args(["--dry-run", "--exclude-catalog"])
        .args([format!("--seed={seed}"), format!("--max-queries={count}")]);
    let statement = |sql: &str| Statement {
        preamble: "SET LOCAL ROLE smith;\n".to_owned(),
        sql: with_repeatable_samples(sql),
        errors: Errors::Unknown,
    };
    output(&mut sqlsmith).split_terminator(";\n").map(statement).collect()
}

/// Gives each `tablesample system (1.5)` a seed, so that both runs read the same rows.
fn with_repeatable_samples(sql: &str) -> String {
    let mut pieces = sql.split("tablesample");
    let mut repeatable = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        repeatable += "tablesample";
        repeatable += &piece.replacen(')', ") repeatable (1)", 1);
    }
    repeatable
}

/// Turns each `limit 42` into `limit all`, but for the `limit 1 offset 3` of a scalar subquery.
pub fn without_limits(sql: &str) -> String {
    let mut pieces = sql.split("limit ");
    let mut whole = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let rest = piece.trim_start_matches(|c: char| c.is_ascii_digit());
        let is_kept = rest.len() == piece.len() || rest.starts_with(" offset");
        whole += &if is_kept { format!("limit {piece}") } else { format!("limit all{rest}") };
    }
    whole
}
