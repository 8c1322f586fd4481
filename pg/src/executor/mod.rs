//! The parts of the executor that a custom scan needs.
//!
//! A [`PageSource`] reads the table, a [`BatchExpr`] evaluates an expression for a batch of its rows, and a
//! [`Transition`] adds the results to an aggregate's transition states. A [`CompiledExpr`] can also evaluate an
//! expression outside any plan.

mod binary;
mod explanation;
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
mod sum_state;
mod transition;

pub use binary::BinaryFunction;
pub use explanation::NodeExplanation;
pub use expression::BatchExpr;
pub use function::Operator;
pub use node::{CustomNode, CustomScanProvider};
pub use output::OutputRow;
pub use program::CompiledExpr;
pub use setup::ExprSetup;
pub use source::PageSource;
pub use sum_state::SumState;
pub use transition::{Transition, TransitionStates};

impl CustomScanProvider {
    /// Makes the node known to PostgreSQL. Call this once, as the library is loaded.
    pub fn register(&'static self) {
        self.register_with(parallel::methods());
    }
}
