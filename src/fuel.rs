//! A limit on the steps of an analysis of a user's query.
//!
//! Views and common table expressions can each mention the last twice, so following a column to its
//! sources may take time exponential in the length of the query. Steps are counted and not timed, so
//! the same query always gets the same answer.

use std::cell::Cell;

use pg::backend::check_for_interrupts;

/// The number of steps that an analysis may still take. A step is roughly a visit to one node.
pub struct Fuel(Cell<usize>);

impl Fuel {
    pub fn new(steps: usize) -> Self {
        Self(Cell::new(steps))
    }

    /// Uses up some steps and checks for interrupts. Returns `None` if no steps are left afterwards.
    pub fn burn(&self, steps: usize) -> Option<()> {
        check_for_interrupts();
        self.0.set(self.0.get().saturating_sub(steps));
        (!self.is_spent()).then_some(())
    }

    pub fn left(&self) -> usize {
        self.0.get()
    }

    pub fn is_spent(&self) -> bool {
        self.0.get() == 0
    }
}
