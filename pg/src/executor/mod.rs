//! The parts of the executor that a custom scan needs.
//!
//! A [`PageSource`] reads the table, a [`BatchExpr`] evaluates an expression for a batch of its rows, and a
//! [`Transition`] adds the results to an aggregate's transition states. A [`CompiledExpr`] can also evaluate an
//! expression outside any plan.

mod binary;
mod expression;
mod function;
mod node;
mod output;
mod parallel;
mod parameters;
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
    relay::register(provider.grouping_sets_name);
    node::register(provider, parallel::methods());
}
