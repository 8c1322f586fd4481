//! The one place where the core's errors become SQL errors.

use hyperbit_core::classic::Method;
use hyperbit_core::{Algorithm, Error, HashScheme, Origin, datasketches, pghll};

pub use pg::SqlState::*;
pub use pg::{Result, SqlError};

/// Converts a result from `hyperbit-core` to one whose error is an SQL error.
pub trait CoreResult<T> {
    /// Returns this result with any error converted by [`to_sql`].
    fn sql(self) -> Result<T>;
}

impl<T> CoreResult<T> for Result<T, Error> {
    #[inline(always)]
    fn sql(self) -> Result<T> {
        self.map_err(to_sql)
    }
}

/// Converts an error from the core, giving it an SQLSTATE and any detail or hint.
#[cold]
pub fn to_sql(error: Error) -> SqlError {
    let code = match error {
        Error::Truncated
        | Error::TrailingBytes
        | Error::Malformed(_)
        | Error::MalformedPghll(_)
        | Error::MalformedDataSketches(_)
        | Error::DataSketchesFamily(_) => ERRCODE_INVALID_BINARY_REPRESENTATION,
        Error::Version(_) => ERRCODE_FEATURE_NOT_SUPPORTED,
        Error::MixedSchemes(..) | Error::Unreachable { .. } => ERRCODE_DATA_EXCEPTION,
        _ => ERRCODE_INVALID_PARAMETER_VALUE,
    };
    let mut report = SqlError::new(code, error.to_string());
    if let Error::MaxError(_) = error {
        report = report
            .detail("An error of 1 % is written 0.01. A whole number from 4 to 18 is a precision.");
    }
    match hint(&error) {
        Some(hint) => report.hint(hint),
        None => report,
    }
}

fn hint(error: &Error) -> Option<String> {
    Some(match error {
        Error::UnknownAlgorithm(_) => "The algorithms are hyperbit and hll.".into(),
        Error::SketchCount(_) => {
            "Check that there is one sketch for each set. sketch_union_agg makes one from many."
                .into()
        }
        Error::UnsuitableMethod(_, algorithm) => methods_hint(*algorithm),
        Error::MixedSchemes(a, b) if [a, b].contains(&&HashScheme::DataSketches) => {
            "Use datasketches_agg to build sketches that merge with those from DataSketches.".into()
        }
        Error::DataSketchesScheme(_) => {
            "Only sketches from datasketches_agg or sketch_from_datasketches are hashed as it hashes.".into()
        }
        Error::DataSketchesFamily(_) => BUILD_HLL.into(),
        Error::MixedSchemes(..) => {
            "Use pghll_agg to build sketches that merge with those from postgresql-hll.".into()
        }
        Error::ExportScheme(_) => {
            "Only sketches from pghll_agg or sketch_from_pghll are hashed as it hashes.".into()
        }
        Error::ExportPrecision(_) => {
            format!("Use sketch_reduce to lower the precision to {}.", pghll::MAX_EXPORT_PRECISION)
        }
        Error::Unreachable { .. } => {
            "Precision can only be lowered, and only hyperbit can become hll.".into()
        }
        _ => return None,
    })
}

const BUILD_HLL: &str = "Have the other side build an HLL sketch, as Spark's hll_sketch_agg does.";

/// Returns the error for bytes that are not a valid sketch. If they look like another known format, the error
/// says which.
pub fn invalid_sketch(bytes: &[u8], error: Error) -> SqlError {
    match (Origin::of(bytes), &error) {
        (Origin::LaterRelease, _) => {
            to_sql(error).hint("A later release of hyperbit may have written it.")
        }
        (Origin::Pghll, _) => {
            to_sql(error).hint("If this is a postgresql-hll value, read it with sketch_from_pghll.")
        }
        (Origin::Unknown, Error::Version(_)) => {
            let message = "invalid sketch: data has no sketch's header";
            SqlError::new(ERRCODE_INVALID_BINARY_REPRESENTATION, message)
                .hint("Build a sketch from values with hyperbit_agg.")
        }
        (Origin::ThisRelease, _) => to_sql(error),
        _ => mistaken(bytes, "sketch").unwrap_or_else(|| to_sql(error)),
    }
}

/// Returns the error for bytes that are not a valid postgresql-hll value, naming any other format that they
/// resemble.
pub fn invalid_pghll(bytes: &[u8], error: Error) -> SqlError {
    let is_its_own = Origin::of(bytes) == Origin::Pghll;
    mistaken(bytes, "postgresql-hll value").filter(|_| !is_its_own).unwrap_or_else(|| to_sql(error))
}

/// Returns the error for bytes that are not a valid DataSketches HLL sketch, naming any other format that they
/// resemble.
pub fn invalid_datasketches(bytes: &[u8], error: Error) -> SqlError {
    let is_its_own = datasketches::family(bytes).is_some();
    mistaken(bytes, "DataSketches HLL sketch")
        .filter(|_| !is_its_own)
        .unwrap_or_else(|| to_sql(error))
}

/// Returns an error that names the format that some bytes resemble, or `None` if they resemble no known format.
/// `expected` is the name of the format that the caller wanted.
fn mistaken(bytes: &[u8], expected: &str) -> Option<SqlError> {
    const REBUILD: &str = "Its values were hashed differently, so build a sketch from the values.";
    let (what, hint) = match Origin::of(bytes) {
        Origin::ThisRelease => ("one of hyperbit's sketches".into(), "Cast it to sketch."),
        Origin::Pghll => ("a postgresql-hll value".into(), "Read it with sketch_from_pghll."),
        Origin::Redis => ("a Redis HyperLogLog".into(), REBUILD),
        Origin::HexText => {
            ("hexadecimal text".into(), "Pass it as text, or pass the bytes that its digits spell.")
        }
        Origin::Base64Text => {
            ("Base64 text".into(), "Read it with sketch_from_datasketches(decode(text, 'base64')).")
        }
        Origin::DataSketches => {
            let family = datasketches::family(bytes)?;
            let hint =
                if family == "HLL" { "Read it with sketch_from_datasketches." } else { BUILD_HLL };
            (format!("an Apache DataSketches {family} sketch"), hint)
        }
        _ => return None,
    };
    let message = format!("invalid {expected}: data looks like {what}");
    Some(SqlError::new(ERRCODE_INVALID_BINARY_REPRESENTATION, message).hint(hint))
}

/// Returns a hint that lists the methods that `sketch_estimate` accepts for a sketch of this algorithm.
pub fn methods_hint(algorithm: Algorithm) -> String {
    let names: Vec<_> = Method::served_by(algorithm).iter().map(|method| method.name()).collect();
    format!("The methods for this sketch are {}.", names.join(", "))
}
