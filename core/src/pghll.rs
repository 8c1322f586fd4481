//! postgresql-hll's bytes: the Aggregate Knowledge HLL storage specification, version 1.0.0.
//!
//! A value has three bytes of header: a version and type, a register width and log2m (the precision), and the
//! settings for promotion from one type to the next. The data follows, packed from the high bit down.

use allocator_api2::alloc::{Allocator, Global};

use crate::state::{Registers, State};
use crate::{Error, HashScheme, Precision, Shape, Sketch};

const UNDEFINED: u8 = 0x10;
const EMPTY: u8 = 0x11;
const EXPLICIT: u8 = 0x12;
const SPARSE: u8 = 0x13;
const FULL: u8 = 0x14;

/// postgresql-hll's default settings: the sparse form is on, and the explicit cutoff is automatic. It refuses
/// the union of values whose settings differ.
const DEFAULT_SETTINGS: u8 = 0x7f;

/// postgresql-hll's default log2m.
pub const DEFAULT_PRECISION: Precision = Precision::constant(11);

/// The highest log2m that postgresql-hll reads.
pub const MAX_EXPORT_PRECISION: Precision = Precision::constant(17);

/// The number of bits in one of postgresql-hll's registers (`regwidth`), from 1 to 8.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegisterWidth(u8);

impl RegisterWidth {
    /// postgresql-hll's default.
    pub const DEFAULT: Self = Self(5);

    /// Checks that `bits` is from 1 to 8.
    pub fn new(bits: i64) -> Result<Self, Error> {
        if (1..=8).contains(&bits) { Ok(Self(bits as u8)) } else { Err(Error::RegisterWidth(bits)) }
    }

    /// Returns the width in bits.
    pub fn get(self) -> u8 {
        self.0
    }

    fn max_value(self) -> u8 {
        u8::MAX >> (8 - self.0)
    }
}

/// The result of an import or an export.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Converted<T> {
    /// The sketch or the bytes.
    pub value: T,
    /// The width of postgresql-hll's registers.
    pub width: RegisterWidth,
    /// How many registers were too narrow for what they may have seen. They make counts too low.
    pub saturated: usize,
}

/// Reads a postgresql-hll value. Its "undefined" value gives `None`.
pub fn import(bytes: &[u8]) -> Result<Option<Converted<Sketch>>, Error> {
    let Some((&[kind, parameters, settings], data)) = bytes.split_first_chunk() else {
        return Err(Error::MalformedPghll("data is shorter than the header"));
    };
    ensure(kind >> 4 == 1, "schema version is not 1")?;
    ensure(kind <= FULL, "unknown type")?;
    ensure(settings < 0x80 && matches!(settings & 63, 0..=31 | 63), "invalid cutoff byte")?;
    ensure(kind > EMPTY || data.is_empty(), "trailing bytes after the header")?;
    if kind == UNDEFINED {
        return Ok(None);
    }
    let (width, log2m) = (RegisterWidth((parameters >> 5) + 1), parameters & 31);
    let precision = Precision::new(log2m.into()).map_err(|_| Error::PghllPrecision(log2m))?;
    let shape = Shape::pghll(precision);

    let mut sketch = Sketch::with_shape(shape);
    let mut saturated = 0;
    if kind == EXPLICIT {
        read_explicit(data, &mut sketch)?;
    } else if kind != EMPTY {
        let mut registers = Registers::new_in(shape, Global);
        let values = registers.values_mut();
        if kind == SPARSE {
            read_sparse(data, width, values)
        } else {
            read_full(data, width, values)
        }?;
        let highest = values.iter().copied().max().unwrap_or(0);
        ensure(
            highest <= shape.register_limit(),
            "a register is higher than any hash can make it",
        )?;
        if width.max_value() < shape.register_limit() {
            saturated = bytecount::count(values, width.max_value());
        }
        if highest > 0 {
            sketch.state = State::Registers(registers);
        }
    }
    Ok(Some(Converted { value: sketch, width, saturated }))
}

/// Writes a sketch as EMPTY, SPARSE or FULL. EXPLICIT needs whole hashes, which tokens are not.
///
/// An empty sketch of any hash scheme can be written. An empty sketch of the default shape, which is what a
/// union of no sketches gives, is written with postgresql-hll's default log2m.
pub fn export<A: Allocator + Clone>(
    sketch: &Sketch<A>,
    width: RegisterWidth,
) -> Result<Converted<Vec<u8>>, Error> {
    if sketch.is_empty() && sketch.shape == Shape::default() {
        return export(&Sketch::with_shape(Shape::pghll(DEFAULT_PRECISION)), width);
    }
    let (scheme, precision) = (sketch.shape.scheme(), sketch.shape.precision());
    if scheme != HashScheme::Murmur3 && !sketch.is_empty() {
        return Err(Error::ExportScheme(scheme));
    }
    if precision > MAX_EXPORT_PRECISION {
        return Err(Error::ExportPrecision(precision));
    }
    let registers = sketch.registers();
    let values = registers.values();
    let saturated = values.iter().filter(|&&value| value > width.max_value()).count();
    let occupied = values.len() - bytecount::count(values, 0);
    let narrowed = values.iter().map(|&value| u32::from(value.min(width.max_value())));

    let (register_bits, entry_bits) =
        (usize::from(width.0), usize::from(precision.get() + width.0));
    let mut bytes = vec![EMPTY, (width.0 - 1) << 5 | precision.get(), DEFAULT_SETTINGS];
    // postgresql-hll would take the padding after entries of under a byte for one more entry.
    let sparse = entry_bits >= 8 && occupied * entry_bits < values.len() * register_bits;
    if occupied > 0 && sparse {
        bytes[0] = SPARSE;
        let entries = (0..).zip(narrowed).filter(|&(_, value)| value > 0);
        pack(&mut bytes, entry_bits, entries.map(|(index, value)| index << width.0 | value));
    } else if occupied > 0 {
        bytes[0] = FULL;
        pack(&mut bytes, register_bits, narrowed);
    }
    Ok(Converted { value: bytes, width, saturated })
}

fn read_explicit(data: &[u8], sketch: &mut Sketch) -> Result<(), Error> {
    let (hashes, rest) = data.as_chunks();
    ensure(rest.is_empty(), "EXPLICIT data is not a whole number of hashes")?;
    let hashes = hashes.iter().map(|&bytes| i64::from_be_bytes(bytes));
    ensure(
        hashes.clone().is_sorted_by(|a, b| a < b),
        "EXPLICIT hashes are repeated or out of order",
    )?;
    for hash in hashes {
        sketch.add_hash(hash as u64);
    }
    Ok(())
}

fn read_sparse(data: &[u8], width: RegisterWidth, registers: &mut [u8]) -> Result<(), Error> {
    let entry_bits = registers.len().ilog2() as usize + usize::from(width.0);
    let (mut next, mut used_bits) = (0, 0);
    for entry in unpack(data, entry_bits).take_while(|&entry| entry != 0) {
        let (index, value) = ((entry >> width.0) as usize, entry as u8 & width.max_value());
        ensure(index >= next, "SPARSE registers are repeated or out of order")?;
        registers[index] = value;
        (next, used_bits) = (index + 1, used_bits + entry_bits);
    }
    let padding = data.len() * 8 - used_bits;
    let is_padding = padding < 8 && data.last().is_none_or(|last| last & ((1 << padding) - 1) == 0);
    ensure(is_padding, "SPARSE data is not a whole number of registers")
}

fn read_full(data: &[u8], width: RegisterWidth, registers: &mut [u8]) -> Result<(), Error> {
    let bits = usize::from(width.0);
    ensure(data.len() * 8 == registers.len() * bits, "FULL data has the wrong length")?;
    for (register, value) in registers.iter_mut().zip(unpack(data, bits)) {
        *register = value as u8;
    }
    Ok(())
}

/// Splits `data` into numbers of `bits` bits each, ignoring any bits left over. `bits` is at most 26.
fn unpack(data: &[u8], bits: usize) -> impl Iterator<Item = u32> {
    let mut bytes = data.iter();
    let (mut buffer, mut held) = (0u64, 0);
    std::iter::from_fn(move || {
        while held < bits {
            buffer = buffer << 8 | u64::from(*bytes.next()?);
            held += 8;
        }
        held -= bits;
        Some((buffer >> held) as u32 & ((1 << bits) - 1))
    })
}

fn pack(out: &mut Vec<u8>, bits: usize, words: impl Iterator<Item = u32>) {
    let (mut buffer, mut held) = (0u64, 0);
    for word in words {
        buffer = buffer << bits | u64::from(word);
        held += bits;
        while held >= 8 {
            held -= 8;
            out.push((buffer >> held) as u8);
        }
    }
    if held > 0 {
        out.push((buffer << (8 - held)) as u8);
    }
}

fn ensure(condition: bool, cause: &'static str) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::MalformedPghll(cause)) }
}
