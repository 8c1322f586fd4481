//! An aggregate's arguments: the value, and an optional precision, which must be the same in every row.

use hyperbit_core::{Error, HashScheme, Precision, Shape};
use pg::fmgr::{AggregateArgument, FromValue, null_argument_error};
use pg::{Call, builtin};

use crate::error::{CoreResult, ERRCODE_INVALID_PARAMETER_VALUE, Result, SqlError};
use crate::hashing;
use crate::sketch::warnings::{self, CountingFunction};

/// A transition function's arguments are the state, the value and perhaps the precision.
pub const VALUE: usize = 1;
const PRECISION: usize = 2;
/// The index of the precision among the arguments of the `Aggref` or `WindowFunc`, which don't include the state.
const WRITTEN_PRECISION: usize = PRECISION - 1;

/// Returns the hash of a row's value, or `None` for NULL. For the first row, it also warns of likely mistakes
/// in the call.
#[inline(always)]
pub fn hash_value(call: &Call, shape: Shape) -> Result<Option<u64>> {
    hashing::hash_argument(call, VALUE, shape.scheme(), || warn_of_mistakes(call, shape))
}

#[cold]
fn warn_of_mistakes(call: &Call, shape: Shape) {
    let written = || call.aggregate_arguments(WRITTEN_PRECISION).into_iter().flatten();
    if call.has_argument(PRECISION) && written().any(AggregateArgument::reads_column) {
        warnings::warn_of_column_precision(pairs_hint(shape));
    }
    warnings::warn_if_sketch(call.argument_type(VALUE), CountingFunction::Aggregate);
}

/// A type that an aggregate's second argument, which sets the precision, can have.
pub trait PrecisionArgument: for<'a> FromValue<'a> {
    fn precision(self) -> Result<Precision, Error>;
}

impl PrecisionArgument for i32 {
    #[inline(always)]
    fn precision(self) -> Result<Precision, Error> {
        Precision::new(self.into())
    }
}

/// A `float8` is an error rate. But PostgreSQL prefers `float8` to `integer` for an untyped parameter or a
/// `smallint`, so a precision can arrive here too. A whole number from 2 up is taken as a precision.
impl PrecisionArgument for f64 {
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

/// Returns the shape that this row asks for, which is `default` if the aggregate has no second argument.
pub fn row_shape<T: PrecisionArgument>(call: &Call, default: Shape) -> Result<Shape> {
    if !call.has_argument(PRECISION) {
        return Ok(default);
    }
    let precision = call.required::<T>(PRECISION, "precision").and_then(|it| it.precision().sql());
    Ok(default.with_precision(precision.map_err(|error| error.hint(pairs_hint(default)))?))
}

/// Whether this row's precision is the one that the state was made with.
#[inline(always)]
pub fn row_has_precision<T: PrecisionArgument>(call: &Call, first: Precision) -> bool {
    let is_first = |argument: T| argument.precision().is_ok_and(|precision| precision == first);
    !call.has_argument(PRECISION) || call.nullable(PRECISION).is_some_and(is_first)
}

/// Returns an error unless this row's precision is that of `first`, the shape that the state was made with.
#[inline(always)]
pub fn check_row_precision<T: PrecisionArgument>(call: &Call, first: Shape) -> Result<()> {
    if row_has_precision::<T>(call, first.precision()) {
        return Ok(());
    }
    Err(precision_mismatch(first, row_shape::<T>(call, first)?))
}

/// Returns the error for two rows that ask for different precisions.
#[cold]
pub fn precision_mismatch(a: Shape, b: Shape) -> SqlError {
    let (low, high) = (a.precision().min(b.precision()), a.precision().max(b.precision()));
    let message = format!("precision must be the same in every row, but is both {low} and {high}");
    SqlError::new(ERRCODE_INVALID_PARAMETER_VALUE, message).hint(pairs_hint(a))
}

/// Returns the shape for an aggregate that saw no row, if its precision can be found in the plan.
///
/// Arguments reach an aggregate only with rows, yet `hll_agg(x, 14)` should give the same bytes for no rows as
/// for a row of NULL. A WindowAgg doesn't say which of its aggregates is being called, so all that may be must
/// agree.
pub fn shape_without_rows(call: &Call, default: Shape) -> Result<Option<Shape>> {
    let written = call.aggregate_arguments(WRITTEN_PRECISION);
    let mut known = written.into_iter().map(|argument| known_precision(argument?));
    let first = known.next().flatten();
    let Some(precision) = first.clone().filter(|_| known.all(|other| other == first)) else {
        return Ok(None);
    };
    let precision =
        precision.ok_or_else(|| null_argument_error("precision")).and_then(CoreResult::sql);
    Ok(Some(default.with_precision(precision.map_err(|it| it.hint(pairs_hint(default)))?)))
}

/// Returns the precision that an argument gives: `None` if it can't be known without a row, `Some(None)` if it
/// is NULL, and otherwise the result of validating it.
fn known_precision(argument: AggregateArgument) -> Option<Option<Result<Precision, Error>>> {
    let Some(value) = argument.value()? else { return Some(None) };
    match value.of_type().oid() {
        builtin::INT4OID => Some(Some(value.get::<i32>().precision())),
        builtin::FLOAT8OID => Some(Some(value.get::<f64>().precision())),
        _ => None,
    }
}

/// Returns the hint for a bad second argument, which the user may have meant as a second value to count.
fn pairs_hint(shape: Shape) -> &'static str {
    match shape.scheme() {
        HashScheme::Murmur3 | HashScheme::DataSketches => {
            "The second argument sets the precision. To count pairs, pass ROW(a, b)::text."
        }
        _ => "The second argument sets the precision. To count pairs, pass ROW(a, b).",
    }
}
