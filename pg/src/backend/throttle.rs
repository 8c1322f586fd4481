//! Cost-based delays, by which maintenance leaves the disks to queries.

use std::ffi::CStr;

use pgrx::pg_sys;

use super::settings;

/// While this lives, the pages that are read are charged as those of VACUUM and ANALYZE are.
pub(crate) struct VacuumDelay {
    was_active: bool,
}

impl VacuumDelay {
    pub(crate) fn start() -> Self {
        // SAFETY: a backend has one thread. The balance is left as it is, so that many small tables
        // add up to a pause as one large one does.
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

    /// Sleeps if the cost limit has been reached. No page may be locked.
    pub(crate) fn pause(&self) {
        // SAFETY: it raises an error if the query has been cancelled.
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

/// Gives this process autovacuum's limit, and its delay unless the process's own is the longer.
pub(super) fn adopt_autovacuums_settings() {
    let number = |value: &CStr| value.to_string_lossy().parse::<f64>().expect("it is a number");
    let delay = settings::get(c"autovacuum_vacuum_cost_delay");
    if number(&delay) > number(&settings::get(c"vacuum_cost_delay")) {
        settings::set_for_good(c"vacuum_cost_delay", &delay);
    }
    let limit = settings::get(c"autovacuum_vacuum_cost_limit");
    if number(&limit) > 0.0 {
        settings::set_for_good(c"vacuum_cost_limit", &limit);
    }
}
