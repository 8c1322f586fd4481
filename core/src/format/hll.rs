//! The dense `hll` payload: four bits for each register's excess over the lowest register, and a byte for each
//! of the few that don't fit. While most registers are zero, only the others are stored.

use allocator_api2::alloc::Allocator;

use super::array;
use super::reader::{Reader, write_count};
use crate::error::ensure;
use crate::state::{Counts, Registers, histogram};
use crate::{Error, Precision, Shape, bits};

/// The nibble for a register that doesn't fit, whose value is in the list of bytes after the nibbles.
const ESCAPE: u8 = 15;

/// Whether so few registers are `occupied` (not zero) that only those are stored, after a bitmap of them.
fn lists_occupied(precision: Precision, occupied: usize) -> bool {
    occupied <= precision.substreams() / 4
}

pub(super) fn write(out: &mut Vec<u8>, precision: Precision, registers: &[u8]) {
    let floor = registers.iter().copied().min().unwrap_or(0);
    let occupied = registers.len() - bytecount::count(registers, 0);
    out.push(floor);
    write_count(out, occupied);
    if !lists_occupied(precision, occupied) {
        return pack(out, registers, floor);
    }
    let map: Vec<u64> = registers
        .chunks(64)
        .map(|values| values.iter().rfold(0, |word, &value| word << 1 | u64::from(value > 0)))
        .collect();
    array::write(out, precision, &map, occupied);
    let values: Vec<u8> = registers.iter().copied().filter(|&value| value > 0).collect();
    pack(out, &values, floor);
}

/// Raises each of `registers` to at least the stored register's value.
pub(super) fn read_into<A: Allocator + Clone>(
    reader: &mut Reader<'_>,
    shape: Shape,
    registers: &mut Registers<A>,
) -> Result<(), Error> {
    let Payload { map, values } = Payload::read(reader, shape)?;
    let Some(map) = map else {
        registers.raise_to(&values);
        return Ok(());
    };
    let substreams =
        map.iter().enumerate().flat_map(|(i, &word)| bits::ones(word).map(move |bit| i * 64 + bit));
    let registers = registers.values_mut();
    for (substream, value) in substreams.zip(values) {
        registers[substream] = registers[substream].max(value);
    }
    Ok(())
}

pub(super) fn read_histogram(reader: &mut Reader<'_>, shape: Shape) -> Result<Counts, Error> {
    let Payload { values, .. } = Payload::read(reader, shape)?;
    let mut counts = histogram(&values);
    counts[0] += (shape.precision().substreams() - values.len()) as u32;
    Ok(counts)
}

struct Payload {
    /// A bitmap of the registers that `values` holds, or `None` if it holds all of them.
    map: Option<Vec<u64>>,
    values: Vec<u8>,
}

impl Payload {
    fn read(reader: &mut Reader<'_>, shape: Shape) -> Result<Self, Error> {
        let (precision, limit) = (shape.precision(), shape.register_limit());
        let m = precision.substreams();
        let floor = reader.byte()?;
        let occupied = reader.count(m)?;
        ensure(floor <= limit, "a register is out of range")?;
        ensure(occupied > 0, "a dense sketch is empty")?;

        let mut map = None;
        if lists_occupied(precision, occupied) {
            array::read(reader, precision, occupied, map.insert(vec![0; bits::words(precision)]))?;
        }
        let values = unpack(reader, if map.is_some() { occupied } else { m }, floor)?;

        let (lowest, highest) = range(&values);
        ensure(highest <= limit, "a register is out of range")?;
        ensure(
            floor == if map.is_some() { 0 } else { lowest },
            "the lowest register is misstated",
        )?;
        let nonzero = values.len() - bytecount::count(&values, 0);
        ensure(nonzero == occupied, "the registers do not match their count")?;
        Ok(Self { map, values })
    }
}

cpu_dispatch! {
    fn range(values: &[u8]) -> (u8, u8) {
        let values = || values.iter().copied();
        (values().fold(u8::MAX, u8::min), values().fold(0, u8::max))
    }
}

cpu_dispatch! {
    /// Writes each value's excess over `floor` as a nibble, and then the values that don't fit. The first half
    /// of the values goes in the low nibbles and the second in the high ones, so that no step has to interleave
    /// them.
    fn pack(out: &mut Vec<u8>, values: &[u8], floor: u8) {
        let nibble = |value: u8| (value - floor).min(ESCAPE);
        let (first, second) = values.split_at(values.len().div_ceil(2));
        let start = out.len();
        out.extend(first.iter().map(|&value| nibble(value)));
        for (byte, &value) in out[start..].iter_mut().zip(second) {
            *byte |= nibble(value) << 4;
        }
        for chunk in values.chunks(64) {
            if chunk.iter().fold(0, |high, &value| value.max(high)) >= floor + ESCAPE {
                out.extend(chunk.iter().filter(|&&value| value >= floor + ESCAPE));
            }
        }
    }
}

cpu_dispatch! {
    fn unpack(reader: &mut Reader<'_>, len: usize, floor: u8) -> Result<Vec<u8>, Error> {
        let packed = reader.take(len.div_ceil(2))?;
        let mut values = Vec::with_capacity(packed.len() * 2);
        values.extend(packed.iter().map(|byte| floor + (byte & 15)));
        values.extend(packed.iter().map(|byte| floor + (byte >> 4)));
        ensure(values.drain(len..).all(|value| value == floor), "padding bits are not zero")?;

        let mut from = 0;
        while let Some(offset) = memchr::memchr(floor + ESCAPE, &values[from..]) {
            let value = reader.byte()?;
            ensure(value >= floor + ESCAPE, "a register is not in its shortest form")?;
            values[from + offset] = value;
            from += offset + 1;
        }
        Ok(values)
    }
}
