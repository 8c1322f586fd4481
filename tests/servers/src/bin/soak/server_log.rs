//! Faults that no client is told of: those of the background worker, and resources left behind.

use std::fs;

use hyperbit_tests::Server;

use crate::report::{Finding, Kind};

/// Each line begins with the error's code and the kind of process.
pub const SETTINGS: &[&str] = &["log_line_prefix = '%e %b: '", "log_min_error_statement = panic"];

/// Reads the log, and empties it so that it is read only once and does not fill the disk.
pub fn take_findings(server: &Server) -> Vec<Finding> {
    let log = server.log();
    fs::write(server.home().join("log"), "").expect("the log can be emptied");
    let faults = log.lines().filter(|line| is_fault(line));
    faults.map(|line| Finding::new(Kind::InternalError, format!("in the log: {line}"))).collect()
}

fn is_fault(line: &str) -> bool {
    // The worker turns a table's error into a warning. Our tables give it no cause.
    let is_from_worker =
        line.split_once(": ").is_some_and(|(prefix, _)| prefix.contains(" hyperbit"));
    let is_warning = line.contains(" WARNING: ");
    let tells_of_leak =
        ["leak", "was not closed", "still active"].iter().any(|it| line.contains(it));
    line.contains("panicked at")
        || is_from_worker && (is_warning || line.starts_with("XX"))
        || is_warning && tells_of_leak
}
