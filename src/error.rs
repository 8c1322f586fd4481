//! The one place where the core's errors become SQL errors.

use hyperbit_core::classic::Method;
use hyperbit_core::{Algorithm, Error, pghll};

pub use pgrx::PgSqlErrorCode::*;

pub use crate::pg::error::{Result, SqlError};

impl From<Error> for SqlError {
    #[cold]
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Truncated
            | Error::TrailingBytes
            | Error::Malformed(_)
            | Error::MalformedPghll(_) => ERRCODE_INVALID_BINARY_REPRESENTATION,
            Error::Version(_) => ERRCODE_FEATURE_NOT_SUPPORTED,
            Error::MixedSchemes(..) | Error::Unreachable { .. } => ERRCODE_DATA_EXCEPTION,
            _ => ERRCODE_INVALID_PARAMETER_VALUE,
        };
        let mut report = Self::new(code, error.to_string());
        if let Error::MaxError(_) = error {
            report = report.detail(
                "An error of 1 % is written 0.01. A whole number from 4 to 18 is a precision.",
            );
        }
        match hint(&error) {
            Some(hint) => report.hint(hint),
            None => report,
        }
    }
}

fn hint(error: &Error) -> Option<String> {
    Some(match error {
        Error::UnknownAlgorithm(_) => "The algorithms are hyperbit and hll.".into(),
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
        Error::Version(0x10..=0x14) => {
            "If this is a postgresql-hll value, read it with sketch_from_pghll.".into()
        }
        Error::Version(2..) => "A later release of hyperbit may have written it.".into(),
        _ => return None,
    })
}

/// Lists the methods of `sketch_estimate` for a sketch of this algorithm.
pub fn methods_hint(algorithm: Algorithm) -> String {
    let names: Vec<_> = Method::served_by(algorithm).iter().map(|method| method.name()).collect();
    format!("The methods for this sketch are {}.", names.join(", "))
}
