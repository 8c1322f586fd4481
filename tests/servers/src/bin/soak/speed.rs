//! Whether the features make a statement much slower.

use std::time::Duration;

use hyperbit_tests::compare::{Features, Session, Statement};

use crate::report::{Finding, Kind};

const FACTOR: u32 = 3;
/// Samples may add this much to the planning of even the quickest statement.
const ALLOWANCE: Duration = Duration::from_millis(5);
const REPEATS: usize = 5;

/// Noise only ever adds time, so the best time with the features on must be too slow, again and again.
pub fn check(
    session: &mut Session,
    statement: &Statement,
    mut off: Duration,
    mut on: Duration,
) -> Option<Finding> {
    for _ in 0..REPEATS {
        if !is_too_slow(off, on) {
            return None;
        }
        off = off.min(session.time(statement, Features::Off).1);
        on = on.min(session.time(statement, Features::On).1);
    }
    is_too_slow(off, on).then(|| Finding::new(Kind::Slow, format!("off: {off:.1?}; on: {on:.1?}")))
}

fn is_too_slow(off: Duration, on: Duration) -> bool {
    on > FACTOR * off && on > off + ALLOWANCE
}
