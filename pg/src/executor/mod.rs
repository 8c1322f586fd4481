//! What a custom plan node needs of the executor.
//!
//! A [`Source`] reads the table, an [`Expression`] turns some of its rows into a column, and a
//! [`Transition`] adds columns to the states of an aggregate. A [`Program`] evaluates an expression
//! outside any plan too.

mod binary;
mod expression;
mod function;
mod node;
mod output;
mod parallel;
mod program;
pub(crate) mod relay;
mod setup;
mod source;
mod transition;

pub use binary::Binary;
pub use expression::Expression;
pub use function::Operator;
pub use node::{Node, Provider};
pub use output::Output;
pub use program::Program;
pub use setup::Setup;
pub use source::Source;
pub use transition::{States, Transition};

pub(crate) use node::Methods;

pub(crate) fn register(provider: Provider) {
    relay::register(provider.sets);
    node::register(provider, parallel::methods());
}
