//! Statements on their way to the planner, as safe types that can read and rewrite them.
//!
//! The nodes behind these types are in the memory of the statement that is being planned. They are
//! made during a call of a hook, and must not be kept after it.

mod aggregate;
mod catalog;
mod hooks;
mod session;
mod tree;
mod utility;
mod walk;

pub use super::expr::Expr;
pub use aggregate::Aggregate;
pub use catalog::{Function, is_distributed, may_aggregate_remotely};
pub use hooks::Hooks;
pub use session::{Source, approximation, setting};
pub use tree::Query;
pub use utility::{Planned, Prepared, Utility};
