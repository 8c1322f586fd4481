//! Everything that can go wrong, with messages that can be shown to a user.

use std::fmt;

use crate::classic::Method;
use crate::{Algorithm, FORMAT_VERSION, HashScheme, Intersection, Precision, Shape};

/// Why an operation was refused.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Error {
    /// A precision outside 4 to 18.
    Precision(i64),
    /// A standard error that no precision reaches, or that is not a share between 0 and 1.
    MaxError(f64),
    /// An intersection of no sketches, or of more than [`Intersection::MAX_SKETCHES`].
    SketchCount(usize),
    /// A confidence outside (0, 1).
    Confidence(f64),
    /// A name that is not an [`Algorithm`]'s.
    UnknownAlgorithm(String),
    /// A name that is not a [`Method`]'s.
    UnknownMethod(String),
    /// A method that needs more than a sketch of this algorithm keeps.
    UnsuitableMethod(Method, Algorithm),
    /// Two sketches whose values were hashed differently.
    MixedSchemes(HashScheme, HashScheme),
    /// A conversion that needs more than the sketch keeps.
    Unreachable {
        /// The shape that the sketch has.
        from: Shape,
        /// The algorithm asked for.
        algorithm: Algorithm,
        /// The precision asked for.
        precision: Precision,
    },
    /// Bytes in a format version that this release doesn't know.
    Version(u8),
    /// Bytes that end before the sketch does.
    Truncated,
    /// Bytes that go on after the sketch ends.
    TrailingBytes,
    /// Bytes that are not a valid encoding, with the reason.
    Malformed(&'static str),
    /// Bytes that are not a postgresql-hll value.
    MalformedPghll(&'static str),
    /// A postgresql-hll value whose log2m is outside 4 to 18.
    PghllPrecision(u8),
    /// A register width outside 1 to 8.
    RegisterWidth(i64),
    /// An export of a sketch whose values postgresql-hll would have hashed differently.
    ExportScheme(HashScheme),
    /// An export at a precision that postgresql-hll can't read.
    ExportPrecision(Precision),
    /// Bytes that are not one of Apache DataSketches' HLL sketches.
    MalformedDataSketches(&'static str),
    /// A DataSketches sketch of a family other than HLL, with that family's name.
    DataSketchesFamily(&'static str),
    /// An export of a sketch whose values DataSketches would have hashed differently.
    DataSketchesScheme(HashScheme),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (min, max) = (Precision::MIN, Precision::MAX);
        match self {
            Self::Precision(p) => write!(f, "precision must be between {min} and {max}, not {p}"),
            Self::MaxError(error) => {
                let least = max.standard_error();
                write!(
                    f,
                    "maximum error must be at least {least:.5} and less than 1, not {error:?}"
                )
            }
            Self::SketchCount(len) => {
                let most = Intersection::MAX_SKETCHES;
                write!(f, "an intersection takes between 1 and {most} sketches, not {len}")
            }
            Self::Confidence(c) => {
                write!(f, "confidence must be greater than 0 and less than 1, not {c}")
            }
            Self::UnknownAlgorithm(name) => write!(f, "unknown sketch algorithm \"{name}\""),
            Self::UnknownMethod(name) => write!(f, "unknown estimation method \"{name}\""),
            Self::UnsuitableMethod(method, algorithm) => {
                write!(f, "method \"{method}\" cannot use an {algorithm} sketch")
            }
            Self::MixedSchemes(a, b) => {
                write!(f, "cannot combine sketches with hash schemes {a} and {b}")
            }
            Self::Unreachable { from, algorithm, precision } => {
                write!(f, "cannot convert {from} to sketch({algorithm}, {precision})")
            }
            Self::Version(version) => write!(
                f,
                "sketch has format version {version}, but only version {FORMAT_VERSION} is supported"
            ),
            Self::Truncated => write!(f, "invalid sketch: data is truncated"),
            Self::TrailingBytes => write!(f, "invalid sketch: trailing bytes after the end"),
            Self::Malformed(cause) => write!(f, "invalid sketch: {cause}"),
            Self::MalformedPghll(cause) => write!(f, "invalid postgresql-hll value: {cause}"),
            Self::PghllPrecision(p) => {
                write!(f, "postgresql-hll log2m must be between {min} and {max}, not {p}")
            }
            Self::RegisterWidth(w) => write!(f, "register width must be between 1 and 8, not {w}"),
            Self::ExportScheme(scheme) => {
                write!(f, "cannot export a sketch with hash scheme {scheme} to postgresql-hll")
            }
            Self::ExportPrecision(p) => {
                write!(f, "postgresql-hll cannot read a sketch of precision {p}")
            }
            Self::MalformedDataSketches(cause) => {
                write!(f, "invalid DataSketches HLL sketch: {cause}")
            }
            Self::DataSketchesFamily(name) => {
                write!(f, "cannot read a DataSketches {name} sketch, only an HLL sketch")
            }
            Self::DataSketchesScheme(scheme) => {
                write!(f, "cannot export a sketch with hash scheme {scheme} to DataSketches")
            }
        }
    }
}

impl std::error::Error for Error {}

/// Fails with [`Error::Malformed`] unless `condition` holds.
pub(crate) fn ensure(condition: bool, cause: &'static str) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::Malformed(cause)) }
}
