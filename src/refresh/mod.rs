//! Keeping measured statistics current, and roll-ups folded.
//!
//! A `round` folds each roll-up and measures each stale table or key group again, each in a transaction of its
//! own. It skips whatever another session has locked. A round is run by `CALL hyperbit_refresh()`, or by the
//! background `worker`.

mod round;
mod worker;

pub use worker::install;
