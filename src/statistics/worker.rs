//! The background workers behind `hyperbit.refresh_interval`.
//!
//! A launcher, which is connected to no database, starts a worker for each database in turn. So a
//! failure ends only one round in one database, and nothing is connected between rounds.

use std::time::{Duration, Instant};

use pgrx::pg_sys::Oid;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use super::refresh::refresh;
use crate::error::{ERRCODE_CONFIGURATION_LIMIT_EXCEEDED, Result, SqlError};
use crate::pg::transaction::Transactions;
use crate::pg::worker::{self, Child};
use crate::pg::{lock, throttle};

static INTERVAL: GucSetting<f64> = GucSetting::<f64>::new(0.0);

export_worker!(hyperbit_refresh_launcher);
export_worker!(hyperbit_refresh_worker);

pub fn install() {
    GucRegistry::define_float_guc(
        c"hyperbit.refresh_interval",
        c"Time between background runs of hyperbit_refresh in every database.",
        c"0 turns them off. The library must be in shared_preload_libraries.",
        &INTERVAL,
        0.0,
        i32::MAX.into(),
        GucContext::Sighup,
        GucFlags::UNIT_S,
    );
    worker::register(c"hyperbit refresh launcher", c"hyperbit_refresh_launcher");
}

fn hyperbit_refresh_launcher(_: Oid) -> Result<()> {
    worker::connect(None, &[]);
    let mut last_round = Instant::now();
    loop {
        let interval = Duration::from_secs_f64(INTERVAL.get());
        match interval.checked_sub(last_round.elapsed()) {
            _ if interval.is_zero() => worker::nap(Duration::MAX),
            Some(remaining) => worker::nap(remaining + Duration::from_millis(1)),
            None => {
                worker::databases().into_iter().for_each(supervise);
                last_round = Instant::now();
            }
        }
    }
}

/// Runs a database's worker to its end, or until it is in the way. DROP DATABASE and its kin wait
/// five seconds for other sessions to leave.
fn supervise(database: Oid) {
    let is_in_the_way = || Transactions::Worker.run(|| lock::is_database_claimed(database));
    if is_in_the_way() {
        return;
    }
    let Some(child) =
        Child::start(c"hyperbit refresh worker", c"hyperbit_refresh_worker", database)
    else {
        let message = "out of background worker slots, so statistics are not refreshed";
        return SqlError::new(ERRCODE_CONFIGURATION_LIMIT_EXCEEDED, message)
            .hint("Raise max_worker_processes.")
            .warn();
    };
    while !child.has_ended() && !is_in_the_way() && INTERVAL.get() > 0.0 {
        worker::nap(Duration::from_millis(200));
    }
}

fn hyperbit_refresh_worker(database: Oid) -> Result<()> {
    // The database's owner chooses its defaults, which are meant for its users.
    let settings = [
        (c"default_transaction_isolation", c"read committed"),
        (c"default_transaction_read_only", c"off"),
        (c"role", c"none"),
    ];
    worker::connect(Some(database), &settings);
    worker::give_way_like_autovacuum();
    throttle::adopt_autovacuums_settings();
    refresh(Transactions::Worker);
    Ok(())
}
