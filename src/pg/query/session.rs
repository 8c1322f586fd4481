//! What the session says about the statement that is being planned.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys;

use crate::pg::text;

/// The text that a query was parsed from. Two are equal only if they are the same copy of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Source(*const c_char);

impl Source {
    pub(super) fn new(text: *const c_char) -> Self {
        Self(text)
    }

    /// Whether this is what the client sent, and none of it is running yet. The query inside a
    /// `CREATE TABLE AS` has the client's text too, but is planned while that statement runs.
    pub fn is_top_level(self) -> bool {
        // SAFETY: a backend has one thread, and the pointers are only compared.
        unsafe {
            !self.0.is_null()
                && self.0 == pg_sys::debug_query_string
                && pg_sys::ActivePortal.is_null()
        }
    }
}

/// The value of a setting, which is empty if there is no such setting.
pub fn setting(name: &CStr) -> CString {
    // SAFETY: the result is null or a terminated string.
    unsafe { text::owned(pg!(GetConfigOption(name.as_ptr(), true, false))) }.unwrap_or_default()
}

/// The setting `hyperbit.approximate_count_distinct`.
pub mod approximation {
    use std::ffi::c_void;

    use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

    use crate::pg::bridge::guard;

    static IS_ON: GucSetting<bool> = GucSetting::<bool>::new(false);

    pub fn is_on() -> bool {
        IS_ON.get()
    }

    pub fn define() {
        // SAFETY: the hook is guarded.
        unsafe {
            GucRegistry::define_bool_guc_with_hooks(
                c"hyperbit.approximate_count_distinct",
                c"Plans count(DISTINCT x) as approx_count_distinct(x).",
                c"Applies only to queries that write nothing and send their rows to the client.",
                &IS_ON,
                GucContext::Userset,
                GucFlags::EXPLAIN,
                None,
                Some(assign),
                None,
            );
        }
    }

    /// Runs just before the setting takes a value, and makes cached plans follow it.
    unsafe extern "C-unwind" fn assign(new: bool, _: *mut c_void) {
        // SAFETY: this frame has nothing to drop. Resetting the cache only marks plans as invalid,
        // so it is allowed even while a transaction is being rolled back.
        unsafe {
            guard(|| {
                if new != is_on() {
                    pg!(ResetPlanCache());
                }
                Ok(())
            });
        }
    }
}
