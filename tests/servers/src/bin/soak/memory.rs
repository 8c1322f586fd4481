//! Whether the backend's memory grows: during a statement, each time that it is run, or over hours.
//!
//! PostgreSQL's memory contexts are counted to the byte. Rust's heap shows only in what Linux reports.

use std::fs;
use std::time::Duration;

use hyperbit_tests::compare::{Features, Session, Statement};
use hyperbit_tests::number_after;

use crate::report::{Finding, Kind};

const KB: i64 = 1024;
const MB: i64 = 1024 * KB;
/// The node and the final aggregate may each have twice `work_mem`.
const PEAK_ALLOWANCE: i64 = 16 * MB;
/// This is several times what the catalogs' caches, our samples and malloc's free lists come to.
const MOST_BETWEEN_STATEMENTS: i64 = 256 * MB;

/// A backend's memory in bytes. It is all zeros if the backend is gone, which others report.
#[derive(Default)]
struct Reading {
    pid: i32,
    in_contexts: i64,
    private: i64,
    resident: i64,
    peak: i64,
}

fn read(session: &mut Session) -> Reading {
    let query = "SELECT pg_backend_pid(), sum(used_bytes)::bigint FROM pg_backend_memory_contexts";
    let Ok(row) = session.client.query_one(query, &[]) else { return Reading::default() };
    let pid = row.get(0);
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let [private, resident, peak] = ["RssAnon:", "VmRSS:", "VmHWM:"]
        .map(|label| number_after(&status, label).unwrap_or_default() as i64 * KB);
    Reading { pid, in_contexts: row.get(1), private, resident, peak }
}

pub struct Watch(Reading);

/// By how much the memory rose while it was watched, and how much of that has stayed.
pub struct Usage {
    peak: i64,
    in_contexts: i64,
    private: i64,
}

impl Watch {
    pub fn start(session: &mut Session) -> Self {
        let reading = read(session);
        // This makes Linux forget the peak so far.
        let reset = fs::write(format!("/proc/{}/clear_refs", reading.pid), "5");
        assert!(reset.is_ok() || read(session).pid == 0, "the peak can't be reset: {reset:?}");
        Self(reading)
    }

    pub fn stop(self, session: &mut Session) -> Usage {
        let (before, after) = (self.0, read(session));
        Usage {
            peak: after.peak - before.resident,
            in_contexts: after.in_contexts - before.in_contexts,
            private: after.private - before.private,
        }
    }
}

impl Usage {
    pub fn may_have_leaked(&self) -> bool {
        self.in_contexts > 32 * KB || self.private > MB
    }
}

fn usage(session: &mut Session, statement: &Statement, features: Features, runs: i64) -> Usage {
    let watch = Watch::start(session);
    for _ in 0..runs {
        session.run(statement, features);
    }
    watch.stop(session)
}

pub fn check_peak(
    session: &mut Session,
    statement: &Statement,
    off: &Usage,
    on: &Usage,
) -> Option<Finding> {
    let is_too_high = |off: &Usage, on: &Usage| on.peak > 3 * off.peak + PEAK_ALLOWANCE;
    if !is_too_high(off, on) {
        return None;
    }
    // The first run may only have touched shared buffers that this backend had not seen.
    let [off, on] = [Features::Off, Features::On].map(|it| usage(session, statement, it, 1));
    let story = format!("the peak rose by {} MB off, and by {} MB on", off.peak / MB, on.peak / MB);
    is_too_high(&off, &on).then(|| Finding::new(Kind::Memory, story))
}

pub fn check_leak(session: &mut Session, statement: &Statement, time: Duration) -> Option<Finding> {
    let runs = (Duration::from_millis(40).div_duration_f64(time) as i64).clamp(1, 50);
    let on = leak(session, statement, Features::On, runs)?;
    let off = leak(session, statement, Features::Off, runs).unwrap_or(0);
    let finding =
        Finding::new(Kind::Memory, format!("each run keeps {off} bytes off, and {on} on"));
    Some(if on < 2 * off { finding.without_us_too() } else { finding })
}

/// The bytes that each run keeps. A cache stops growing, so the memory must grow in every series.
fn leak(
    session: &mut Session,
    statement: &Statement,
    features: Features,
    runs: i64,
) -> Option<i64> {
    let (mut in_contexts, mut private) = (i64::MAX, i64::MAX);
    for _ in 0..6 {
        let usage = usage(session, statement, features, runs);
        in_contexts = in_contexts.min(usage.in_contexts);
        private = private.min(usage.private);
        if in_contexts < 16 * runs && private < 16 * KB {
            return None;
        }
    }
    Some(in_contexts.max(private) / runs)
}

/// A leak that no single statement shows still adds up.
pub fn check_total(session: &mut Session) -> Vec<Finding> {
    let Reading { in_contexts, private, .. } = read(session);
    let story = format!(
        "the idle backend has {} MB, {} MB of it in contexts",
        private / MB,
        in_contexts / MB
    );
    println!("  {story}");
    Vec::from_iter((private > MOST_BETWEEN_STATEMENTS).then(|| Finding::new(Kind::Memory, story)))
}
