//! Interrupts, the client's current statement, and shared memory.

use std::ffi::{CStr, c_char};
use std::sync::atomic::AtomicU64;

use pgrx::pg_sys;

use super::error::recover;

/// `CHECK_FOR_INTERRUPTS`: raises an error if the query has been cancelled, or if Rust's heap has run out.
#[inline(always)]
pub fn check_for_interrupts() {
    super::allocator::check();
    // SAFETY: signal handlers write the flag, hence the volatile read.
    unsafe {
        if (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
            pg!(ProcessInterrupts());
        }
    }
}

/// Raises an error if the stack exceeds `max_stack_depth`, with PostgreSQL's `check_stack_depth`.
pub fn check_stack_depth() {
    // SAFETY: the function only compares addresses.
    unsafe { pg!(check_stack_depth()) }
}

/// Returns random bits from `pg_strong_random`, which leaves the sequence of SQL's `random()` alone.
pub fn random_bits() -> u64 {
    let mut bits = 0_u64;
    // SAFETY: the function writes as many bytes as it is told to.
    assert!(unsafe { pg!(pg_strong_random((&raw mut bits).cast(), size_of::<u64>())) });
    bits
}

/// Returns the leader's process ID and the statement's start time. Together they identify the client's current
/// statement, and they are the same in its parallel workers.
pub fn statement_id() -> (i32, pg_sys::TimestampTz) {
    // SAFETY: `MyProc` is null or live, and a leader outlives its workers.
    unsafe {
        let leader = pg_sys::MyProc.as_ref().and_then(|own| own.lockGroupLeader.as_ref());
        let pid = leader.map_or(pg_sys::MyProcPid, |leader| leader.pid);
        (pid, pg!(GetCurrentStatementStartTimestamp()))
    }
}

/// Finds or allocates `N` 64-bit words of shared memory under `name`, with `ShmemInitStruct`. They are not
/// initialised. They come from the spare shared memory that a library can use without being preloaded, and the
/// result is `None` if that has run out.
pub fn shared_words<const N: usize>(name: &CStr) -> Option<&'static [AtomicU64; N]> {
    let name = std::ffi::CString::new([b"hyperbit: ", name.to_bytes()].concat()).ok()?;
    // SAFETY: the memory is aligned and lasts as long as the server, and the name's prefix keeps us out of
    // anyone else's struct. `ShmemInitStruct` releases its lock before it raises an error.
    unsafe {
        let found = recover(|| pg!(ShmemInitStruct(name.as_ptr(), 8 * N, &mut false)));
        found.ok().map(|words| &*words.cast())
    }
}

/// A pointer to the source text of a query. Two are equal only if they point to the same copy of the text.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct QueryText(pub(crate) *const c_char);

impl QueryText {
    /// Whether this text is `debug_query_string`, which the client sent, and no portal is running yet. The
    /// query inside a `CREATE TABLE AS` has the client's text too, but is planned while that statement's portal
    /// runs.
    pub fn is_top_level(self) -> bool {
        // SAFETY: the pointers are only compared.
        unsafe {
            !self.0.is_null()
                && self.0 == pg_sys::debug_query_string
                && pg_sys::ActivePortal.is_null()
        }
    }
}
