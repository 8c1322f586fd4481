//! Changing the planner's settings for a moment. Going through the settings' own machinery would take
//! longer than making a path does.

use std::cell::Cell;

use pgrx::pg_sys;

/// Dropping this puts the variable back.
#[must_use]
pub(super) struct Override<T: Copy>(*mut T, T);

impl<T: Copy> Override<T> {
    /// # Safety
    /// The variable must outlive the result, and any value must be valid for it.
    pub(super) unsafe fn new(variable: *mut T, value: T) -> Self {
        // SAFETY: the caller vouches for it, and a backend has one thread.
        Self(variable, unsafe { variable.replace(value) })
    }
}

impl<T: Copy> Drop for Override<T> {
    fn drop(&mut self) {
        // SAFETY: see `new`.
        unsafe { *self.0 = self.1 }
    }
}

/// Those of the planner's settings that a search changes.
#[derive(Clone, Copy)]
pub(super) struct Settings {
    pub nestloop: bool,
    pub hashjoin: bool,
    pub mergejoin: bool,
    pub material: bool,
    pub memoize: bool,
    pub indexscan: bool,
    pub random_page_cost: f64,
}

thread_local! {
    /// The user's settings, while others are in force.
    static USERS: Cell<Option<Settings>> = const { Cell::new(None) };
}

/// Dropping this puts the settings back.
#[must_use]
pub(super) struct Changed {
    before: Settings,
    users: Option<Settings>,
}

impl Settings {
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

    fn install(self, users: Option<Self>) -> Changed {
        let changed = Changed { before: Self::current(), users: USERS.replace(users) };
        self.store();
        changed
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
        let mut settings = Self::current();
        let users = USERS.get().unwrap_or(settings);
        edit(&mut settings);
        settings.install(Some(users))
    }

    /// Goes back to the user's, if they have been changed. An estimate may call a function, whose queries
    /// must be planned as ever, and keep their plans.
    pub(super) fn of_user() -> Option<Changed> {
        USERS.get().map(|users| users.install(None))
    }
}

impl Drop for Changed {
    fn drop(&mut self) {
        self.before.store();
        USERS.set(self.users);
    }
}
