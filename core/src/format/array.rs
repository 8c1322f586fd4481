//! The stored form of one M-bit array, of which the reader already knows how many bits are set.

use std::hint::select_unpredictable;

use super::reader::Reader;
use super::{gaps, rice};
use crate::error::ensure;
use crate::{Error, Precision, bits};

/// How an array is stored. The number of set bits decides the coding, so no tag is stored.
enum Coding {
    /// Empty or full: no bytes.
    Constant { word: u64 },
    /// The bits themselves, for an array that is nearly half full, where no coding does much better.
    Raw,
    /// A Rice block, with parameter `k`, of the gaps between the `rare` bits that differ from those of
    /// `background`.
    Gaps { background: u64, rare: usize, k: usize },
}

impl Coding {
    #[inline]
    fn of(precision: Precision, count: usize) -> Self {
        let m = precision.substreams();
        let (background, rare) =
            if count <= m / 2 { (0, count) } else { (bits::full_word(precision), m - count) };
        match rare {
            0 => Self::Constant { word: background },
            _ if rare * 8 > m * 3 => Self::Raw,
            _ => Self::Gaps { background, rare, k: rice::parameter(m, rare) },
        }
    }
}

pub(super) fn write(out: &mut Vec<u8>, precision: Precision, array: &[u64], count: usize) {
    let bytes = |background: u64| {
        let mut bytes: Vec<u8> =
            array.iter().flat_map(|word| (word ^ background).to_le_bytes()).collect();
        bytes.truncate(precision.substreams() / 8);
        bytes
    };
    match Coding::of(precision, count) {
        Coding::Constant { .. } => {}
        Coding::Raw => out.extend(bytes(0)),
        Coding::Gaps { background, rare, k } => match k {
            1 => gaps::write_crowded::<1>(out, &bytes(background), rare),
            2 => gaps::write_crowded::<2>(out, &bytes(background), rare),
            3 => rice::write(out, &gaps::find::<8>(array, background, rare), k),
            4..=6 => rice::write(out, &gaps::find::<4>(array, background, rare), k),
            _ => rice::write(out, &gaps::find::<1>(array, background, rare), k),
        },
    }
}

cpu_dispatch! {
    /// Overwrites `array` with the stored array, which has `count` set bits.
    pub(super) fn read(
        reader: &mut Reader<'_>,
        precision: Precision,
        count: usize,
        array: &mut [u64],
    ) -> Result<(), Error> {
        match Coding::of(precision, count) {
            Coding::Constant { word } => array.fill(word),
            Coding::Raw => {
                let (words, short) = reader.take(precision.substreams() / 8)?.as_chunks();
                array[0] = short.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
                for (word, &bytes) in array.iter_mut().zip(words) {
                    *word = u64::from_le_bytes(bytes);
                }
                ensure(bits::count(array) as usize == count, "an array does not match its count")?;
            }
            Coding::Gaps { background, rare, k } => {
                array.fill(background);
                // Positions only rise, so checking the last checks them all. Until then a mask
                // keeps them inside the array.
                let mask = array.len() - 1;
                let (mut position, mut word) = (u64::MAX, background);
                rice::read(reader, rare, k, |gap| {
                    // The word is built in a local variable: reading it back from the array would wait for the
                    // write.
                    let next = position.wrapping_add(gap + 1);
                    word = select_unpredictable(next ^ position < 64, word, background);
                    word ^= 1 << (next % 64);
                    array[(next / 64) as usize & mask] = word;
                    position = next;
                })?;
                ensure(position < precision.substreams() as u64, "a bit lies outside its array")?;
            }
        }
        Ok(())
    }
}

cpu_dispatch! {
    pub(super) fn skip(
        reader: &mut Reader<'_>,
        precision: Precision,
        count: usize,
    ) -> Result<(), Error> {
        match Coding::of(precision, count) {
            Coding::Constant { .. } => Ok(()),
            Coding::Raw => reader.take(precision.substreams() / 8).map(drop),
            Coding::Gaps { rare, k, .. } => rice::skip(reader, rare, k),
        }
    }
}
