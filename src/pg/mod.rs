//! Small safe types over PostgreSQL's C interfaces.
//!
//! A call through `pg!` unwinds if it raises an error, and costs a `sigsetjmp`. Code that runs for
//! each row makes none.

#[macro_use]
pub mod bridge;
#[macro_use]
mod call;
#[macro_use]
pub mod worker;

pub mod activity;
mod array;
pub mod batch;
pub mod call_site;
pub mod cells;
mod datum;
pub mod equijoins;
pub mod error;
pub mod executor;
pub mod expr;
pub mod extended;
mod harmless;
pub mod heap;
pub mod lock;
mod memory;
pub mod nodes;
pub mod once;
pub mod planner;
pub mod privilege;
pub mod query;
pub mod reader;
pub mod relation;
pub mod spi;
pub mod statistic;
pub mod store;
pub mod text;
pub mod throttle;
pub mod transaction;
mod tuple;
pub mod types;
pub mod varlena;

pub use array::Array;
pub use call::{Call, not_null};
pub use datum::{FromDatum, IntoDatum};
pub use memory::Context;
pub use tuple::{ResultSet, Row, Tuple, form as form_tuple};

/// Raises an error if the query has been cancelled.
#[inline]
pub fn check_for_interrupts() {
    // SAFETY: signal handlers write the flag, hence the volatile read.
    unsafe {
        if (&raw const pgrx::pg_sys::InterruptPending).read_volatile() != 0 {
            pg!(ProcessInterrupts());
        }
    }
}
