//! Cost-based delays, by which maintenance leaves the disks to queries.

use std::ffi::CStr;

use pgrx::pg_sys;

/// While this lives, the pages that are read are charged as those of VACUUM and ANALYZE are.
pub(super) struct Throttle {
    was_active: bool,
}

impl Throttle {
    pub(super) fn start() -> Self {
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
    pub(super) fn pause(&self) {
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

impl Drop for Throttle {
    fn drop(&mut self) {
        // SAFETY: a backend has one thread.
        unsafe { pg_sys::VacuumCostActive = self.was_active }
    }
}

/// Gives this session autovacuum's limit, and its delay unless the session's own is the longer.
pub fn adopt_autovacuums_settings() {
    let delay = setting(c"autovacuum_vacuum_cost_delay");
    if delay > setting(c"vacuum_cost_delay") {
        set(c"vacuum_cost_delay", delay);
    }
    let limit = setting(c"autovacuum_vacuum_cost_limit");
    if limit > 0.0 {
        set(c"vacuum_cost_limit", limit);
    }
}

fn setting(name: &CStr) -> f64 {
    // SAFETY: the name is terminated, and so is the value, which is in the setting's own unit.
    let value = unsafe { CStr::from_ptr(pg!(GetConfigOption(name.as_ptr(), false, false))) };
    value.to_string_lossy().parse().expect("the setting is a number")
}

fn set(name: &CStr, value: f64) {
    let value = std::ffi::CString::new(value.to_string()).expect("a number has no zero byte");
    let (context, source) = (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_OVERRIDE);
    // SAFETY: both strings are terminated.
    unsafe { pg!(SetConfigOption(name.as_ptr(), value.as_ptr(), context, source)) }
}
