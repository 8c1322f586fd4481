//! SQL errors: raising our own, and letting PostgreSQL's pass through unchanged.
//!
//! An error travels through Rust frames as a panic, so that destructors run, and becomes a
//! PostgreSQL error again in [`guard`]. On the way, pgrx keeps only a few of an error's fields, and
//! takes their text for UTF-8. So [`guard`] keeps a copy of the original, and raises that.

use std::any::Any;
use std::cell::Cell;
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::{self, ERRCODE_QUERY_CANCELED};
use pgrx::pg_sys::panic::CaughtError;
use pgrx::pg_sys::{self, ErrorData};

use super::{Context, text};

unsafe extern "C-unwind" {
    // Declared without pgrx's guard, which must not run in the middle of an error.
    fn CopyErrorData() -> *mut ErrorData;
    fn FreeErrorData(error: *mut ErrorData);
    fn ThrowErrorData(error: *mut ErrorData);
}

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

    /// Unwinds to the nearest [`guard`], which raises the error.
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

    fn send(self, level: u32) {
        // SAFETY: the fields are terminated strings, which PostgreSQL copies.
        unsafe { pg_sys::ThrowErrorData(&mut self.into_error_data(level)) }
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

thread_local! {
    /// A copy of the last error that PostgreSQL raised inside a guard, or null.
    static LAST_ERROR: Cell<*mut ErrorData> = const { Cell::new(null_mut()) };
}

/// An error context callback. PostgreSQL calls it as it reports anything, when the callbacks of
/// what we called have added their lines, and those of our callers have not.
unsafe extern "C-unwind" fn copy_error(_: *mut c_void) {
    // SAFETY: a report is in progress, and both copies are ours to free.
    unsafe {
        let copy = Context::top().run(|| CopyErrorData());
        let is_error = (*copy).elevel == pg_sys::PGERROR as i32;
        let unwanted = if is_error { LAST_ERROR.replace(copy) } else { copy };
        if !unwanted.is_null() {
            FreeErrorData(unwanted);
        }
    }
}

type Panic = Box<dyn Any + Send>;

#[inline(always)]
fn catch<R>(work: impl FnOnce() -> Result<R>) -> Result<R, Panic> {
    // SAFETY: the entry is taken off the stack again before this frame ends, however `work` does.
    unsafe {
        let previous = pg_sys::error_context_stack;
        let mut entry =
            pg_sys::ErrorContextCallback { previous, callback: Some(copy_error), arg: null_mut() };
        pg_sys::error_context_stack = &mut entry;
        let result = catch_unwind(AssertUnwindSafe(|| work().unwrap_or_else(|it| it.raise())));
        pg_sys::error_context_stack = previous;
        result
    }
}

/// PostgreSQL's own form of the error that a panic carries. It lasts until the next error.
fn original<'a>(panic: &Panic) -> Option<&'a ErrorData> {
    let CaughtError::PostgresError(caught) = panic.downcast_ref()? else { return None };
    // SAFETY: the copy is freed only when another takes its place.
    let copy = unsafe { LAST_ERROR.get().as_ref() }?;
    // An error that is raised a second time calls no callback, so the copy may be of a later one.
    // SAFETY: its message is null or a terminated string.
    let message = unsafe { text::owned(copy.message) }?;
    (message.to_string_lossy() == caught.message()).then_some(copy)
}

/// Runs `work` where PostgreSQL calls us, and turns its error or any panic into PostgreSQL's.
///
/// # Safety
/// An error jumps over the caller's frames, so they must have nothing to drop.
#[inline(always)]
pub unsafe fn guard<R>(work: impl FnOnce() -> Result<R>) -> R {
    // SAFETY: the caller vouches for its frames.
    catch(work).unwrap_or_else(|panic| unsafe { throw(panic) })
}

#[cold]
unsafe fn throw(panic: Panic) -> ! {
    // A real panic, or a failure to encode our message, is left to pgrx.
    let convert = || match panic.downcast::<SqlError>() {
        Ok(error) => error.into_error_data(pg_sys::PGERROR),
        Err(panic) => original(&panic).copied().unwrap_or_else(|| resume_unwind(panic)),
    };
    // SAFETY: the panic has been dropped when the error is raised, which copies its fields.
    unsafe { ThrowErrorData(&mut pg_sys::panic::pgrx_extern_c_guard(convert)) };
    unreachable!("raising an error does not return")
}

/// Runs `work` in a subtransaction, which is rolled back if it fails. A cancellation or a timeout
/// is not such a failure, and goes on to end the statement.
pub fn attempt<R>(work: impl FnOnce() -> Result<R>) -> Result<R> {
    // SAFETY: the subtransaction is ended on every path, and then the caller's state put back.
    let result = unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(null_mut());
        pg_sys::CurrentMemoryContext = memory;
        let result = catch(work);
        match result {
            Ok(_) => pg_sys::ReleaseCurrentSubTransaction(),
            Err(_) => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (memory, owner);
        result
    };
    result.map_err(|panic| match (original(&panic), panic.downcast::<SqlError>()) {
        (_, Ok(error)) => *error,
        (Some(error), _) if error.sqlerrcode != ERRCODE_QUERY_CANCELED as i32 => copy_of(error),
        (_, Err(panic)) => resume_unwind(panic),
    })
}

fn copy_of(error: &ErrorData) -> SqlError {
    // SAFETY: an error's fields are null or terminated strings.
    let read = |field| unsafe { text::owned(field) }.map(|it| text::display(it.as_bytes()));
    SqlError(Box::new(Report {
        code: error.sqlerrcode,
        message: read(error.message).unwrap_or_default(),
        detail: read(error.detail),
        hint: read(error.hint),
        location: Location::caller(),
    }))
}

/// pgrx carries PostgreSQL's errors as panics, and where RUST_BACKTRACE is set its hook captures a
/// backtrace for each. Only a real panic, whose payload is a string, should get one.
pub fn keep_backtraces_out_of_errors() {
    let pgrx_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |info| {
        if info.payload_as_str().is_some() {
            pgrx_hook(info);
        }
    }));
}
