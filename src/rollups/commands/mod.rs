//! The functions that users call, and the work that they share with the event triggers.

mod alter;
mod assembly;
pub mod attach;
pub mod check;
mod comparison;
mod convert;
mod create;
pub mod drop;
mod listing;
pub mod objects;
mod rebuild;
pub mod refresh;
mod replace;
pub mod retype;
pub mod rights;
mod selection;
mod statements;

pub use create::check_member;
