//! Memory contexts as Rust allocators. What lives in one is counted by hash aggregation, which
//! can then spill, and is freed with the query however that ends.

use std::ptr::NonNull;

use allocator_api2::alloc::{AllocError, Allocator, Layout};
use allocator_api2::boxed::Box;
use pgrx::pg_sys;

#[derive(Clone, Copy, Debug)]
pub struct Context(pg_sys::MemoryContext);

impl Context {
    /// # Safety
    /// What is allocated in `context` must not be used after it is reset.
    #[inline]
    pub unsafe fn from_raw(context: pg_sys::MemoryContext) -> Self {
        Self(context)
    }

    /// The context of the call in progress, for what is needed only until its result is used.
    pub fn current() -> Self {
        // SAFETY: a backend has one thread.
        Self(unsafe { pg_sys::CurrentMemoryContext })
    }

    /// The context that lasts as long as the process.
    pub fn top() -> Self {
        // SAFETY: a backend has one thread.
        Self(unsafe { pg_sys::TopMemoryContext })
    }

    pub fn raw(self) -> pg_sys::MemoryContext {
        self.0
    }

    /// A new context that starts small, and ends with this one.
    pub fn child(self, name: &'static std::ffi::CStr) -> Self {
        let sizes = [pg_sys::ALLOCSET_SMALL_INITSIZE, pg_sys::ALLOCSET_DEFAULT_MAXSIZE];
        let [first, largest] = sizes.map(|size| size as usize);
        // SAFETY: this context is live, and the name outlasts the new one.
        Self(unsafe {
            pg!(AllocSetContextCreateInternal(self.0, name.as_ptr(), 0, first, largest))
        })
    }

    /// Runs `work` in a context of its own, which is then deleted. Nothing in it must be kept.
    pub fn scratch<R>(work: impl FnOnce(Self) -> R) -> R {
        // SAFETY: after an error, the context goes with its parent.
        unsafe {
            let scratch = Self(pg!(AllocSetContextCreateInternal(
                pg_sys::CurrentMemoryContext,
                c"hyperbit scratch".as_ptr(),
                pg_sys::ALLOCSET_DEFAULT_MINSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize,
            )));
            let result = scratch.run(|| work(scratch));
            pg!(MemoryContextDelete(scratch.0));
            result
        }
    }

    /// Runs `work` in a [`Self::scratch`] context, and empties that for the next use.
    pub(super) fn run_and_reset<R>(self, work: impl FnOnce() -> R) -> R {
        let result = self.run(work);
        // SAFETY: nothing in a scratch context is kept.
        unsafe { pg!(MemoryContextReset(self.0)) };
        result
    }

    /// Moves a value into the context, never to be dropped.
    pub fn leak<'a, T>(self, value: T) -> &'a mut T {
        Box::leak(Box::new_in(value, self))
    }

    /// Runs `work` with this as the current context.
    pub fn run<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: the context is live. After an error, PostgreSQL chooses a context itself.
        let previous = unsafe { pg_sys::MemoryContextSwitchTo(self.0) };
        let result = work();
        // SAFETY: that context was current a moment ago.
        unsafe { pg_sys::MemoryContextSwitchTo(previous) };
        result
    }
}

/// A context rounds requests of up to 8 kB to a power of two, and keeps them when they are freed.
/// One byte more gets a block of its own, which it gives back. So a group that outgrows its tokens
/// doesn't leave 8 kB behind.
fn request_size(layout: Layout) -> usize {
    const CHUNK_LIMIT: usize = 8192;
    assert!(layout.align() <= pg_sys::MAXIMUM_ALIGNOF as usize);
    if layout.size() > CHUNK_LIMIT / 2 { layout.size().max(CHUNK_LIMIT + 1) } else { layout.size() }
}

fn block(pointer: *mut std::ffi::c_void, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
    let pointer = NonNull::new(pointer.cast()).ok_or(AllocError)?;
    Ok(NonNull::slice_from_raw_parts(pointer, layout.size()))
}

// SAFETY: blocks are aligned and large enough, and stay valid until they are freed or the context
// is reset, after which `from_raw` forbids their use.
unsafe impl Allocator for Context {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the context is live.
        block(unsafe { pg!(MemoryContextAlloc(self.0, request_size(layout))) }, layout)
    }

    unsafe fn deallocate(&self, pointer: NonNull<u8>, _: Layout) {
        // SAFETY: the block came from `allocate`.
        unsafe { pg!(pfree(pointer.as_ptr().cast())) }
    }

    unsafe fn grow(
        &self,
        pointer: NonNull<u8>,
        _: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the block came from `allocate`.
        block(unsafe { pg!(repalloc(pointer.as_ptr().cast(), request_size(new))) }, new)
    }

    unsafe fn shrink(
        &self,
        pointer: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: `repalloc` shrinks as well as it grows.
        unsafe { self.grow(pointer, old, new) }
    }
}
