//! The aggregates. Their states live in the aggregate's memory context, and are never dropped.

mod no_rows;
mod precision;
mod sketches;
mod split;
mod streams;

pub use precision::Argument;
pub use sketches::{HLL, HYPERBIT, PGHLL};

use hyperbit_core::Shape;
use pgrx::pg_sys::Datum;

use crate::error::Result;
use crate::pg::{Call, Context, FromDatum, IntoDatum, call_site};
use crate::{hashing, mistakes};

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

/// The hash of a row's value, or `None` for NULL. The first row also has the call checked for
/// likely mistakes.
#[inline(always)]
fn hash_value(call: &Call, shape: Shape) -> Result<Option<u64>> {
    if hashing::is_first_call(call) {
        warn_of_mistakes(call, shape);
    }
    hashing::hash_argument(call, VALUE, shape.scheme())
}

#[cold]
fn warn_of_mistakes(call: &Call, shape: Shape) {
    // The aggregate's own arguments don't include the state.
    if call.has(PRECISION) && call_site::aggregate_argument_reads_column(call, PRECISION - 1) {
        mistakes::warn_of_column_precision(precision::pairs_hint(shape));
    }
    if let Some(type_oid) = call.argument_type(VALUE) {
        mistakes::warn_if_sketch(type_oid, mistakes::Receiver::Aggregate);
    }
}
