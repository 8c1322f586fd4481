//! The decision to compile a query, which PostgreSQL makes by its cost.

use std::cell::Cell;

use pgrx::pg_sys::{self, PlannedStmt};

thread_local! {
    /// How much of the cost of the statement being planned doesn't count toward compiling it.
    static DISCOUNT: Cell<f64> = const { Cell::new(0.0) };
}

/// Has some more of the statement's cost not count.
pub fn discount(cost: f64) {
    DISCOUNT.set(DISCOUNT.get() + cost);
}

/// Begins a statement, and gives what [`finish`] needs to go back to the one that it is nested in.
pub(super) fn begin() -> f64 {
    DISCOUNT.replace(0.0)
}

/// Takes back each kind of compiling that the discounted cost doesn't reach.
pub(super) fn finish(statement: &mut PlannedStmt, outer: f64) {
    let discount = DISCOUNT.replace(outer);
    // SAFETY: a statement has a plan or null, and a backend has one thread.
    unsafe {
        let Some(plan) = statement.planTree.as_ref().filter(|_| discount > 0.0) else { return };
        let thresholds = [
            (pg_sys::jit_above_cost, !0),
            (pg_sys::jit_optimize_above_cost, pg_sys::PGJIT_OPT3 as i32),
            (pg_sys::jit_inline_above_cost, pg_sys::PGJIT_INLINE as i32),
        ];
        for (_, flags) in thresholds.into_iter().filter(|it| plan.total_cost - discount < it.0) {
            statement.jitFlags &= !flags;
        }
    }
}
