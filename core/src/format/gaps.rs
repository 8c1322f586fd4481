//! Two fast ways to find the gaps between an array's rare bits, which are its ones or its zeros, whichever are
//! fewer. One way is for arrays with few such bits, and the other for arrays with many.

use std::hint::select_unpredictable;

use super::rice::{WINDOW, peek, poke};

cpu_dispatch! {
    /// Returns the gap before each of the `rare` bits that differ from those of `background`.
    ///
    /// It takes a word's bits `STEP` at a time, and lets the next word overwrite the surplus: a
    /// loop that stopped at the right bit would be mispredicted for every word.
    pub(super) fn find<const STEP: usize>(array: &[u64], background: u64, rare: usize) -> Vec<u32> {
        let mut positions = vec![u32::MAX; 1 + rare + STEP];
        let mut len = 1;
        for (i, word) in array.iter().enumerate() {
            let (mut word, mut at) = (word ^ background, len);
            len += word.count_ones() as usize;
            loop {
                for position in &mut positions[at..at + STEP] {
                    *position = i as u32 * 64 + word.trailing_zeros();
                    word &= word.wrapping_sub(1);
                }
                at += STEP;
                if word == 0 {
                    break;
                }
            }
        }
        positions[..len].windows(2).map(|pair| pair[1].wrapping_sub(pair[0]) - 1).collect()
    }
}

/// The bits that one byte of an array adds to the two runs of a Rice block: the low bits, and the unary codes.
#[derive(Clone, Copy)]
#[repr(align(8))]
struct Step {
    low: u16,
    low_len: u8,
    unary: u8,
    unary_len: u8,
}

/// Builds the table of [`Step`]s. It is indexed by the number of zeros since the last set bit, modulo 2^k, and
/// then by the byte.
const fn steps(k: u8) -> [[Step; 256]; 4] {
    let mut table = [[Step { low: 0, low_len: 0, unary: 0, unary_len: 0 }; 256]; 4];
    let mut index = 0;
    while index < 256 << k {
        let step = &mut table[index / 256][index % 256];
        let (mut zeros, mut bit) = ((index / 256) as u16, 0);
        while bit < 8 {
            if index >> bit & 1 == 1 {
                step.low |= zeros << step.low_len;
                step.low_len += k;
                step.unary |= 1 << step.unary_len;
                step.unary_len += 1;
                zeros = 0;
            } else {
                zeros = (zeros + 1) % (1 << k);
                step.unary_len += (zeros == 0) as u8;
            }
            bit += 1;
        }
        index += 1;
    }
    table
}

cpu_dispatch! {
    /// Writes the Rice block, for a `K` of 1 or 2, of the gaps before the `rare` set bits in `bytes`. When most
    /// bytes have a set bit, looking each byte up in a table is faster than finding each bit.
    pub(super) fn write_crowded<const K: usize>(out: &mut Vec<u8>, bytes: &[u8], rare: usize) {
        let steps = const { &steps(K as u8) };
        let start = out.len();
        out.resize(start + rare * K / 8 + bytes.len() + 16, 0);
        let (block, mut unary_run) = (&mut out[start..], vec![0; bytes.len() + 16]);

        let (mut low_at, mut unary_at, mut zeros) = (0, 0, 0);
        for at in (0..bytes.len()).step_by(WINDOW / 8 / K) {
            let group = peek(bytes, at * 8);
            let (mut low, mut low_len, mut unary, mut unary_len) = (0, 0, 0, 0);
            for i in 0..WINDOW / 8 / K {
                let byte = (group >> (8 * i)) as u8;
                let step = &steps[zeros % (1 << K)][usize::from(byte)];
                low |= u64::from(step.low) << low_len;
                unary |= u64::from(step.unary) << unary_len;
                low_len += usize::from(step.low_len);
                unary_len += usize::from(step.unary_len);
                zeros = select_unpredictable(byte == 0, zeros, byte.leading_zeros() as usize);
            }
            poke(block, low_at, low);
            poke(&mut unary_run, unary_at, unary);
            (low_at, unary_at) = (low_at + low_len, unary_at + unary_len);
        }

        for at in (0..unary_at).step_by(WINDOW) {
            poke(block, low_at + at, peek(&unary_run, at));
        }
        // The zeros after the last set bit belong to no gap.
        let written = &block[..(low_at + unary_at).div_ceil(8)];
        let len = written.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        out.truncate(start + len);
    }
}
