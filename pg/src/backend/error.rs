//! SQL errors: making and raising our own, and recovering from anyone's.

use std::panic::{Location, resume_unwind};
use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::{self, ERRCODE_QUERY_CANCELED};
use pgrx::pg_sys::{self, ErrorData};

use super::bridge::{Panic, Raised, catch};
use super::text;
use crate::Memory;

pub type Result<T, E = SqlError> = std::result::Result<T, E>;

/// An error, a warning or a notice. It is boxed to keep the results of per-row functions small.
#[derive(Debug)]
pub struct SqlError(Box<Report>);

#[derive(Debug)]
struct Report {
    code: i32,
    message: String,
    detail: Option<String>,
    hint: Option<String>,
    location: &'static Location<'static>,
}

impl SqlError {
    #[cold]
    #[track_caller]
    pub fn new(code: PgSqlErrorCode, message: impl Into<String>) -> Self {
        let (message, location) = (message.into(), Location::caller());
        Self(Box::new(Report { code: code as i32, message, detail: None, hint: None, location }))
    }

    pub fn detail(mut self, detail: impl Into<String>) -> Self {
        self.0.detail = Some(detail.into());
        self
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.0.hint = Some(hint.into());
        self
    }

    pub fn is(&self, code: PgSqlErrorCode) -> bool {
        self.0.code == code as i32
    }

    /// Puts what was being done in front of the message.
    pub fn during(mut self, action: impl std::fmt::Display) -> Self {
        self.0.message = format!("{action}: {}", self.0.message);
        self
    }

    /// Unwinds to the nearest guard, which raises the error.
    #[cold]
    pub fn raise(self) -> ! {
        resume_unwind(Box::new(self))
    }

    pub fn warn(self) {
        self.send(pg_sys::WARNING);
    }

    pub fn notify(self) {
        self.send(pg_sys::NOTICE);
    }

    pub(super) fn send(self, level: u32) {
        // SAFETY: the fields are terminated strings, which PostgreSQL copies.
        unsafe { pg!(ThrowErrorData(&mut self.into_error_data(level))) }
    }

    fn into_error_data(self, level: u32) -> ErrorData {
        let Report { code, message, detail, hint, location } = *self.0;
        let encode = |text: Option<String>| text.map_or(null_mut(), |it| text::for_server(&it));
        ErrorData {
            elevel: level as i32,
            sqlerrcode: code,
            message: encode(Some(message)),
            detail: encode(detail),
            hint: encode(hint),
            filename: location.file_as_c_str().as_ptr(),
            lineno: location.line() as i32,
            ..Default::default()
        }
    }
}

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

/// Runs `work`, and gives its error in place of raising it.
///
/// # Safety
/// When `work` fails, it must hold nothing that only the end of a transaction would release.
pub(crate) unsafe fn recover<R>(work: impl FnOnce() -> R) -> Result<R> {
    // SAFETY: it is only made current again.
    let memory = unsafe { Memory::current() };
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
            let read = |field| text::owned(field).map(|it| text::display(it.as_bytes()));
            SqlError(Box::new(Report {
                code: (*copy).sqlerrcode,
                message: read((*copy).message).unwrap_or_default(),
                detail: read((*copy).detail),
                hint: read((*copy).hint),
                location: Location::caller(),
            }))
        }
    }
}
