//! Changing the planner's settings for a moment. Going through the settings' own machinery would take
//! longer than making a path does.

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

impl Override<bool> {
    /// Turns a switch off unless it `stays`. It is never turned on against the user's wish.
    ///
    /// # Safety
    /// As for [`Self::new`].
    pub(super) unsafe fn keep_if(switch: *mut bool, stays: bool) -> Self {
        // SAFETY: the caller vouches for it.
        unsafe { Self::new(switch, *switch && stays) }
    }
}

impl<T: Copy> Drop for Override<T> {
    fn drop(&mut self) {
        // SAFETY: see `new`.
        unsafe { *self.0 = self.1 }
    }
}
