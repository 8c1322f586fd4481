//! Recovering from errors, whether ours or PostgreSQL's.

use std::ffi::{CStr, c_char, c_void};
use std::panic::resume_unwind;
use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED;
use pgrx::pg_sys::{self, ErrorData};

use super::bridge::{Panic, Raised, catch, guard, protect};
use super::report::{Result, SqlError};
use crate::MemoryContext;

/// Runs `work` in a subtransaction, with `BeginInternalSubTransaction`. If `work` fails, this rolls back and
/// returns the error. A cancellation or a statement timeout is raised again instead, and ends the statement.
pub fn try_in_subtransaction<R>(work: impl FnOnce() -> Result<R>) -> Result<R> {
    // `RollbackAndReleaseCurrentSubTransaction` asserts that the parent isn't committing, so it gets a parent that
    // isn't.
    if super::transaction::is_committing() {
        return run_subtransaction(|| Ok(run_subtransaction(work))).flatten();
    }
    run_subtransaction(work)
}

fn run_subtransaction<R>(work: impl FnOnce() -> Result<R>) -> Result<R> {
    // SAFETY: the subtransaction is ended on every path, and then the caller's memory context and resource
    // owner are restored.
    unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg!(BeginInternalSubTransaction(null_mut()));
        pg_sys::CurrentMemoryContext = memory;
        let result = catch(work);
        pg_sys::CurrentMemoryContext = memory;
        let result = result.map_err(Failure::of);
        match result {
            Ok(_) => pg!(ReleaseCurrentSubTransaction()),
            Err(_) => pg!(RollbackAndReleaseCurrentSubTransaction()),
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (memory, owner);
        result.map_err(Failure::into_error)
    }
}

/// Runs `work`. If it fails, passes the error through `reword` and raises the result. A cancellation is raised
/// again unchanged.
pub fn with_reworded_error<R>(
    work: impl FnOnce() -> Result<R>,
    reword: impl FnOnce(SqlError) -> SqlError,
) -> R {
    // SAFETY: another error is raised at once, which ends the transaction as the first would have.
    unsafe { recover(work) }.flatten().unwrap_or_else(|error| reword(error).raise())
}

/// Runs `work` with an `ErrorContextCallback`, which adds `context` to every message as a CONTEXT line. An error
/// that `work` returns is raised, so that it has the line too.
pub fn with_context<R>(context: &CStr, work: impl FnOnce() -> Result<R>) -> R {
    unsafe extern "C-unwind" {
        fn set_errcontext_domain(domain: *const c_char) -> i32;
        fn errcontext_msg(format: *const c_char, ...) -> i32;
    }
    unsafe extern "C-unwind" fn add_line(context: *mut c_void) {
        // SAFETY: a message is being built, and `context` is a terminated string. This frame has nothing to drop.
        unsafe {
            set_errcontext_domain(std::ptr::null());
            errcontext_msg(c"%s".as_ptr(), context);
        }
    }
    // SAFETY: `protect` pops the callback on every path, and no frame between it and `guard` has anything to drop.
    unsafe {
        let (previous, arg) = (pg_sys::error_context_stack, context.as_ptr().cast_mut().cast());
        let mut callback = pg_sys::ErrorContextCallback { previous, callback: Some(add_line), arg };
        protect(|| {
            pg_sys::error_context_stack = &raw mut callback;
            guard(work)
        })
    }
}

/// Runs `work` without a subtransaction, and returns any error rather than raise it. A cancellation is raised again.
///
/// # Safety
/// When `work` fails, it must hold nothing that only the end of a transaction would release.
pub(crate) unsafe fn recover<R>(work: impl FnOnce() -> R) -> Result<R> {
    // SAFETY: the context is only made current again, within this call.
    let memory = unsafe { MemoryContext::current() };
    let result = memory.run(|| catch(|| Ok(work())));
    result.map_err(|panic| Failure::of(panic).into_error())
}

/// A caught error or panic, which is no longer on PostgreSQL's error stack.
enum Failure {
    /// PostgreSQL's error, copied by `CopyErrorData` into the current memory context.
    Postgres(*mut ErrorData),
    /// An [`SqlError`] of ours, or a real panic.
    Rust(Panic),
}

impl Failure {
    fn of(panic: Panic) -> Self {
        if !panic.is::<Raised>() {
            return Self::Rust(panic);
        }
        // SAFETY: a `Raised` panic means that the error stack holds an error.
        unsafe {
            let copy = pg!(CopyErrorData());
            pg!(FlushErrorState());
            Self::Postgres(copy)
        }
    }

    /// Converts the failure to an [`SqlError`]. A cancellation or a real panic is raised again instead.
    fn into_error(self) -> SqlError {
        let copy = match self {
            Self::Rust(panic) => return *panic.downcast().unwrap_or_else(|it| resume_unwind(it)),
            Self::Postgres(copy) => copy,
        };
        // SAFETY: the copy is live, and its fields are null or terminated strings.
        unsafe {
            if (*copy).sqlerrcode == ERRCODE_QUERY_CANCELED as i32 {
                pg!(ReThrowError(copy));
            }
            SqlError::of(&*copy)
        }
    }
}
