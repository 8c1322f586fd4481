//! What a custom plan node needs of the executor.
//!
//! A [`PageSource`] reads the table, an [`BatchExpr`] turns some of its rows into a column, and a
//! [`Transition`] adds columns to the states of an aggregate. A [`CompiledExpr`] evaluates an expression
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

pub use binary::BinaryFunction;
pub use expression::BatchExpr;
pub use function::Operator;
pub use node::{CustomNode, CustomScanProvider};
pub use output::OutputRow;
pub use program::CompiledExpr;
pub use setup::ExprSetup;
pub use source::PageSource;
pub use transition::{Transition, TransitionStates};

pub(crate) use node::Methods;

pub(crate) fn register(provider: CustomScanProvider) {
    relay::register(provider.sets);
    node::register(provider, parallel::methods());
}
