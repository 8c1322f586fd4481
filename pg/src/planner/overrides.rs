//! Changing the planner's GUCs for a moment, by writing to their C variables.
//!
//! Going through `set_config_option` would take longer than making a path does. But `guc.c` then knows
//! nothing of the change, so no user's code may run meanwhile: it would plan its own queries with our values,
//! and a function's `SET` clause would save our value and restore it for good. See `search::users_code`.

use pgrx::pg_sys;

/// A guard that gives a variable a new value, and restores the old one when it is dropped.
#[must_use]
pub(super) struct Override<T: Copy>(*mut T, T);

impl<T: Copy> Override<T> {
    /// # Safety
    /// The variable must outlive the result, and any value must be valid for it.
    pub(super) unsafe fn new(variable: *mut T, value: T) -> Self {
        // SAFETY: the caller vouches for the variable, and a backend has one thread.
        Self(variable, unsafe { variable.replace(value) })
    }
}

impl<T: Copy> Drop for Override<T> {
    fn drop(&mut self) {
        // SAFETY: `new` requires that the variable outlives this guard.
        unsafe { *self.0 = self.1 }
    }
}

/// The GUCs that our join search changes. Each boolean is the `enable_` GUC of that name.
#[derive(Clone, Copy)]
pub(super) struct PlannerGucs {
    pub nestloop: bool,
    pub hashjoin: bool,
    pub mergejoin: bool,
    pub material: bool,
    pub memoize: bool,
    pub indexscan: bool,
    pub random_page_cost: f64,
}

/// A guard that restores the GUCs when it is dropped.
#[must_use]
pub(super) struct Changed(PlannerGucs);

impl PlannerGucs {
    fn current() -> Self {
        // SAFETY: a backend has one thread.
        unsafe {
            Self {
                nestloop: pg_sys::enable_nestloop,
                hashjoin: pg_sys::enable_hashjoin,
                mergejoin: pg_sys::enable_mergejoin,
                material: pg_sys::enable_material,
                memoize: pg_sys::enable_memoize,
                indexscan: pg_sys::enable_indexscan,
                random_page_cost: pg_sys::random_page_cost,
            }
        }
    }

    fn store(self) {
        // SAFETY: a backend has one thread.
        unsafe {
            Self {
                nestloop: pg_sys::enable_nestloop,
                hashjoin: pg_sys::enable_hashjoin,
                mergejoin: pg_sys::enable_mergejoin,
                material: pg_sys::enable_material,
                memoize: pg_sys::enable_memoize,
                indexscan: pg_sys::enable_indexscan,
                random_page_cost: pg_sys::random_page_cost,
            } = self;
        }
    }

    pub(super) fn change(edit: impl FnOnce(&mut Self)) -> Changed {
        let (before, mut settings) = (Self::current(), Self::current());
        edit(&mut settings);
        settings.store();
        Changed(before)
    }
}

impl Drop for Changed {
    fn drop(&mut self) {
        self.0.store();
    }
}
