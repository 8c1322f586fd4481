//! An aggregate's second argument, which sets its precision and must do so alike in every row.

use hyperbit_core::{Error, HashScheme, Precision, Shape};

use super::PRECISION;
use crate::error::{ERRCODE_INVALID_PARAMETER_VALUE, Result, SqlError};
use crate::pg::{Call, FromDatum};

/// A type that the argument can have.
pub trait Argument: for<'a> FromDatum<'a> {
    fn precision(self) -> Result<Precision, Error>;
}

impl Argument for i32 {
    #[inline(always)]
    fn precision(self) -> Result<Precision, Error> {
        Precision::new(self.into())
    }
}

/// An error rate. PostgreSQL prefers `float8` to `integer` for an untyped parameter or a
/// `smallint`, so a precision arrives here too, and a whole number is taken as one.
impl Argument for f64 {
    #[inline(always)]
    fn precision(self) -> Result<Precision, Error> {
        let whole = self as i64;
        if whole >= 2 && whole as f64 == self {
            Precision::new(whole)
        } else {
            Precision::for_error(self)
        }
    }
}

/// The shape that this row asks for, which is `default` if the aggregate has no second argument.
pub fn row_shape<T: Argument>(call: &Call, default: Shape) -> Result<Shape> {
    if !call.has(PRECISION) {
        return Ok(default);
    }
    let precision = call.required::<T>(PRECISION, "precision").and_then(|it| Ok(it.precision()?));
    Ok(default.with_precision(precision.map_err(|error| error.hint(pairs_hint(default)))?))
}

/// Whether this row's precision is the one that the state was made with.
#[inline(always)]
pub fn row_has<T: Argument>(call: &Call, first: Precision) -> bool {
    let is_first = |argument: T| argument.precision().is_ok_and(|precision| precision == first);
    !call.has(PRECISION) || call.nullable(PRECISION).is_some_and(is_first)
}

#[inline(always)]
pub fn check_row<T: Argument>(call: &Call, first: Shape) -> Result<()> {
    if row_has::<T>(call, first.precision()) {
        return Ok(());
    }
    Err(differs(first, row_shape::<T>(call, first)?))
}

#[cold]
pub fn differs(a: Shape, b: Shape) -> SqlError {
    let (low, high) = (a.precision().min(b.precision()), a.precision().max(b.precision()));
    let message = format!("precision must be the same in every row, but is both {low} and {high}");
    SqlError::new(ERRCODE_INVALID_PARAMETER_VALUE, message).hint(pairs_hint(a))
}

/// The shape for an aggregate that saw no row, if its precision can be found in the plan.
pub fn without_rows(call: &Call, default: Shape) -> Result<Option<Shape>> {
    let precision = super::no_rows::precision(call).map_err(|it| it.hint(pairs_hint(default)))?;
    Ok(precision.map(|precision| default.with_precision(precision)))
}

/// Whoever gets the second argument wrong may have meant it as a second value to count.
pub fn pairs_hint(shape: Shape) -> &'static str {
    match shape.scheme() {
        HashScheme::Murmur3 => {
            "The second argument sets the precision. To count pairs, pass ROW(a, b)::text."
        }
        _ => "The second argument sets the precision. To count pairs, pass ROW(a, b).",
    }
}
