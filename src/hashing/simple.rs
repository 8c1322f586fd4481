//! The commonest types, which can be hashed with no help from PostgreSQL.

use hyperbit_core::hash;
use pgrx::pg_sys::Datum;

use crate::pg::{FromDatum, varlena};

#[derive(Clone, Copy)]
pub enum Simple {
    /// A signed number in all but the top `unused_bits` of the datum.
    Integer {
        unused_bits: u8,
    },
    Uuid,
    /// `bytea`, and text that is already UTF-8 and is compared byte by byte.
    Bytes,
}

impl Simple {
    /// The hash, or `None` for a value that is compressed or out of line. It never panics.
    ///
    /// # Safety
    /// `value` must be a live value of a type that is stored this way.
    #[inline(always)]
    pub unsafe fn hash_plain(self, value: Datum) -> Option<u64> {
        // SAFETY: each arm reads the datum as the types that lead to it are stored.
        unsafe {
            Some(match self {
                Self::Integer { unused_bits } => {
                    let unused = unused_bits.into();
                    hash::integer(i64::from_datum(value).wrapping_shl(unused).wrapping_shr(unused))
                }
                Self::Uuid => hash::bytes(&*value.cast_mut_ptr::<[u8; 16]>()),
                Self::Bytes => hash::bytes(varlena::plain_content(value)?),
            })
        }
    }

    /// # Safety
    /// As for [`Self::hash_plain`].
    pub unsafe fn hash(self, value: Datum) -> u64 {
        // SAFETY: only a varlena can fail to be plain.
        unsafe { self.hash_plain(value).unwrap_or_else(|| hash::bytes(varlena::content(value))) }
    }
}
