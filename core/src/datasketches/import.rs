//! Reading DataSketches' HLL sketches. Lengths are checked before anything is allocated.

use super::{COMPACT, EMPTY, HLL_FAMILY, LIST, LIST_SIZE, REGISTERS, SERIAL_VERSION, SET, family};
use crate::state::{Registers, State, Token, highest};
use crate::{Error, Precision, Shape, Sketch};

const HIGHEST_PRECISION: u8 = 21;
/// In a register of four bits, this marks that the real value is in the overflow table.
const OVERFLOW: u8 = 15;

/// The fields of a sketch's first eight bytes that are needed to read the rest.
struct Preamble {
    precision: u8,
    /// The base-2 logarithm of the number of slots in the table of coupons. Early releases of DataSketches left
    /// it 0.
    table_size: u8,
    is_compact: bool,
    /// For a list, the number of coupons. For registers of four bits, the base that is added to each.
    count_or_floor: u8,
    /// 0, 1 or 2, for registers of 4, 6 or 8 bits.
    width: u8,
}

/// Reads a DataSketches HLL sketch of any form. A precision above 18 is reduced to 18.
pub fn import(bytes: &[u8]) -> Result<Sketch, Error> {
    let Some((&[words, version, kind, precision, table_size, flags, count_or_floor, mode], rest)) =
        bytes.split_first_chunk()
    else {
        return Err(Error::MalformedDataSketches("data is shorter than the preamble"));
    };
    if kind != HLL_FAMILY {
        let unknown = Error::MalformedDataSketches("data has no HLL sketch's preamble");
        return Err(family(bytes).map_or(unknown, Error::DataSketchesFamily));
    }
    ensure(version == SERIAL_VERSION, "serial version is not 1")?;
    ensure((4..=HIGHEST_PRECISION).contains(&precision), "lgK is not between 4 and 21")?;
    ensure(mode >> 2 <= 2, "unknown width of registers")?;
    let is_compact = flags & COMPACT != 0;
    let preamble = Preamble { precision, table_size, is_compact, count_or_floor, width: mode >> 2 };

    let shape = Shape::datasketches(Precision::constant(precision.min(Precision::MAX.get())));
    let sketch = match (mode & 3, words) {
        LIST => {
            let count = usize::from(count_or_floor);
            ensure(count < LIST_SIZE, "a list has too many coupons")?;
            read_coupons(shape, table(&preamble, rest, count, LIST_SIZE)?)
        }
        SET => {
            ensure(precision >= 8, "a set needs an lgK of 8 or more")?;
            let (count, rest) = rest.split_first_chunk().ok_or(TRUNCATED)?;
            let (count, slots) = (u32::from_le_bytes(*count) as usize, 1 << (precision - 3));
            read_coupons(shape, table(&preamble, rest, count, slots)?)
        }
        REGISTERS => read_registers(shape, &preamble, rest),
        _ => Err(Error::MalformedDataSketches("the preamble's length does not fit the mode")),
    }?;
    ensure(flags & EMPTY == 0 || sketch.is_empty(), "a sketch that is marked empty has values")?;
    Ok(sketch)
}

const TRUNCATED: Error = Error::MalformedDataSketches("data is truncated");
const TOO_HIGH: &str = "a register is higher than any hash can make it";

/// Reads the `count` coupons of a table that takes up all of `data`, and has at most `most` slots. Unless the
/// table is compact, it has vacant slots too.
fn table(preamble: &Preamble, data: &[u8], count: usize, most: usize) -> Result<Vec<u32>, Error> {
    let (slots, rest) = data.as_chunks();
    let expected = match preamble.table_size {
        _ if preamble.is_compact => count,
        0 => slots.len().next_power_of_two().max(count),
        size => 1usize.unbounded_shl(size.into()),
    };
    ensure(count <= most && expected <= most, "a table is too large for its sketch")?;
    ensure(slots.len() >= expected, "data is truncated")?;
    ensure(slots.len() == expected && rest.is_empty(), "trailing bytes after the end")?;
    // A branch on whether a slot is vacant would be mispredicted, so copy every slot, and advance only past
    // coupons.
    let (mut coupons, mut len) = (vec![0; slots.len() + 1], 0);
    for &slot in slots {
        coupons[len] = u32::from_le_bytes(slot);
        len += usize::from(coupons[len] != 0);
    }
    coupons.truncate(len);
    ensure(len == count, "a table does not match its count")?;
    ensure(coupons.iter().all(|it| it >> Token::LOW_BITS > 0), "a coupon has no value")?;
    Ok(coupons)
}

fn read_coupons(shape: Shape, mut coupons: Vec<u32>) -> Result<Sketch, Error> {
    let mut sketch = Sketch::with_shape(shape);
    let are_distinct = match &mut sketch.state {
        State::Tokens(tokens) if coupons.len() <= shape.token_limit() => {
            tokens.reserve(coupons.len());
            coupons.into_iter().filter_map(Token::of_coupon).all(|token| tokens.insert(token))
        }
        _ => {
            sketch.make_dense();
            coupons.iter().for_each(|&coupon| _ = sketch.add_hash(coupon.into()));
            // Registers don't reveal a repeated coupon, so sort the coupons to find one.
            coupons.sort_unstable();
            coupons.is_sorted_by(|a, b| a < b)
        }
    };
    ensure(are_distinct, "a coupon is repeated")?;
    Ok(sketch)
}

fn read_registers(shape: Shape, preamble: &Preamble, data: &[u8]) -> Result<Sketch, Error> {
    // The rest of the preamble has sums for DataSketches' estimators, and ends with the count of overflows.
    let (&[.., a, b, c, d], data) = data.split_first_chunk::<32>().ok_or(TRUNCATED)?;
    let (overflows, len) = (u32::from_le_bytes([a, b, c, d]) as usize, 1 << preamble.precision);
    let size = [len / 2, len / 4 * 3 + 1, len][usize::from(preamble.width)];
    let (packed, rest) = data.split_at_checked(size).ok_or(TRUNCATED)?;
    let has_table = preamble.width == 0 && (overflows > 0 || !rest.is_empty());
    ensure(has_table || rest.is_empty() && overflows == 0, "trailing bytes after the end")?;

    let mut values = allocator_api2::vec![0; len];
    match preamble.width {
        0 => {
            let table = if has_table { table(preamble, rest, overflows, 2 * len)? } else { vec![] };
            read_four_bits(packed, preamble.count_or_floor, &table, &mut values)?;
        }
        1 => spread_six_bits(packed, &mut values),
        _ => values.copy_from_slice(packed),
    }
    let highest = highest(&values);
    ensure(highest <= shape.register_limit(), TOO_HIGH)?;
    let mut sketch = Sketch::with_shape(shape);
    if highest > 0 {
        sketch.state = State::Registers(Registers::folded(shape, values));
    }
    Ok(sketch)
}

fn read_four_bits(packed: &[u8], floor: u8, table: &[u32], values: &mut [u8]) -> Result<(), Error> {
    ensure(floor < 64, TOO_HIGH)?;
    spread_four_bits(packed, floor, values);
    let marks = bytecount::count(values, floor + OVERFLOW);
    let mask = values.len() - 1;
    let mut substreams: Vec<_> = table.iter().map(|&it| it as usize & mask).collect();
    substreams.sort_unstable();
    substreams.dedup();
    let are_marked = substreams.iter().all(|&substream| values[substream] == floor + OVERFLOW);
    let matches = are_marked && [substreams.len(), table.len()] == [marks; 2];
    ensure(matches, "the overflow table does not match the registers")?;
    for &coupon in table {
        let value = (coupon >> Token::LOW_BITS) as u8;
        ensure(value >= floor + OVERFLOW, "an overflow would fit in its register")?;
        values[coupon as usize & mask] = value;
    }
    Ok(())
}

// The next two functions assign each byte separately, since the compiler makes no SIMD code for assignments of
// whole arrays.

cpu_dispatch! {
    /// Unpacks registers of four bits, two to a byte from the low bit up, and adds `floor` to each.
    fn spread_four_bits(packed: &[u8], floor: u8, values: &mut [u8]) {
        for ([first, second], byte) in values.as_chunks_mut().0.iter_mut().zip(packed) {
            *first = floor + (byte & 15);
            *second = floor + (byte >> 4);
        }
    }
}

cpu_dispatch! {
    /// Unpacks registers of six bits, four to every three bytes from the low bit up.
    fn spread_six_bits(packed: &[u8], values: &mut [u8]) {
        for (four, &[a, b, c]) in values.as_chunks_mut::<4>().0.iter_mut().zip(packed.as_chunks().0) {
            four[0] = a & 63;
            four[1] = (a >> 6 | b << 2) & 63;
            four[2] = (b >> 4 | c << 4) & 63;
            four[3] = c >> 2;
        }
    }
}

fn ensure(condition: bool, cause: &'static str) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::MalformedDataSketches(cause)) }
}
