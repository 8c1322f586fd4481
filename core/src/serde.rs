//! With the `serde` feature, a sketch travels as its stored bytes.

use std::fmt;

use allocator_api2::alloc::Allocator;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{MAX_STORED_BYTES, Sketch};

/// Writes [`Sketch::to_bytes`] as a byte string.
impl<A: Allocator + Clone> Serialize for Sketch<A> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.to_bytes())
    }
}

/// Reads a byte string, and checks it in full as [`Sketch::from_bytes`] does.
impl<'de> Deserialize<'de> for Sketch {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_byte_buf(StoredBytes)
    }
}

struct StoredBytes;

impl<'de> Visitor<'de> for StoredBytes {
    type Value = Sketch;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the stored bytes of a sketch")
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<Sketch, E> {
        Sketch::from_bytes(bytes).map_err(E::custom)
    }

    /// Reads a list of numbers, which is what a format without byte strings, such as JSON, gives.
    fn visit_seq<S: SeqAccess<'de>>(self, mut list: S) -> Result<Sketch, S::Error> {
        let mut bytes = Vec::new();
        while let Some(byte) = list.next_element()? {
            if bytes.len() == MAX_STORED_BYTES {
                return Err(Error::custom(crate::Error::Malformed(
                    "data is longer than any sketch",
                )));
            }
            bytes.push(byte);
        }
        self.visit_bytes(&bytes)
    }
}
