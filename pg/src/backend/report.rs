//! Making and raising our own errors, warnings and notices.

use std::ffi::{CStr, c_char};
use std::panic::{Location, resume_unwind};
use std::ptr::null_mut;

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, ErrorData};

use super::text;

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

    /// Copies an error that PostgreSQL has raised.
    ///
    /// # Safety
    /// The error's fields must be null or terminated strings.
    pub(super) unsafe fn of(error: &ErrorData) -> Self {
        // In bytes. Fields are cut off because a message may quote a value of any size.
        const LONGEST_FIELD: usize = 2000;
        let read = |field: *mut c_char| {
            // SAFETY: the caller vouches for the fields.
            let field = unsafe { CStr::from_ptr(field.as_ref()?) };
            Some(text::display_at_most(field.to_bytes(), LONGEST_FIELD))
        };
        Self(Box::new(Report {
            code: error.sqlerrcode,
            message: read(error.message).unwrap_or_default(),
            detail: read(error.detail),
            hint: read(error.hint),
            location: Location::caller(),
        }))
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

    /// Replaces the message and removes the detail and the hint, keeping the SQLSTATE.
    pub fn replaced_by(mut self, message: impl Into<String>) -> Self {
        (self.0.message, self.0.detail, self.0.hint) = (message.into(), None, None);
        self
    }

    pub fn with_code(mut self, code: PgSqlErrorCode) -> Self {
        self.0.code = code as i32;
        self
    }

    /// Prefixes the message with `action`, which says what was being done.
    pub fn during(mut self, action: impl std::fmt::Display) -> Self {
        self.0.message = format!("{action}: {}", self.0.message);
        self
    }

    /// Raises the error, by unwinding to the nearest `bridge::guard`, which hands it to PostgreSQL.
    #[cold]
    pub fn raise(self) -> ! {
        resume_unwind(Box::new(self))
    }

    /// Reports this message at level `WARNING`.
    pub fn warn(self) {
        self.send(pg_sys::WARNING);
    }

    /// Reports this message at level `NOTICE`.
    pub fn notify(self) {
        self.send(pg_sys::NOTICE);
    }

    pub(super) fn send(self, level: u32) {
        // SAFETY: the fields are terminated strings, which PostgreSQL copies.
        unsafe { pg!(ThrowErrorData(&mut self.into_error_data(level))) }
    }

    fn into_error_data(self, level: u32) -> ErrorData {
        let Report { code, message, detail, hint, location } = *self.0;
        let encode =
            |text: Option<String>| text.map_or(null_mut(), |it| text::to_server_encoding(&it));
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
