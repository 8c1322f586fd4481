//! Errors that cross between C and Rust.
//!
//! PostgreSQL raises an error with `siglongjmp`, which would skip Rust's destructors, whereas a panic runs
//! them. So a call into PostgreSQL catches the jump and starts a panic ([`pg!`], [`protect`]), and a call from
//! PostgreSQL catches the panic and resumes the jump ([`guard`]).
//!
//! Together these act as a `PG_CATCH` block that ends in `PG_RE_THROW`. The error stays on PostgreSQL's error
//! stack throughout. It is neither copied nor reported a second time, so it keeps every field and leaks
//! nothing, and we register no callback that could be called while it is raised. pgrx's bindings rebuild an
//! error from a few of its fields, so we use only their signatures.

use std::any::Any;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys;

use super::report::{Result, SqlError};

/// Calls a PostgreSQL function that pgrx has a binding for, as in `pg!(table_open(oid, lock))`. If the function
/// raises an error, the caller unwinds. Each call costs a `sigsetjmp`.
macro_rules! pg {
    ($function:ident($($argument:expr),* $(,)?)) => {{
        let signature: unsafe fn($(pg!(@inferred $argument)),*) -> _ = pgrx::pg_sys::$function;
        let address = {
            unsafe extern "C-unwind" {
                fn $function();
            }
            $function
        };
        $crate::backend::bridge::Symbol::new(address, signature).call($($argument),*)
    }};
    (@inferred $argument:expr) => { _ };
}

/// Declares PostgreSQL functions that pgrx has no binding for. Each gets a wrapper of the same name, which
/// unwinds on an error as [`pg!`] does.
macro_rules! bind {
    ($(fn $function:ident($($argument:ident: $type:ty),* $(,)?) $(-> $result:ty)?;)*) => {$(
        #[allow(non_snake_case)]
        unsafe fn $function($($argument: $type),*) $(-> $result)? {
            unsafe extern "C-unwind" {
                fn $function($($argument: $type),*) $(-> $result)?;
            }
            // SAFETY: the caller meets the function's preconditions, and the arguments need no dropping.
            unsafe { $crate::backend::bridge::protect(move || $function($($argument),*)) }
        }
    )*};
}

/// The address of a C function whose signature is `S`.
pub(crate) struct Symbol<S>(unsafe extern "C-unwind" fn(), PhantomData<S>);

impl<S> Symbol<S> {
    pub fn new(address: unsafe extern "C-unwind" fn(), _signature: S) -> Self {
        Self(address, PhantomData)
    }
}

/// Defines `Symbol::call` for this many arguments, and for every smaller number.
macro_rules! define_calls {
    ($($name:ident: $type:ident),*) => {
        impl<$($type: Copy,)* R> Symbol<unsafe fn($($type),*) -> R> {
            /// # Safety
            /// The function must have this signature, and its own preconditions must hold.
            #[allow(clippy::too_many_arguments)]
            pub unsafe fn call(self, $($name: $type),*) -> R {
                // SAFETY: the caller vouches for the function, and the arguments need no dropping.
                unsafe {
                    let function: unsafe extern "C-unwind" fn($($type),*) -> R =
                        std::mem::transmute(self.0);
                    protect(move || function($($name),*))
                }
            }
        }
        define_calls!(@fewer $($name: $type),*);
    };
    (@fewer) => {};
    (@fewer $first:ident: $first_type:ident $(, $name:ident: $type:ident)*) => {
        define_calls!($($name: $type),*);
    };
}

define_calls!(a: A, b: B, c: C, d: D, e: E, f: F, g: G, h: H, i: I, j: J, k: K);

/// The payload of a panic that stands for the error on top of PostgreSQL's error stack.
pub(super) struct Raised;

pub(super) type Panic = Box<dyn Any + Send>;

/// Runs `work`, which calls C directly, and unwinds if C raises an error. Use this for calls through function
/// pointers, and for loops that can afford only one `sigsetjmp`.
///
/// # Safety
/// An error jumps over the frames of `work`, so they must have nothing to drop while C runs.
#[inline(always)]
pub(crate) unsafe fn protect<R>(work: impl FnOnce() -> R) -> R {
    let mut outcome = None;
    // SAFETY: these are the steps of `PG_TRY`. No panic passes through the frame of the `sigsetjmp`.
    unsafe {
        let memory = pg_sys::CurrentMemoryContext;
        let (outer_handler, callbacks) = (pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        cee_scape::call_with_sigsetjmp(false, |handler| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(handler).cast_mut().cast();
            outcome = Some(catch_unwind(AssertUnwindSafe(work)));
            0
        });
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = (outer_handler, callbacks);
        match outcome {
            Some(Ok(result)) => result,
            Some(Err(panic)) => resume_unwind(panic),
            None => unwind_in(memory),
        }
    }
}

#[cold]
fn unwind_in(memory: pg_sys::MemoryContext) -> ! {
    // SAFETY: a backend has one thread. An error leaves `ErrorContext` current, and we must not allocate there.
    unsafe { pg_sys::CurrentMemoryContext = memory };
    resume_unwind(Box::new(Raised))
}

/// Runs `work`, and returns the payload of any panic. An `Err` from `work` becomes such a payload too.
#[inline(always)]
pub(super) fn catch<R>(work: impl FnOnce() -> Result<R>) -> Result<R, Panic> {
    catch_unwind(AssertUnwindSafe(|| work().unwrap_or_else(|error| error.raise())))
}

/// Runs `work` in a function that PostgreSQL calls, and turns an `Err` or a panic into a PostgreSQL error.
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
    unsafe extern "C-unwind" {
        fn pg_re_throw() -> !;
    }
    // An `SqlError` is put on PostgreSQL's error stack by reporting it and catching the jump.
    let put_on_stack = || match panic.downcast::<SqlError>() {
        Ok(error) => error.send(pg_sys::PGERROR),
        Err(panic) if panic.is::<Raised>() => {}
        // SAFETY: pgrx reports a real panic as an internal error, and has dropped it by then.
        Err(panic) => unsafe {
            protect(|| pg_sys::panic::pgrx_extern_c_guard(|| resume_unwind(panic)))
        },
    };
    drop(catch_unwind(AssertUnwindSafe(put_on_stack)));
    super::allocator::cancel_pending_error();
    // SAFETY: the error stack holds an error, and this frame has nothing left to drop.
    unsafe {
        // `errfinish` jumps with this context current, so a handler may delete any other.
        pg_sys::CurrentMemoryContext = pg_sys::ErrorContext;
        pg_re_throw()
    }
}
