//! Guessing what wrote some bytes that were refused, so that an error can say what to do.

use super::{FORMAT_VERSION, Stored};

/// What some bytes appear to be, going by how they begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origin {
    /// A sketch in this release's format, though perhaps a damaged one.
    ThisRelease,
    /// A sketch's header with a higher format version.
    LaterRelease,
    /// The characters of a text form, `\x01…`, in place of the bytes that they spell.
    HexText,
    /// A postgresql-hll value.
    Pghll,
    /// A Redis HyperLogLog.
    Redis,
    /// An Apache DataSketches sketch for distinct counts: theta, tuple, HLL or CPC.
    DataSketches,
    /// Bytes that are not recognised.
    Unknown,
    /// The Base64 of an Apache DataSketches HLL sketch, in place of its bytes.
    Base64Text,
}

impl Origin {
    /// Guesses the origin of `bytes` from the first few of them.
    pub fn of(bytes: &[u8]) -> Self {
        let is_header = |kind, form| Stored::new(&[FORMAT_VERSION, kind, form]).is_ok();
        match *bytes {
            [b'H', b'Y', b'L', b'L', ..] => Self::Redis,
            [b'\\', b'x', ..] => Self::HexText,
            [b'A' | b'C', b'g' | b'w', b'E', b'H', ..] => Self::Base64Text,
            // The preamble's length comes first, then a serial version and a family.
            [length, 1..=4, 1..=4 | 7 | 9 | 16, _, _, _, _, _, ..] if length & 63 <= 10 => {
                Self::DataSketches
            }
            [FORMAT_VERSION, ..] => Self::ThisRelease,
            [0x10..=0x14, ..] => Self::Pghll,
            [2..=u8::MAX, kind, form, ..] if is_header(kind, form) => Self::LaterRelease,
            _ => Self::Unknown,
        }
    }
}
