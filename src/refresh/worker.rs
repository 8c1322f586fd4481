//! The background workers behind `hyperbit.refresh_interval`.
//!
//! A launcher, which is connected to no database, starts a worker for each database in turn. So a
//! failure ends only one round in one database, and nothing is connected between rounds.

use std::time::{Duration, Instant};

use pg::backend::lock;
use pg::backend::settings::{DurationGuc, GucDescription};
use pg::backend::transaction::Transactions;
use pg::backend::worker::{self, Worker, WorkerType};
use pg::{Oid, export_worker};

use super::round::refresh;
use crate::error::{ERRCODE_CONFIGURATION_LIMIT_EXCEEDED, Result, SqlError};
use crate::extension;

static INTERVAL: DurationGuc = DurationGuc::new(GucDescription {
    name: c"hyperbit.refresh_interval",
    summary: c"Time between background runs of hyperbit_refresh in every database.",
    detail: c"0 turns them off. The library must be in shared_preload_libraries.",
});

const LAUNCHER: WorkerType = WorkerType {
    name: c"hyperbit refresh launcher",
    library: extension::NAME,
    function: c"hyperbit_refresh_launcher",
};
const WORKER: WorkerType = WorkerType {
    name: c"hyperbit refresh worker",
    library: extension::NAME,
    function: c"hyperbit_refresh_worker",
};

export_worker!(hyperbit_refresh_launcher);
export_worker!(hyperbit_refresh_worker);

pub fn install() {
    INTERVAL.define();
    LAUNCHER.register();
}

fn hyperbit_refresh_launcher(this: Worker) -> Result<()> {
    let mut transactions = this.connect(&[]);
    let mut last_round = Instant::now();
    loop {
        let interval = INTERVAL.get();
        match interval.checked_sub(last_round.elapsed()) {
            _ if interval.is_zero() => worker::wait_latch(Duration::MAX),
            Some(remaining) => worker::wait_latch(remaining + Duration::from_millis(1)),
            None => {
                for database in transactions.run(worker::databases) {
                    supervise(&mut transactions, database);
                }
                last_round = Instant::now();
            }
        }
    }
}

/// Starts a worker in a database, and waits for it to exit. Terminates it if refreshing is turned off, or if
/// another session locks the database: DROP DATABASE and similar commands wait only five seconds for sessions
/// to leave.
fn supervise(transactions: &mut Transactions, database: Oid) {
    let mut is_in_the_way = || transactions.run(|| lock::is_database_locked(database));
    if is_in_the_way() {
        return;
    }
    let Some(child) = WORKER.start(database) else {
        let message = "out of background worker slots, so statistics are not refreshed";
        return SqlError::new(ERRCODE_CONFIGURATION_LIMIT_EXCEEDED, message)
            .hint("Raise max_worker_processes.")
            .warn();
    };
    while !child.has_ended() && !is_in_the_way() && !INTERVAL.get().is_zero() {
        worker::wait_latch(Duration::from_millis(200));
    }
}

fn hyperbit_refresh_worker(this: Worker) -> Result<()> {
    // Override the database's own GUC defaults, which its owner chose for ordinary sessions.
    let mut settings = vec![
        (c"default_transaction_isolation", c"read committed"),
        (c"default_transaction_read_only", c"off"),
        (c"role", c"none"),
        // A commit that waited for a synchronous standby would keep its locks, and could not be cancelled.
        (c"synchronous_commit", c"local"),
    ];
    if pg::builtin::PG_MAJORVERSION_NUM >= 17 {
        settings.push((c"transaction_timeout", c"0"));
    }
    refresh(&mut this.connect_like_autovacuum(&settings));
    Ok(())
}
