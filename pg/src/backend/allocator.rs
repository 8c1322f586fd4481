//! Rust's heap, arranged so that running out of memory never restarts the server.
//!
//! When `malloc` fails, Rust aborts the process, and the postmaster then ends every session. An
//! allocator may not unwind, so it can't raise an error itself. There are three lines of defence:
//!
//! 1. A vector whose size a user's input decides grows through [`reserve`], which raises 53200 (out of memory).
//! 2. Any other allocation is small. If `malloc` refuses it, it comes from a static reserve, and the next
//!    [`super::check_for_interrupts`] raises 53200.
//! 3. If the reserve runs out first, the session ends with a FATAL 53200, and the others go on.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::RefCell;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use linked_list_allocator::Heap;
use pgrx::pg_sys;

use super::report::SqlError;
use crate::SqlState::ERRCODE_OUT_OF_MEMORY;

/// The reserve holds a few sketches of the highest precision. Its pages are not touched until they are needed.
const RESERVE_BYTES: usize = 2 << 20;

static mut RESERVE_SPACE: [u8; RESERVE_BYTES] = [0; RESERVE_BYTES];

/// Whether the reserve holds a block for which no error has been raised yet.
static IS_ERROR_DUE: AtomicBool = AtomicBool::new(false);
/// Whether the allocator's caller handles a null pointer, so that the reserve need not be used.
static MAY_FAIL: AtomicBool = AtomicBool::new(false);

thread_local! {
    static RESERVE: RefCell<Heap> = const { RefCell::new(Heap::empty()) };
}

/// Makes room in a vector for `additional` more elements, or raises 53200.
#[inline]
pub fn reserve<T>(vector: &mut Vec<T>, additional: usize) {
    if vector.capacity() - vector.len() >= additional {
        return;
    }
    MAY_FAIL.store(true, Relaxed);
    let result = vector.try_reserve(additional);
    MAY_FAIL.store(false, Relaxed);
    if result.is_err() {
        out_of_memory().raise();
    }
}

/// Appends bytes to a vector, or raises 53200. It leaves room for a terminator.
pub fn append(vector: &mut Vec<u8>, bytes: &[u8]) {
    reserve(vector, bytes.len() + 1);
    vector.extend_from_slice(bytes);
}

/// Collects an iterator whose `size_hint` has an upper bound into a vector, or raises 53200.
pub(crate) fn collect<T>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut vector = Vec::new();
    reserve(&mut vector, items.size_hint().1.unwrap_or(0));
    vector.extend(items);
    vector
}

/// Raises 53200 if an allocation has fallen back on the reserve, unless interrupts are held off.
#[inline(always)]
pub(super) fn check() {
    // SAFETY: a backend has one thread.
    if IS_ERROR_DUE.load(Relaxed) && unsafe { pg_sys::InterruptHoldoffCount } == 0 {
        out_of_memory().raise();
    }
}

/// Cancels the pending out-of-memory error. Called when another error is being thrown, which makes it needless.
pub(super) fn cancel_pending_error() {
    IS_ERROR_DUE.store(false, Relaxed);
}

#[cold]
fn out_of_memory() -> SqlError {
    SqlError::new(ERRCODE_OUT_OF_MEMORY, "out of memory")
}

/// The global allocator: `malloc`, with the static reserve as a fallback.
struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

// SAFETY: each block comes from `malloc` or from the reserve, and its address tells which. Nothing unwinds.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller meets `GlobalAlloc`'s contract, which is also `System`'s.
        let block = unsafe { System.alloc(layout) };
        if block.is_null() { from_reserve(layout) } else { block }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller meets `GlobalAlloc`'s contract, and a block from the reserve has `layout`'s size.
        unsafe {
            let block = System.alloc_zeroed(layout);
            if !block.is_null() {
                return block;
            }
            let block = from_reserve(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block's address tells which allocator it came from, and that allocator frees it.
        unsafe {
            match is_in_reserve(block) {
                true => to_reserve(block, layout),
                false => System.dealloc(block, layout),
            }
        }
    }

    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller meets `GlobalAlloc`'s contract. A block that `realloc` fails to move stays valid.
        unsafe {
            let moved =
                if is_in_reserve(old) { null_mut() } else { System.realloc(old, layout, size) };
            if !moved.is_null() {
                return moved;
            }
            let new = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !new.is_null() {
                new.copy_from_nonoverlapping(old, size.min(layout.size()));
                self.dealloc(old, layout);
            }
            new
        }
    }
}

#[inline]
fn is_in_reserve(block: *mut u8) -> bool {
    block.addr().wrapping_sub((&raw const RESERVE_SPACE).addr()) < RESERVE_BYTES
}

#[cold]
fn from_reserve(layout: Layout) -> *mut u8 {
    if MAY_FAIL.load(Relaxed) {
        return null_mut();
    }
    let block = RESERVE.with_borrow_mut(|reserve| {
        if reserve.size() == 0 {
            // SAFETY: nothing else uses `RESERVE_SPACE`, and the heap is initialised only once.
            unsafe { reserve.init((&raw mut RESERVE_SPACE).cast(), RESERVE_BYTES) };
        }
        reserve.allocate_first_fit(layout)
    });
    IS_ERROR_DUE.store(true, Relaxed);
    block.map_or_else(|()| end_session(), NonNull::as_ptr)
}

/// # Safety
/// The block must have been allocated from the reserve with `layout`.
#[cold]
unsafe fn to_reserve(block: *mut u8, layout: Layout) {
    RESERVE.with_borrow_mut(|reserve| {
        // SAFETY: the caller vouches for the block.
        unsafe { reserve.deallocate(NonNull::new_unchecked(block), layout) };
        IS_ERROR_DUE.fetch_and(reserve.used() > 0, Relaxed);
    });
}

/// Reports a FATAL out-of-memory error with `ThrowErrorData`, which exits without unwinding or a `longjmp`.
fn end_session() -> ! {
    unsafe extern "C" {
        fn ThrowErrorData(error: *const pg_sys::ErrorData);
    }
    let error = pg_sys::ErrorData {
        elevel: pg_sys::FATAL as i32,
        sqlerrcode: ERRCODE_OUT_OF_MEMORY as i32,
        message: c"out of memory".as_ptr().cast_mut(),
        ..Default::default()
    };
    // SAFETY: the message is terminated, and PostgreSQL copies it into `ErrorContext`.
    unsafe { ThrowErrorData(&error) };
    std::process::abort()
}
