//! Word-wide operations on M-bit arrays. Bit k is bit k % 64 of word k / 64.

use crate::Precision;

/// Returns the number of 64-bit words in one array. An array of fewer than 64 bits still takes one.
#[inline]
pub(crate) fn words(precision: Precision) -> usize {
    precision.substreams().div_ceil(64)
}

/// Returns the value of each word of a full array: all ones, or only the low M bits if M is under 64.
#[inline]
pub(crate) fn full_word(precision: Precision) -> u64 {
    u64::MAX >> 64usize.saturating_sub(precision.substreams())
}

/// Returns the positions of a word's set bits, in rising order.
#[inline]
pub(crate) fn ones(mut word: u64) -> impl Iterator<Item = usize> {
    (0..word.count_ones()).map(move |_| {
        let position = word.trailing_zeros() as usize;
        word &= word.wrapping_sub(1);
        position
    })
}

cpu_dispatch! {
    /// Counts the set bits of an array.
    pub(crate) fn count(array: &[u64]) -> u32 {
        array.iter().map(|word| word.count_ones()).sum()
    }
}

cpu_dispatch! {
    /// Counts the bits that are set in both arrays.
    pub(crate) fn count_shared(a: &[u64], b: &[u64]) -> u32 {
        a.iter().zip(b).map(|(a, b)| (a & b).count_ones()).sum()
    }
}

cpu_dispatch! {
    /// Sets in `target` the bits that are set in `source`.
    pub(crate) fn or(target: &mut [u64], source: &[u64]) {
        for (target, source) in target.iter_mut().zip(source) {
            *target |= source;
        }
    }
}
