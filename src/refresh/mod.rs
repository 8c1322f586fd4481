//! Keeping what has been measured current, and roll-ups folded.
//!
//! A `round` folds roll-ups and measures again whatever is stale, each in a transaction of its own, and
//! gives way to anyone who holds a lock. It is run by `CALL hyperbit_refresh()`, or by the background `worker`.

mod round;
mod worker;

pub use worker::install;
