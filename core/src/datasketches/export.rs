//! Writing DataSketches' HLL sketches, in the form that its libraries would use for the same values.

use allocator_api2::alloc::Allocator;

use super::{
    COMPACT, EMPTY, HLL_FAMILY, LIST, LIST_SIZE, OUT_OF_ORDER, REGISTERS, SERIAL_VERSION, SET,
};
use crate::state::{State, histogram};
use crate::{Error, HashScheme, Sketch};

/// DataSketches' code for registers of eight bits (`HLL_8`). Spark uses that width, and DataSketches' unions
/// are fastest with it.
const EIGHT_BITS: u8 = 2;

/// Writes a sketch in DataSketches' format: as a compact list or set of coupons if it is sparse, and otherwise
/// as registers of eight bits. The hash scheme must be DataSketches', unless the sketch is empty.
pub fn export<A: Allocator + Clone>(sketch: &Sketch<A>) -> Result<Vec<u8>, Error> {
    let shape = sketch.shape;
    if shape.scheme() != HashScheme::DataSketches && !sketch.is_empty() {
        return Err(Error::DataSketchesScheme(shape.scheme()));
    }
    let preamble = |(mode, words): (u8, u8), table_size: usize, flags: u8, count: usize| {
        let (precision, size) = (shape.precision().get(), table_size.checked_ilog2().unwrap_or(0));
        let mode = EIGHT_BITS << 2 | mode;
        vec![words, SERIAL_VERSION, HLL_FAMILY, precision, size as u8, flags, count as u8, mode]
    };
    match &sketch.state {
        State::Tokens(tokens) => {
            let mut bytes = match tokens.len() {
                0 => preamble(LIST, LIST_SIZE, COMPACT | EMPTY, 0),
                len @ ..LIST_SIZE => preamble(LIST, LIST_SIZE, COMPACT, len),
                len => {
                    // A table has 32 slots or more, and is at most three quarters full.
                    let slots = (len * 4).div_ceil(3).next_power_of_two().max(32);
                    let count = (len as u32).to_le_bytes();
                    [&preamble(SET, slots, COMPACT | OUT_OF_ORDER, 0), &count[..]].concat()
                }
            };
            let coupons = tokens.sorted().into_iter().map(|token| shape.hash_of(token) as u32);
            bytes.extend(coupons.flat_map(u32::to_le_bytes));
            Ok(bytes)
        }
        State::Registers(registers) => {
            let (counts, mut bytes) =
                (histogram(registers.values()), preamble(REGISTERS, 0, OUT_OF_ORDER, 0));
            // DataSketches keeps the sum of 2^−register in two parts, so that it is exact.
            let term = |value: usize| f64::from(counts[value]) / (1u64 << value) as f64;
            let (running_estimate, overflows) = (0.0, 0);
            let sums: [f64; 3] =
                [running_estimate, (0..32).map(term).sum(), (32..64).map(term).sum()];
            bytes.extend(sums.map(f64::to_le_bytes).as_flattened());
            bytes.extend([counts[0], overflows].map(u32::to_le_bytes).as_flattened());
            bytes.extend(registers.values());
            Ok(bytes)
        }
        State::Arrays(_) => unreachable!("a sketch of their scheme is hll"),
    }
}
