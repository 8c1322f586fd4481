//! The dense `hyperbit` payload: the counts first, then the arrays.

use allocator_api2::alloc::Allocator;

use super::array;
use super::reader::{Reader, write_count};
use crate::error::ensure;
use crate::state::{Arrays, Counts};
use crate::{Error, Precision, bits};

/// The start of the payload: the range of stored levels, and each array's count of set bits. An estimate needs
/// nothing else.
pub(super) struct Directory {
    floor: usize,
    ceiling: usize,
    pub(super) counts: Counts,
}

impl Directory {
    pub(super) fn read(reader: &mut Reader<'_>, precision: Precision) -> Result<Self, Error> {
        let m = precision.substreams();
        let (floor, ceiling) = (usize::from(reader.byte()?), usize::from(reader.byte()?));
        ensure(floor <= ceiling && ceiling <= precision.levels(), "levels are out of range")?;
        ensure(ceiling > 0, "a dense sketch is empty")?;
        let mut counts = [0; 64];
        counts[..floor].fill(m as u32);
        let mut below = m;
        for count in &mut counts[floor..ceiling] {
            let zigzag = reader.count(2 * m)? as isize;
            below = predict(m, below).wrapping_add_signed(zigzag >> 1 ^ -(zigzag & 1));
            ensure(below <= m, "a count is out of range")?;
            *count = below as u32;
        }
        ensure(counts[floor] < m as u32, "the first stored array is full")?;
        ensure(counts[ceiling - 1] > 0, "the last stored array is empty")?;
        Ok(Self { floor, ceiling, counts })
    }
}

/// Predicts an array's count of set bits from the count of the level `below`. A level receives half as many
/// values as the one below, so its share of zeros is the square root of that level's.
fn predict(m: usize, below: usize) -> usize {
    // Exact: the product is at most 2^36, and a square root is correctly rounded.
    m - ((m - below) as f64 * m as f64).sqrt() as usize
}

pub(super) fn write<A: Allocator + Clone>(out: &mut Vec<u8>, arrays: &Arrays<A>) {
    let (precision, counts) = (arrays.precision(), arrays.counts());
    let levels = arrays.floor()..arrays.ceiling();
    let m = precision.substreams();
    out.reserve(m);
    out.extend([levels.start as u8, levels.end as u8]);
    let mut below = m;
    for &count in &counts[levels.clone()] {
        let surprise = count as isize - predict(m, below) as isize;
        write_count(out, (surprise << 1 ^ surprise >> (isize::BITS - 1)) as usize);
        below = count as usize;
    }
    for level in levels {
        array::write(out, precision, arrays.array(level), counts[level] as usize);
    }
}

/// Adds the stored bits to `arrays`.
pub(super) fn read_into<A: Allocator + Clone>(
    reader: &mut Reader<'_>,
    arrays: &mut Arrays<A>,
) -> Result<(), Error> {
    let precision = arrays.precision();
    let Directory { floor, ceiling, counts } = Directory::read(reader, precision)?;
    let mut stored = vec![0; bits::words(precision)];
    arrays.merge(floor, ceiling, |full_below, words| {
        for (level, &count) in counts.iter().enumerate().take(ceiling).skip(floor) {
            match level.checked_sub(full_below) {
                None => array::skip(reader, precision, count as usize)?,
                Some(row) => {
                    array::read(reader, precision, count as usize, &mut stored)?;
                    bits::or(&mut words[row * stored.len()..], &stored);
                }
            }
        }
        Ok(())
    })
}
