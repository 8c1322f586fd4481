//! From values to 64-bit hashes. A value keeps its hash for ever; see `docs/hashing.md`.

use xxhash_rust::xxh3::xxh3_64;

use crate::HashScheme;

/// Returns the native hash of a byte string. Text is hashed as its UTF-8, a UUID as its 16 bytes.
#[inline]
pub fn bytes(value: &[u8]) -> u64 {
    xxh3_64(value)
}

/// Returns the native hash of a whole number of any width.
#[inline]
pub fn integer(value: i64) -> u64 {
    xxh3_64(&value.to_le_bytes())
}

cpu_dispatch! {
    /// Replaces each whole number, an `i64` cast to `u64`, with its native hash.
    pub fn integers(values: &mut [u64]) {
        values.iter_mut().for_each(|value| *value = integer(*value as i64));
    }
}

/// Returns the native hash of a float. Both zeros hash alike, and so do all NaNs.
#[inline]
pub fn float(value: f64) -> u64 {
    xxh3_64(&canonical_bits(value))
}

#[inline]
fn canonical_bits(value: f64) -> [u8; 8] {
    const QUIET_NAN: u64 = 0x7ff8_0000_0000_0000;
    // Adding zero turns −0 into +0 and changes nothing else.
    let bits = if value.is_nan() { QUIET_NAN } else { (value + 0.0).to_bits() };
    bits.to_le_bytes()
}

/// Returns postgresql-hll's hash: the first half of MurmurHash3 x64 128, with seed 0.
#[inline]
pub fn murmur3(value: &[u8]) -> u64 {
    mur3::murmurhash3_x64_128(value, 0).0
}

/// Returns Apache DataSketches' coupon, from MurmurHash3 x64 128 with seed 9001: 26 bits of the first half, and
/// above them one more than the second half's leading zeros. Returns 0 for an empty string, which DataSketches
/// skips.
#[inline]
pub fn datasketches(value: &[u8]) -> u64 {
    let (first, second) = mur3::murmurhash3_x64_128(value, 9001);
    let coupon = u64::from(second.leading_zeros().min(62) + 1) << 26 | first & ((1 << 26) - 1);
    if value.is_empty() { 0 } else { coupon }
}

/// The native hash of a row, or of any other value made of parts.
///
/// ```
/// use hyperbit_core::hash::{self, Sequence};
///
/// // ROW(7, 'seven', NULL)
/// let row = Sequence::new().then(hash::integer(7)).then(hash::bytes(b"seven")).then_null();
/// assert_ne!(row.finish(), Sequence::new().finish());
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Sequence(u64);

impl Sequence {
    /// Creates a sequence of no parts.
    pub fn new() -> Self {
        Self::default()
    }

    /// Appends a part, given by its hash.
    #[inline]
    pub fn then(self, part: u64) -> Self {
        Self(xxh3_64(&(u128::from(part) << 64 | u128::from(self.0)).to_le_bytes()))
    }

    /// Appends a NULL.
    #[inline]
    pub fn then_null(self) -> Self {
        Self(xxh3_64(&self.0.to_le_bytes()))
    }

    /// Returns the hash of the whole sequence.
    #[inline]
    pub fn finish(self) -> u64 {
        self.then_null().0
    }
}

/// A Rust value that hashes as its SQL counterpart does.
pub trait Value {
    /// Returns the hash under `scheme`.
    fn hash_as(&self, scheme: HashScheme) -> u64;
}

macro_rules! scalar_values {
    ($($type:ty => $native:ident, $widened:path,)*) => {$(
        impl Value for $type {
            #[inline]
            fn hash_as(&self, scheme: HashScheme) -> u64 {
                match scheme {
                    HashScheme::Xxh3 => $native((*self).into()),
                    HashScheme::Murmur3 => murmur3(&self.to_le_bytes()),
                    HashScheme::DataSketches => datasketches(&$widened((*self).into())),
                }
            }
        }
    )*};
}

scalar_values! {
    i16 => integer, i64::to_le_bytes,
    i32 => integer, i64::to_le_bytes,
    i64 => integer, i64::to_le_bytes,
    f32 => float, canonical_bits,
    f64 => float, canonical_bits,
}

impl Value for [u8] {
    #[inline]
    fn hash_as(&self, scheme: HashScheme) -> u64 {
        match scheme {
            HashScheme::Xxh3 => bytes(self),
            HashScheme::Murmur3 => murmur3(self),
            HashScheme::DataSketches => datasketches(self),
        }
    }
}

impl Value for bool {
    fn hash_as(&self, scheme: HashScheme) -> u64 {
        [u8::from(*self)].hash_as(scheme)
    }
}

impl Value for str {
    fn hash_as(&self, scheme: HashScheme) -> u64 {
        self.as_bytes().hash_as(scheme)
    }
}

impl Value for String {
    fn hash_as(&self, scheme: HashScheme) -> u64 {
        self.as_bytes().hash_as(scheme)
    }
}

impl<T: Value + ?Sized> Value for &T {
    #[inline]
    fn hash_as(&self, scheme: HashScheme) -> u64 {
        (**self).hash_as(scheme)
    }
}
