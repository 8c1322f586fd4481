//! Returning a sketch without storing it again if it has not changed.

use pg::fmgr::{FromValue, Given, ToValue};
use pg::{Type, Value};

/// A sketch that a function returns.
pub enum Output<'a> {
    /// An argument as it came, which may be out of line.
    Same(Value<'a>),
    New(Vec<u8>),
}

impl<'a> FromValue<'a> for Output<'a> {
    fn from_value(value: Value<'a>) -> Self {
        Self::Same(value)
    }
}

impl ToValue for Output<'_> {
    fn to_value(&self, wanted: Type) -> Given {
        match self {
            Self::Same(value) => value.to_value(wanted),
            Self::New(bytes) => bytes.to_value(wanted),
        }
    }
}
