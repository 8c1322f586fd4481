//! The backend process: its errors, memory, GUCs, transactions, locks and background workers.

#[macro_use]
pub(crate) mod bridge;

pub mod activity;
pub mod allocator;
pub mod error;
pub mod invalidation;
pub mod lock;
pub mod memory;
pub(crate) mod report;
mod session;
pub mod settings;
pub mod spi;
pub mod text;
pub mod throttle;
pub mod timezone;
pub mod transaction;
pub mod worker;

pub use session::{
    QueryText, check_for_interrupts, check_stack_depth, random_bits, shared_words, statement_id,
};

/// Used by the macros that export a function to PostgreSQL. The caller's frame must have nothing to drop.
#[doc(hidden)]
pub use bridge::guard as enter;
