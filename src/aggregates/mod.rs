//! The aggregates. Their states live in the aggregate's memory context, and are never dropped.

mod no_rows;
mod sketches;
mod streams;

use hyperbit_core::Precision;
use pgrx::pg_sys::Datum;

use crate::error::{ERRCODE_INVALID_PARAMETER_VALUE, Result, SqlError};
use crate::functions;
use crate::pg::{Call, Context, FromDatum, IntoDatum};

/// An argument or a result of type `internal`.
struct State<'a, T>(&'a mut T);

impl<'a, T> FromDatum<'a> for State<'a, T> {
    #[inline]
    unsafe fn from_datum(datum: Datum) -> Self {
        // SAFETY: an aggregate's functions all agree on its state's type, and only a superuser
        // can declare an aggregate whose state is `internal`.
        Self(unsafe { &mut *datum.cast_mut_ptr() })
    }
}

impl<T> IntoDatum for State<'_, T> {
    #[inline]
    fn into_datum(self) -> Option<Datum> {
        Some(Datum::from(std::ptr::from_mut(self.0)))
    }
}

impl<'a, T> State<'a, T> {
    /// The first argument, or a new state if there is none yet.
    #[inline(always)]
    fn or_new(call: &'a Call, new: impl FnOnce(Context) -> Result<T>) -> Result<Self> {
        match call.nullable(0) {
            Some(state) => Ok(state),
            None => Self::first(call, new),
        }
    }

    #[cold]
    #[inline(never)]
    fn first(call: &Call, new: impl FnOnce(Context) -> Result<T>) -> Result<Self> {
        let context = call.aggregate_context()?;
        Ok(Self(context.leak(new(context)?)))
    }
}

/// A transition function's arguments are the state, the value and perhaps the precision.
const VALUE: usize = 1;
const PRECISION: usize = 2;

fn row_precision(call: &Call, default: Precision) -> Result<Precision> {
    if call.has(PRECISION) { functions::precision(call, PRECISION) } else { Ok(default) }
}

/// Whether this row's precision is the one that the state was made with.
#[inline(always)]
fn has_row_precision(call: &Call, first: Precision) -> bool {
    !call.has(PRECISION) || call.nullable(PRECISION) == Some(i32::from(first.get()))
}

#[inline(always)]
fn check_row_precision(call: &Call, first: Precision) -> Result<()> {
    if has_row_precision(call, first) {
        return Ok(());
    }
    Err(different_precisions(first, functions::precision(call, PRECISION)?))
}

#[cold]
fn different_precisions(a: Precision, b: Precision) -> SqlError {
    let message = format!(
        "precision must be the same in every row, but is both {} and {}",
        a.min(b),
        a.max(b)
    );
    SqlError::new(ERRCODE_INVALID_PARAMETER_VALUE, message)
}
