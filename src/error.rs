//! The one place where the core's errors become SQL errors.

use hyperbit_core::classic::Method;
use hyperbit_core::{Algorithm, Error, Origin, pghll};

pub use pg::SqlState::*;
pub use pg::{Result, SqlError};

pub trait CoreResult<T> {
    /// The same result, with any error as SQL reports it.
    fn sql(self) -> Result<T>;
}

impl<T> CoreResult<T> for Result<T, Error> {
    #[inline(always)]
    fn sql(self) -> Result<T> {
        self.map_err(to_sql)
    }
}

#[cold]
pub fn to_sql(error: Error) -> SqlError {
    let code = match error {
        Error::Truncated
        | Error::TrailingBytes
        | Error::Malformed(_)
        | Error::MalformedPghll(_) => ERRCODE_INVALID_BINARY_REPRESENTATION,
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

const REBUILD: &str = "Its values were hashed differently, so build a sketch from the values.";
const DECODE: &str = "Pass it as text, or pass the bytes that its digits spell.";

/// The error for bytes that were refused as a sketch, which says what they seem to be instead.
pub fn refused_sketch(bytes: &[u8], error: Error) -> SqlError {
    let (what, hint) = match (Origin::of(bytes), &error) {
        (Origin::LaterRelease, _) => {
            return to_sql(error).hint("A later release of hyperbit may have written it.");
        }
        (Origin::Pghll, _) => {
            let hint = "If this is a postgresql-hll value, read it with sketch_from_pghll.";
            return to_sql(error).hint(hint);
        }
        (Origin::Unknown, Error::Version(_)) => {
            ("data has no sketch's header", "Build a sketch from values with hyperbit_agg.")
        }
        (origin, _) => match foreign(origin) {
            Some(explanation) => explanation,
            None => return to_sql(error),
        },
    };
    SqlError::new(ERRCODE_INVALID_BINARY_REPRESENTATION, format!("invalid sketch: {what}"))
        .hint(hint)
}

/// As [`refused_sketch`], for bytes that were refused as a postgresql-hll value.
pub fn refused_pghll(bytes: &[u8], error: Error) -> SqlError {
    let (what, hint) = match (Origin::of(bytes), foreign(Origin::of(bytes))) {
        (Origin::ThisRelease, _) => {
            ("data looks like one of hyperbit's sketches", "Cast it to sketch.")
        }
        (_, Some(explanation)) => explanation,
        (_, None) => return to_sql(error),
    };
    to_sql(Error::MalformedPghll(what)).hint(hint)
}

/// What bytes of this origin are and what to do about them, if no function here can read them.
fn foreign(origin: Origin) -> Option<(&'static str, &'static str)> {
    match origin {
        Origin::Redis => Some(("data looks like a Redis HyperLogLog", REBUILD)),
        Origin::DataSketches => Some(("data looks like an Apache DataSketches sketch", REBUILD)),
        Origin::HexText => Some(("data looks like hexadecimal text", DECODE)),
        _ => None,
    }
}

/// Lists the methods of `sketch_estimate` for a sketch of this algorithm.
pub fn methods_hint(algorithm: Algorithm) -> String {
    let names: Vec<_> = Method::served_by(algorithm).iter().map(|method| method.name()).collect();
    format!("The methods for this sketch are {}.", names.join(", "))
}
