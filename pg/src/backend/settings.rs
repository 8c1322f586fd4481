//! Settings: defining our own, and reading and changing PostgreSQL's.

use std::ffi::{CStr, CString, c_void};
use std::sync::OnceLock;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};

use super::bridge::guard;
use super::text;

/// What `pg_settings` says of a setting.
pub struct GucDescription {
    pub name: &'static CStr,
    pub summary: &'static CStr,
    pub detail: &'static CStr,
}

/// A setting that any user may turn on or off, and that `EXPLAIN (SETTINGS)` shows.
pub struct BoolGuc(GucSetting<bool>, GucDescription);

impl BoolGuc {
    pub const fn new(default: bool, about: GucDescription) -> Self {
        Self(GucSetting::<bool>::new(default), about)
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

    /// As [`Self::define`], for the one setting that cached plans must follow.
    pub fn define_for_cached_plans(&'static self) {
        static FOLLOWED: OnceLock<&BoolGuc> = OnceLock::new();

        /// Runs just before the setting takes a value.
        unsafe extern "C-unwind" fn assign(new: bool, _: *mut c_void) {
            // SAFETY: this frame has nothing to drop. Resetting the cache only marks plans as
            // invalid, so it is allowed even while a transaction is being rolled back.
            unsafe {
                guard(|| {
                    if new != FOLLOWED.wait().is_on() {
                        pg!(ResetPlanCache());
                    }
                    Ok(())
                })
            }
        }
        assert!(FOLLOWED.set(self).is_ok());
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

/// A length of time in the server's configuration, which is 0 by default.
pub struct DurationGuc(GucSetting<f64>, GucDescription);

impl DurationGuc {
    pub const fn new(about: GucDescription) -> Self {
        Self(GucSetting::<f64>::new(0.0), about)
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

/// Makes it an error to set anything else under a prefix, once all its settings are defined.
pub fn reserve_prefix(prefix: &CStr) {
    // SAFETY: the name is terminated.
    unsafe { pg!(MarkGUCPrefixReserved(prefix.as_ptr())) }
}

/// The value of a setting, which is empty if there is no such setting.
pub fn get(name: &CStr) -> CString {
    // SAFETY: the result is null or a terminated string.
    unsafe { text::owned(pg!(GetConfigOption(name.as_ptr(), true, false))) }.unwrap_or_default()
}

/// Whether a setting has this value.
pub fn has(name: &CStr, value: &CStr) -> bool {
    // SAFETY: the result is null or a terminated string.
    unsafe {
        pg!(GetConfigOption(name.as_ptr(), true, false))
            .as_ref()
            .is_some_and(|it| CStr::from_ptr(it) == value)
    }
}

/// Overrides a setting for the rest of the process's life.
pub(super) fn set_for_good(name: &CStr, value: &CStr) {
    let (context, source) = (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_OVERRIDE);
    // SAFETY: both strings are terminated.
    unsafe { pg!(SetConfigOption(name.as_ptr(), value.as_ptr(), context, source)) }
}

/// Does `work` with some settings changed.
pub fn with<R>(settings: &[(&CStr, &CStr)], work: impl FnOnce() -> R) -> R {
    use pg_sys::{GucAction::GUC_ACTION_SAVE, GucContext::PGC_USERSET, GucSource::PGC_S_SESSION};
    // SAFETY: the strings are terminated. After an error, the transaction puts the settings back.
    unsafe {
        let level = pg!(NewGUCNestLevel());
        for (name, value) in settings.iter().map(|(name, value)| (name.as_ptr(), value.as_ptr())) {
            let (context, source) = (PGC_USERSET, PGC_S_SESSION);
            pg!(set_config_option(name, value, context, source, GUC_ACTION_SAVE, true, 0, false));
        }
        let result = work();
        pg!(AtEOXact_GUC(false, level));
        result
    }
}

pub const SAFE_SEARCH_PATH: (&CStr, &CStr) = (c"search_path", c"pg_catalog, pg_temp");
