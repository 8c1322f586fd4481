//! What is to be computed from batches of one table's rows.

use pgrx::pg_sys;

use super::program::RowMemory;
use crate::Memory;
use crate::heap::Batch;
use crate::nodes::{Aggregate, Expr};

/// Expressions that can be prepared for evaluation.
pub struct Setup<'a, 'm> {
    pub keys: Vec<Expr<'m>>,
    pub(super) aggregates: Vec<Aggregate<'m>>,
    /// In the order in which they must be applied.
    pub filters: Vec<Expr<'m>>,
    pub memory: Memory<'m>,
    pub(super) initial_states: Vec<Expr<'m>>,
    /// The plan node that they belong to, or null.
    pub(super) parent: *mut pg_sys::PlanState,
    /// It lasts for `'m`, and its scan tuple is a virtual row of the table.
    pub(super) context: *mut pg_sys::ExprContext,
    pub(super) batch: &'a Batch<'m>,
}

impl<'m> Setup<'_, 'm> {
    pub fn aggregates(&self) -> &[Aggregate<'m>] {
        &self.aggregates
    }

    pub(super) fn row_memory(&self) -> RowMemory<'m> {
        // SAFETY: it lasts as long as the context, and is never lent out.
        RowMemory(unsafe { Memory::from_raw((*self.context).ecxt_per_tuple_memory) })
    }
}
