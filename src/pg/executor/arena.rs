//! A value whose memory is measured, and freed all at once.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

use crate::pg::Context;

/// `work_mem` × `hash_mem_multiplier`, in bytes.
pub fn memory_limit() -> usize {
    // SAFETY: it only reads settings.
    unsafe { pg!(get_hash_memory_limit()) }
}

/// A value that keeps all that it owns in a memory context of its own. It is never dropped, since
/// after an error the context may go first.
pub struct Arena<T> {
    context: Context,
    value: ManuallyDrop<T>,
}

impl<T> Arena<T> {
    /// The context grows by blocks of at most `block` bytes, and ends with the current one.
    pub fn new(block: usize, make: impl FnOnce(Context) -> T) -> Self {
        const SMALLEST_BLOCK: usize = 1024;
        let largest = 1 << block.clamp(8 * SMALLEST_BLOCK, 8 << 20).ilog2();
        let (parent, name) = (Context::current().raw(), c"hyperbit groups".as_ptr());
        // SAFETY: the sizes are valid, and `renew` forgets the value before it resets the context.
        let context = unsafe {
            let raw = pg!(AllocSetContextCreateInternal(parent, name, 0, SMALLEST_BLOCK, largest));
            Context::from_raw(raw)
        };
        Self { context, value: ManuallyDrop::new(make(context)) }
    }

    /// Frees the value, and makes another.
    pub fn renew(&mut self, make: impl FnOnce(Context) -> T) {
        // SAFETY: nothing borrows the value, and it is replaced without being read or dropped.
        unsafe { pg!(MemoryContextReset(self.context.raw())) };
        self.value = ManuallyDrop::new(make(self.context));
    }

    /// The bytes that the context has taken from the system.
    #[inline]
    pub fn size(&self) -> usize {
        // SAFETY: the context is live.
        unsafe { (*self.context.raw()).mem_allocated }
    }
}

impl<T> Deref for Arena<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Arena<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}
