//! GUCs: defining our own, and reading and changing PostgreSQL's.

use std::ffi::{CStr, CString, c_void};
use std::sync::OnceLock;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};

use super::bridge::guard;
use super::text;

/// A GUC's `name`, `short_desc` and `extra_desc`, as `pg_settings` shows them.
pub struct GucDescription {
    pub name: &'static CStr,
    pub summary: &'static CStr,
    pub detail: &'static CStr,
}

/// A boolean GUC that any user may set, and that `EXPLAIN (SETTINGS)` shows.
pub struct BoolGuc(GucSetting<bool>, GucDescription);

impl BoolGuc {
    pub const fn new(default: bool, description: GucDescription) -> Self {
        Self(GucSetting::<bool>::new(default), description)
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.0.get()
    }

    pub fn define(&'static self) {
        let Self(value, GucDescription { name, summary, detail }) = self;
        let (context, flags) = (GucContext::Userset, GucFlags::EXPLAIN);
        GucRegistry::define_bool_guc(name, summary, detail, value, context, flags);
    }

    /// Defines the GUC with an assign hook that calls `ResetPlanCache` whenever the value changes. Only one GUC
    /// may be defined this way.
    pub fn define_for_cached_plans(&'static self) {
        static HOOKED_GUC: OnceLock<&BoolGuc> = OnceLock::new();

        /// The assign hook, which runs just before the GUC takes its new value.
        unsafe extern "C-unwind" fn assign(new: bool, _: *mut c_void) {
            // SAFETY: this frame has nothing to drop. Resetting the cache only marks plans as
            // invalid, so it is allowed even while a transaction is being rolled back.
            unsafe {
                guard(|| {
                    if new != HOOKED_GUC.wait().is_on() {
                        pg!(ResetPlanCache());
                    }
                    Ok(())
                })
            }
        }
        assert!(HOOKED_GUC.set(self).is_ok());
        let Self(value, GucDescription { name, summary, detail }) = self;
        let (context, flags) = (GucContext::Userset, GucFlags::EXPLAIN);
        // SAFETY: the hook is guarded.
        unsafe {
            GucRegistry::define_bool_guc_with_hooks(
                name,
                summary,
                detail,
                value,
                context,
                flags,
                None,
                Some(assign),
                None,
            );
        }
    }
}

/// A `PGC_SIGHUP` GUC that holds a length of time in seconds, and is 0 by default.
pub struct DurationGuc(GucSetting<f64>, GucDescription);

impl DurationGuc {
    pub const fn new(description: GucDescription) -> Self {
        Self(GucSetting::<f64>::new(0.0), description)
    }

    pub fn get(&self) -> std::time::Duration {
        std::time::Duration::from_secs_f64(self.0.get())
    }

    pub fn define(&'static self) {
        let Self(value, GucDescription { name, summary, detail }) = self;
        let (most, context, flags) = (i32::MAX.into(), GucContext::Sighup, GucFlags::UNIT_S);
        GucRegistry::define_float_guc(name, summary, detail, value, 0.0, most, context, flags);
    }
}

/// Makes it an error to set an unknown GUC under `prefix`, with `MarkGUCPrefixReserved`. Call this once all the
/// prefix's GUCs are defined.
pub fn reserve_prefix(prefix: &CStr) {
    // SAFETY: the name is terminated.
    unsafe { pg!(MarkGUCPrefixReserved(prefix.as_ptr())) }
}

/// Returns a GUC's value by `GetConfigOption`, or an empty string if there is no such GUC.
pub fn get(name: &CStr) -> CString {
    // SAFETY: the result is null or a terminated string.
    unsafe { text::owned(pg!(GetConfigOption(name.as_ptr(), true, false))) }.unwrap_or_default()
}

/// Whether a GUC's value, as `GetConfigOption` writes it, is exactly `value`.
pub fn has(name: &CStr, value: &CStr) -> bool {
    // SAFETY: the result is null or a terminated string.
    unsafe {
        pg!(GetConfigOption(name.as_ptr(), true, false))
            .as_ref()
            .is_some_and(|it| CStr::from_ptr(it) == value)
    }
}

/// Sets a GUC for the rest of the process's life, with `SetConfigOption` and `PGC_S_OVERRIDE`.
pub(super) fn set_override(name: &CStr, value: &CStr) {
    let (context, source) = (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_OVERRIDE);
    // SAFETY: both strings are terminated.
    unsafe { pg!(SetConfigOption(name.as_ptr(), value.as_ptr(), context, source)) }
}

/// Runs `work` in a new GUC nesting level, with the GUCs in `settings` changed. Afterwards `AtEOXact_GUC`
/// undoes those changes, and any that `work` made.
pub fn with<R>(settings: &[(&CStr, &CStr)], work: impl FnOnce() -> R) -> R {
    // SAFETY: after an error, the transaction's abort restores the GUCs.
    unsafe {
        let level = pg!(NewGUCNestLevel());
        settings.iter().for_each(|(name, value)| set_in_level(name, value, pg_sys::PGERROR));
        let result = work();
        pg!(AtEOXact_GUC(false, level));
        result
    }
}

/// Sets a GUC until the enclosing [`with`] ends, unless the value is not valid.
pub fn set_if_valid(name: &CStr, value: &CStr) {
    set_in_level(name, value, pg_sys::DEBUG5);
}

/// Sets a GUC with `GUC_ACTION_SAVE`. An invalid value is reported at `elevel`.
fn set_in_level(name: &CStr, value: &CStr, elevel: u32) {
    use pg_sys::{GucAction::GUC_ACTION_SAVE, GucContext::PGC_USERSET, GucSource::PGC_S_SESSION};
    let (name, value, elevel) = (name.as_ptr(), value.as_ptr(), elevel as i32);
    // SAFETY: the strings are terminated.
    unsafe {
        pg!(set_config_option(
            name,
            value,
            PGC_USERSET,
            PGC_S_SESSION,
            GUC_ACTION_SAVE,
            true,
            elevel,
            false
        ))
    };
}

/// The `search_path` under which no user's object can capture a name, as a setting for [`with`].
pub const SAFE_SEARCH_PATH: (&CStr, &CStr) = (c"search_path", c"pg_catalog, pg_temp");

/// Fixed values for the GUCs that affect how an expression is deparsed and parsed, under which its text means the same.
pub const CANONICAL: [(&CStr, &CStr); 5] = [
    SAFE_SEARCH_PATH,
    (c"standard_conforming_strings", c"on"),
    (c"DateStyle", c"ISO"),
    (c"IntervalStyle", c"postgres"),
    (c"extra_float_digits", c"1"),
];
