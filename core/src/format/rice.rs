//! Rice codes. A block holds two *runs*: the low `k` bits of every number, and then the rest of every number in
//! unary. Zeros pad it to a whole byte. Keeping the runs apart lets the processor decode one without waiting
//! for the other.

use super::reader::Reader;
use crate::error::ensure;
use crate::{Error, bits};

/// The number of bits that one 64-bit access always covers, at whichever bit of a byte it starts.
pub(super) const WINDOW: usize = 56;

/// Returns the best `k` for the gaps between `count` random positions out of `universe`.
pub(super) fn parameter(universe: usize, count: usize) -> usize {
    ((2 * universe - count) / (2 * count)).ilog2() as usize
}

cpu_dispatch! {
    pub(super) fn write(out: &mut Vec<u8>, numbers: &[u32], k: usize) {
        let unary_bits = numbers.len() + numbers.iter().map(|n| n >> k).sum::<u32>() as usize;
        let (start, len) = (out.len(), (numbers.len() * k + unary_bits).div_ceil(8));
        out.resize(start + len + 8, 0);
        let block = &mut out[start..];

        if let Some(group_len) = WINDOW.checked_div(k) {
            for (i, group) in numbers.chunks(group_len).enumerate() {
                let low = group.iter().rfold(0, |low, &n| low << k | u64::from(n) & ((1 << k) - 1));
                poke(block, i * group_len * k, low);
            }
        }

        let (mut at, mut window, mut used) = (numbers.len() * k, 0, 0);
        for &number in numbers {
            used += (number >> k) as usize;
            if used >= WINDOW {
                poke(block, at, window);
                (at, window, used) = (at + used, 0, 0);
            }
            window |= 1 << used;
            used += 1;
        }
        poke(block, at, window);
        out.truncate(start + len);
    }
}

/// Reads a block of `count` numbers and gives each to `visit`.
#[inline(always)]
pub(super) fn read(
    reader: &mut Reader<'_>,
    count: usize,
    k: usize,
    mut visit: impl FnMut(u64),
) -> Result<(), Error> {
    let block = reader.rest();
    let (batch, low_mask) = (WINDOW / k.max(1), (1 << k) - 1);
    let (mut done, mut at, mut zeros) = (0, count * k, 0);
    while done < count {
        if at >= block.len() * 8 {
            return Err(Error::Truncated);
        }
        // Take as many numbers as one window of each run holds.
        let (mut unary, mut low) = (peek(block, at), peek(block, done * k));
        let codes = (unary.count_ones() as usize).min(batch).min(count - done);
        if codes == 0 {
            (at, zeros) = (at + WINDOW, zeros + WINDOW as u64);
            continue;
        }
        let mut code_start = zeros.wrapping_neg();
        for _ in 0..codes {
            let stop = u64::from(unary.trailing_zeros());
            visit(stop.wrapping_sub(code_start) << k | low & low_mask);
            unary &= unary.wrapping_sub(1);
            low >>= k;
            code_start = stop + 1;
        }
        (done, at, zeros) = (done + codes, at + code_start as usize, 0);
    }
    end_block(reader, at)
}

/// Steps over a block of `count` numbers, by counting the ones of its unary run.
#[inline(always)]
pub(super) fn skip(reader: &mut Reader<'_>, count: usize, k: usize) -> Result<(), Error> {
    let block = reader.rest();
    let mut left = count;
    for at in (count * k..block.len() * 8).step_by(WINDOW) {
        let window = peek(block, at);
        if left > window.count_ones() as usize {
            left -= window.count_ones() as usize;
        } else if let Some(stop) = bits::ones(window).take(left).last() {
            return end_block(reader, at + stop + 1);
        }
    }
    Err(Error::Truncated)
}

fn end_block(reader: &mut Reader<'_>, len_bits: usize) -> Result<(), Error> {
    let block = reader.take(len_bits.div_ceil(8))?;
    ensure(peek(block, len_bits) == 0, "padding bits are not zero")
}

/// Returns the [`WINDOW`] bits that start at bit `at`, with zeros past the end of the block.
#[inline(always)]
pub(super) fn peek(block: &[u8], at: usize) -> u64 {
    let word = match block.get(at / 8..at / 8 + 8).and_then(|bytes| bytes.first_chunk()) {
        Some(&bytes) => u64::from_le_bytes(bytes),
        None => block.iter().skip(at / 8).rfold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    word >> (at % 8) & ((1 << WINDOW) - 1)
}

/// Writes up to [`WINDOW`] bits at bit `at`. All the block's bits from there on must still be zero.
#[inline(always)]
pub(super) fn poke(block: &mut [u8], at: usize, window: u64) {
    let bytes = &mut block[at / 8..][..8];
    let word = window << (at % 8) | u64::from(bytes[0]);
    bytes.copy_from_slice(&word.to_le_bytes());
}
