//! Keeping what has been measured current.
//!
//! A `round` measures again whatever is stale, each table in a transaction of its own, and gives way
//! to anyone who holds a lock. It is run by `CALL hyperbit_refresh()`, or by the background `worker`.

mod round;
mod worker;

pub use worker::install;
