//! Recovering from errors, whether ours or PostgreSQL's.

use std::panic::resume_unwind;
use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED;
use pgrx::pg_sys::{self, ErrorData};

use super::bridge::{Panic, Raised, catch};
use super::report::{Result, SqlError};
use crate::MemoryContext;

/// Runs `work` in a subtransaction, with `BeginInternalSubTransaction`. If `work` fails, this rolls back and
/// returns the error. A cancellation or a statement timeout is raised again instead, and ends the statement.
pub fn try_in_subtransaction<R>(work: impl FnOnce() -> Result<R>) -> Result<R> {
    // `RollbackAndReleaseCurrentSubTransaction` asserts that the parent isn't committing, so it gets a parent that isn't.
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
