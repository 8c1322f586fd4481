//! Recovering from errors, whether ours or PostgreSQL's.

use std::panic::resume_unwind;
use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED;
use pgrx::pg_sys::{self, ErrorData};

use super::bridge::{Panic, Raised, catch};
use super::report::{Result, SqlError};
use crate::MemoryContext;

/// Runs `work` in a subtransaction, which is rolled back if it fails. A cancellation or a timeout
/// is not such a failure, and goes on to end the statement.
pub fn attempt<R>(work: impl FnOnce() -> Result<R>) -> Result<R> {
    // SAFETY: the subtransaction is ended on every path, and then the caller's state put back.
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

/// Runs `work`, and raises what `reword` makes of its error in place of that. A cancellation stays as it is.
pub fn rewording<R>(
    work: impl FnOnce() -> Result<R>,
    reword: impl FnOnce(SqlError) -> SqlError,
) -> R {
    // SAFETY: another error is raised at once, which ends the transaction as the first would have.
    unsafe { recover(work) }.flatten().unwrap_or_else(|error| reword(error).raise())
}

/// Runs `work`, and gives its error in place of raising it.
///
/// # Safety
/// When `work` fails, it must hold nothing that only the end of a transaction would release.
pub(crate) unsafe fn recover<R>(work: impl FnOnce() -> R) -> Result<R> {
    // SAFETY: it is only made current again.
    let memory = unsafe { MemoryContext::current() };
    let result = memory.run(|| catch(|| Ok(work())));
    result.map_err(|panic| Failure::of(panic).into_error())
}

/// Why some work has failed, once that is off PostgreSQL's stack of errors.
enum Failure {
    /// A copy in the current memory context.
    Theirs(*mut ErrorData),
    Ours(Panic),
}

impl Failure {
    fn of(panic: Panic) -> Self {
        if !panic.is::<Raised>() {
            return Self::Ours(panic);
        }
        // SAFETY: such a panic stands for an error on the stack.
        unsafe {
            let copy = pg!(CopyErrorData());
            pg!(FlushErrorState());
            Self::Theirs(copy)
        }
    }

    /// A cancellation is raised again, and so is a real panic.
    fn into_error(self) -> SqlError {
        let copy = match self {
            Self::Ours(panic) => return *panic.downcast().unwrap_or_else(|it| resume_unwind(it)),
            Self::Theirs(copy) => copy,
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
