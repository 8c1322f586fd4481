//! What a custom plan node needs of the planner and the executor, as safe types.
//!
//! While a query is planned, [`Grouping`] describes it and takes paths. While it runs, a [`Source`]
//! reads the table, an [`Expression`] turns some [`Rows`] into a [`Column`], and a [`Transition`]
//! adds columns to the states of an aggregate.
//!
//! The planner's and the executor's nodes outlast every call that we get from them, and the types
//! here are made only inside such calls. That is why they can hold those nodes without a lifetime.

mod aggregate;
mod arena;
mod column;
mod expression;
mod function;
mod grouping;
mod leaf;
mod node;
mod parallel;
mod paths;
mod source;
mod transition;

pub use super::expr::{Expr, Form, FunctionCall, Strategy};
pub use aggregate::{Aggregate, Definition};
pub use arena::{Arena, memory_limit};
pub use column::{Column, Kept, Type};
pub use expression::Expression;
pub use function::{Operator, local_time};
pub use grouping::{Grouping, Prices};
pub use leaf::Leaf;
pub use node::{Node, Provider, Setup, install};
pub use paths::{Finish, Scan};
pub use source::{Rows, Source};
pub use transition::{State, Transition};

use pgrx::pg_sys::Datum;

use super::nodes::list;

unsafe extern "C-unwind" {
    // Declared without pgrx's guard, for loops that run under one guard of their own.
    fn datumCopy(value: Datum, by_value: bool, len: i32) -> Datum;
    fn pfree(pointer: *mut std::ffi::c_void);
    fn MemoryContextReset(context: pgrx::pg_sys::MemoryContext);
    fn ProcessInterrupts();
}
