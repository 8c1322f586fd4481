//! Memory contexts, as lifetimes and as Rust allocators.
//!
//! Hash aggregation counts what is allocated in its memory contexts, and so can spill. Such memory is also
//! freed with the query, however the query ends.

use std::ffi::CStr;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use allocator_api2::alloc::{AllocError, Allocator, Layout};
use allocator_api2::boxed::Box;
use pgrx::pg_sys;

/// A memory context that is neither reset nor deleted during `'m`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MemoryContext<'m>(pg_sys::MemoryContext, PhantomData<&'m ()>);

/// Names a type, `In<'m>`, whose values keep all that they own in one memory context of lifetime `'m`.
///
/// Such a value can stay in the context from one call to the next. It is lent out with a fresh lifetime, so
/// that no shorter-lived reference can be stored in it. Only a [`LongLived`] ever drops the value.
pub trait ContextOwned: 'static {
    type In<'m>;
}

/// Runs `work` in a temporary child of the current memory context, and then deletes the child.
pub fn scratch<R>(work: impl FnOnce(MemoryContext<'_>) -> R) -> R {
    // SAFETY: nothing with the context's lifetime can leave `work`. After an error, the context is deleted with
    // its parent.
    unsafe {
        let memory = MemoryContext::current().child(c"hyperbit scratch", 8 << 10, 8 << 20);
        let result = memory.run(|| work(memory));
        pg!(MemoryContextDelete(memory.0));
        result
    }
}

/// Returns `work_mem`, in bytes.
pub fn work_mem() -> usize {
    // SAFETY: this only reads a GUC.
    1024 * unsafe { pg_sys::work_mem } as usize
}

/// Returns `maintenance_work_mem`, in bytes.
pub fn maintenance_work_mem() -> usize {
    // SAFETY: this only reads a GUC.
    1024 * unsafe { pg_sys::maintenance_work_mem } as usize
}

/// Returns `work_mem` × `hash_mem_multiplier` in bytes, by `get_hash_memory_limit`.
pub fn hash_memory_limit() -> usize {
    // SAFETY: the function only reads GUCs.
    unsafe { pg!(get_hash_memory_limit()) }
}

impl<'m> MemoryContext<'m> {
    /// # Safety
    /// `context` must last for `'m`.
    #[inline(always)]
    pub(crate) unsafe fn from_raw(context: pg_sys::MemoryContext) -> Self {
        Self(context, PhantomData)
    }

    /// # Safety
    /// The current context must last for `'m`, as it does for the call or the hook in progress.
    #[inline(always)]
    pub(crate) unsafe fn current() -> Self {
        // SAFETY: the caller vouches for the lifetime.
        unsafe { Self::from_raw(pg_sys::CurrentMemoryContext) }
    }

    pub(crate) fn raw(self) -> pg_sys::MemoryContext {
        self.0
    }

    /// Creates a child context with `AllocSetContextCreateInternal`. Its initial and maximum block sizes are in bytes.
    pub(crate) fn child(self, name: &'static CStr, first: usize, largest: usize) -> Self {
        // SAFETY: the parent is live, and the name is static.
        unsafe {
            Self::from_raw(pg!(AllocSetContextCreateInternal(
                self.0,
                name.as_ptr(),
                0,
                first,
                largest
            )))
        }
    }

    /// # Safety
    /// Nothing that is in the context may be used again.
    #[inline]
    pub(crate) unsafe fn reset(self) {
        // SAFETY: the context is live, and the caller uses nothing in it again.
        unsafe {
            if !(*self.0).isReset || !(*self.0).firstchild.is_null() {
                pg!(MemoryContextReset(self.0));
            }
        }
    }

    /// Moves a value into the context, never to be dropped.
    pub fn keep<T>(self, value: T) -> &'m mut T {
        Box::leak(Box::new_in(value, self))
    }

    /// Runs `work` with this context as `CurrentMemoryContext`.
    #[inline(always)]
    pub(crate) fn run<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: the context is live. After an error, the code that catches it sets `CurrentMemoryContext` again.
        unsafe {
            let previous = pg_sys::MemoryContextSwitchTo(self.0);
            let result = work();
            pg_sys::MemoryContextSwitchTo(previous);
            result
        }
    }
}

/// A value in a memory context of its own, so that its memory can be measured, and freed all at once.
pub struct Arena<'m, T: ContextOwned> {
    memory: MemoryContext<'m>,
    /// The value is never dropped, since after an error the context may be deleted first.
    value: Option<ManuallyDrop<T::In<'m>>>,
}

impl<'m, T: ContextOwned> Arena<'m, T> {
    /// Creates an empty arena, whose context grows by blocks of at most `block` bytes, clamped to 8 kB to 8 MB.
    pub fn new(parent: MemoryContext<'m>, name: &'static CStr, block: usize) -> Self {
        const SMALLEST_BLOCK: usize = 1024;
        let largest = 1 << block.clamp(8 * SMALLEST_BLOCK, 8 << 20).ilog2();
        Self { memory: parent.child(name, SMALLEST_BLOCK, largest), value: None }
    }

    /// Creates the value with `make`, unless the arena already has one.
    #[inline]
    pub fn fill(&mut self, make: impl for<'a> FnOnce(MemoryContext<'a>) -> T::In<'a>) {
        self.value.get_or_insert_with(|| ManuallyDrop::new(make(self.memory)));
    }

    /// Calls `visit` with the value. Panics if the arena is empty.
    #[inline]
    pub fn with<R>(&mut self, visit: impl for<'a> FnOnce(&mut T::In<'a>) -> R) -> R {
        visit(self.value.as_mut().expect("the arena has been filled"))
    }

    /// Frees the value by resetting the context.
    pub fn clear(&mut self) {
        self.value = None;
        // SAFETY: only the value had anything with the context's lifetime.
        unsafe { self.memory.reset() }
    }

    /// Returns the bytes that the context has taken from `malloc`: its `mem_allocated`.
    #[inline]
    pub fn size(&self) -> usize {
        // SAFETY: the context is live.
        unsafe { (*self.memory.0).mem_allocated }
    }
}

/// A value with its own child of `TopMemoryContext`, so that it can outlive any transaction. Dropping a
/// `LongLived` drops the value and deletes the context.
pub struct LongLived<T: ContextOwned> {
    value: Option<T::In<'static>>,
    memory: MemoryContext<'static>,
}

impl<T: ContextOwned> LongLived<T> {
    pub fn new<E>(
        name: &'static CStr,
        make: impl for<'m> FnOnce(MemoryContext<'m>) -> Result<T::In<'m>, E>,
    ) -> Result<Self, E> {
        // SAFETY: `TopMemoryContext` is never reset, and the value is never lent out for longer than the child lasts.
        let memory = unsafe { MemoryContext::from_raw(pg_sys::TopMemoryContext) }.child(
            name,
            8 << 10,
            64 << 10,
        );
        let mut long_lived = Self { value: None, memory };
        long_lived.value = Some(memory.run(|| make(memory))?);
        Ok(long_lived)
    }

    #[inline]
    pub fn with<R>(&mut self, visit: impl for<'m> FnOnce(&mut T::In<'m>) -> R) -> R {
        visit(self.value.as_mut().expect("the value has been made"))
    }
}

impl<T: ContextOwned> Drop for LongLived<T> {
    fn drop(&mut self) {
        self.value = None;
        // SAFETY: only the value had anything with the context's lifetime. An error that was raised in the
        // context may have left it current.
        unsafe {
            let mut inside = std::iter::successors(Some(pg_sys::CurrentMemoryContext), |it| {
                it.as_ref().map(|it| it.parent)
            });
            if inside.any(|context| context == self.memory.0) {
                pg_sys::CurrentMemoryContext = pg_sys::CurTransactionContext;
            }
            pg!(MemoryContextDelete(self.memory.0));
        }
    }
}

/// Returns the bytes to request from the context for `layout`.
///
/// An `AllocSet` rounds requests of up to 8 kB to a power of two, and keeps freed chunks on its free lists. A
/// larger request gets a block of its own, which `pfree` gives back. So a request of over 4 kB is raised to
/// just over 8 kB, and a small hash table that grows doesn't leave an 8 kB chunk behind.
fn request_size(layout: Layout) -> usize {
    const CHUNK_LIMIT: usize = 8192;
    assert!(layout.align() <= pg_sys::MAXIMUM_ALIGNOF as usize);
    if layout.size() > CHUNK_LIMIT / 2 { layout.size().max(CHUNK_LIMIT + 1) } else { layout.size() }
}

fn block(pointer: *mut std::ffi::c_void, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
    let pointer = NonNull::new(pointer.cast()).ok_or(AllocError)?;
    Ok(NonNull::slice_from_raw_parts(pointer, layout.size()))
}

// SAFETY: blocks are aligned and large enough, and stay valid until they are freed or the
// context's lifetime ends.
unsafe impl Allocator for MemoryContext<'_> {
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
