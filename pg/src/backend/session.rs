//! What this process knows of its client and its statement, and memory that it shares with others.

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

/// Raises an error if recursion has gone too deep.
pub fn check_stack_depth() {
    // SAFETY: it only compares addresses.
    unsafe { pg!(check_stack_depth()) }
}

/// What tells the client's current statement from all others, and is the same in its parallel
/// workers: the leader's process ID, and the statement's start.
pub fn statement_id() -> (i32, pg_sys::TimestampTz) {
    // SAFETY: `MyProc` is null or live, and a leader outlives its workers.
    unsafe {
        let leader = pg_sys::MyProc.as_ref().and_then(|own| own.lockGroupLeader.as_ref());
        let pid = leader.map_or(pg_sys::MyProcPid, |leader| leader.pid);
        (pid, pg!(GetCurrentStatementStartTimestamp()))
    }
}

/// Words that all processes share under a name, from the memory that PostgreSQL keeps spare for
/// libraries that are not preloaded. They begin with any values. `None` if that memory has run out.
pub fn shared_words<const N: usize>(name: &CStr) -> Option<&'static [AtomicU64; N]> {
    let name = std::ffi::CString::new([b"hyperbit: ", name.to_bytes()].concat()).ok()?;
    // SAFETY: the memory is aligned and lasts as long as the server, and the prefix keeps anyone
    // else's out of reach. On failure the function has already released its lock.
    unsafe {
        let found = recover(|| pg!(ShmemInitStruct(name.as_ptr(), 8 * N, &mut false)));
        found.ok().map(|words| &*words.cast())
    }
}

/// The text that a query was parsed from. Two are equal only if they are the same copy of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct QueryText(pub(crate) *const c_char);

impl QueryText {
    /// Whether this is what the client sent, and none of it is running yet. The query inside a
    /// `CREATE TABLE AS` has the client's text too, but is planned while that statement runs.
    pub fn is_top_level(self) -> bool {
        // SAFETY: the pointers are only compared.
        unsafe {
            !self.0.is_null()
                && self.0 == pg_sys::debug_query_string
                && pg_sys::ActivePortal.is_null()
        }
    }
}
