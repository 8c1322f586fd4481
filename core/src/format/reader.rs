//! Reading bytes, and reading and writing variable-length counts.

use crate::Error;
use crate::error::ensure;

/// The bytes that are still to be read.
pub(super) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub(super) fn rest(&self) -> &'a [u8] {
        self.0
    }

    pub(super) fn take(&mut self, len: usize) -> Result<&'a [u8], Error> {
        let (taken, rest) = self.0.split_at_checked(len).ok_or(Error::Truncated)?;
        self.0 = rest;
        Ok(taken)
    }

    pub(super) fn byte(&mut self) -> Result<u8, Error> {
        Ok(self.take(1)?[0])
    }

    /// Reads what [`write_count`] wrote, and checks it against `limit`.
    pub(super) fn count(&mut self, limit: usize) -> Result<usize, Error> {
        let mut count = 0;
        for shift in [0, 7, 14] {
            let byte = self.byte()?;
            count |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                ensure(byte != 0 || shift == 0, "a count is not in its shortest form")?;
                ensure(count <= limit, "a count is too large for the precision")?;
                return Ok(count);
            }
        }
        Err(Error::Malformed("a count is longer than three bytes"))
    }

    pub(super) fn finish(self) -> Result<(), Error> {
        if self.0.is_empty() { Ok(()) } else { Err(Error::TrailingBytes) }
    }
}

/// Writes a count as unsigned LEB128: seven bits a byte, low bits first, the top bit set on all but the last.
pub(super) fn write_count(out: &mut Vec<u8>, mut count: usize) {
    while count >= 0x80 {
        out.push(count as u8 | 0x80);
        count >>= 7;
    }
    out.push(count as u8);
}
