//! Keeping our surcharges out of the decision to JIT-compile a query, which PostgreSQL makes by its cost.

use std::cell::Cell;

use pgrx::pg_sys::{self, PlannedStmt};

use super::Planner;
use super::overrides::Override;

/// The part of a statement's cost that doesn't count toward compiling it.
#[derive(Clone, Copy)]
struct Discount {
    /// The surcharges of the query levels that run once, in cost units.
    amount: f64,
    /// The largest surcharge of a correlated subquery, as a fraction of its join's cost, since how often the
    /// subquery runs is not known here.
    share: f64,
}

const NONE: Discount = Discount { amount: 0.0, share: 0.0 };

thread_local! {
    /// The discount of the statement that is being planned.
    static DISCOUNT: Cell<Discount> = const { Cell::new(NONE) };
}

/// Records that `surcharge`, which is part of the `total` cost of a join, must not count toward the JIT thresholds.
pub fn discount(planner: Planner, surcharge: f64, total: f64) {
    let Discount { amount, share } = DISCOUNT.get();
    DISCOUNT.set(match planner.is_correlated() {
        true => Discount { amount, share: share.max(surcharge / total) },
        false => Discount { amount: amount + surcharge, share },
    });
}

/// Plans a statement, and then clears each of its `jitFlags` whose threshold the discounted cost misses.
///
/// # Safety
/// `plan` must return a live statement.
pub(super) unsafe fn with_discount(plan: impl FnOnce() -> *mut PlannedStmt) -> *mut PlannedStmt {
    // SAFETY: the variable lasts as long as the thread, and a statement has a plan or null.
    unsafe {
        // Another statement may be planned, and may fail, while this one is being planned.
        let _outer = Override::new(DISCOUNT.with(Cell::as_ptr), NONE);
        let statement = plan();
        let Discount { amount, share } = DISCOUNT.get();
        let Some(tree) = (*statement).planTree.as_ref() else { return statement };
        let cost = (tree.total_cost - amount).max(0.0) * (1.0 - share.min(1.0));
        let thresholds = [
            (pg_sys::jit_above_cost, !0),
            (pg_sys::jit_optimize_above_cost, pg_sys::PGJIT_OPT3 as i32),
            (pg_sys::jit_inline_above_cost, pg_sys::PGJIT_INLINE as i32),
        ];
        for (_, flags) in thresholds.into_iter().filter(|it| cost < tree.total_cost && cost < it.0)
        {
            (*statement).jitFlags &= !flags;
        }
        statement
    }
}
