//! Cost-based vacuum delay, which keeps our maintenance from taking all the I/O from queries.

use std::ffi::CStr;

use pgrx::pg_sys;

use super::settings;

/// A guard during whose life page accesses add to `VacuumCostBalance`, as they do in VACUUM and ANALYZE.
pub(crate) struct VacuumDelay {
    was_active: bool,
}

impl VacuumDelay {
    pub(crate) fn start() -> Self {
        // SAFETY: a backend has one thread. `VacuumCostBalance` is not reset, so that many small tables add up
        // to a pause as one large table does.
        unsafe {
            let was_active = pg_sys::VacuumCostActive;
            #[cfg(feature = "pg15")]
            {
                pg_sys::VacuumCostActive = pg_sys::VacuumCostDelay > 0.0;
            }
            #[cfg(not(feature = "pg15"))]
            pg!(VacuumUpdateCosts());
            Self { was_active }
        }
    }

    /// Sleeps in `vacuum_delay_point` if the cost limit has been reached. The caller must hold no buffer lock.
    pub(crate) fn pause(&self) {
        // SAFETY: the function only sleeps, or raises an error if the query has been cancelled.
        unsafe {
            if pg_sys::VacuumCostActive {
                #[cfg(not(feature = "pg18"))]
                pg!(vacuum_delay_point());
                #[cfg(feature = "pg18")]
                pg!(vacuum_delay_point(true));
            }
        }
    }
}

impl Drop for VacuumDelay {
    fn drop(&mut self) {
        // SAFETY: a backend has one thread.
        unsafe { pg_sys::VacuumCostActive = self.was_active }
    }
}

/// Sets this process's `vacuum_cost_limit` to autovacuum's, if that is set, and raises its `vacuum_cost_delay`
/// to autovacuum's, if that is longer.
pub(super) fn adopt_autovacuums_settings() {
    let number = |value: &CStr| value.to_string_lossy().parse::<f64>().expect("it is a number");
    let delay = settings::get(c"autovacuum_vacuum_cost_delay");
    if number(&delay) > number(&settings::get(c"vacuum_cost_delay")) {
        settings::set_override(c"vacuum_cost_delay", &delay);
    }
    let limit = settings::get(c"autovacuum_vacuum_cost_limit");
    if number(&limit) > 0.0 {
        settings::set_override(c"vacuum_cost_limit", &limit);
    }
}
