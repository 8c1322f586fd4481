//! The bytes of Apache DataSketches' HLL sketch, which Spark, Databricks and Druid store.
//!
//! A sketch is a preamble and then a list or a hash table of *coupons*, which are much like our tokens,
//! or registers of 4, 6 or 8 bits. Numbers are little-endian. `docs/format.md` has the layout.

mod export;
mod import;

pub use export::export;
pub use import::import;

use crate::Precision;

/// The default precision (`lgK`) of DataSketches' libraries, and of Spark.
pub const DEFAULT_PRECISION: Precision = Precision::constant(12);

/// The most bytes in a DataSketches HLL sketch: 2²¹ registers of four bits, and an overflow table with two
/// slots for each.
pub const MAX_BYTES: usize = 40 + (1 << 20) + (16 << 20);

const SERIAL_VERSION: u8 = 1;
const HLL_FAMILY: u8 = 7;

const EMPTY: u8 = 4;
const COMPACT: u8 = 8;
/// The flag for a sketch without DataSketches' running estimate, which depends on the order in which values
/// were added.
const OUT_OF_ORDER: u8 = 16;

/// The three forms of a sketch. Each is the code of its mode, and the length of its preamble in words of four
/// bytes.
const LIST: (u8, u8) = (0, 2);
const SET: (u8, u8) = (1, 3);
const REGISTERS: (u8, u8) = (2, 10);

/// A list has fewer coupons than this.
const LIST_SIZE: usize = 8;

/// Returns the name of the DataSketches family that `bytes` appear to belong to, going by how they begin.
pub fn family(bytes: &[u8]) -> Option<&'static str> {
    let &[preamble, 1..=5, family, ..] = bytes.first_chunk::<8>()? else { return None };
    Some(match family {
        _ if preamble & 63 > 10 => return None,
        1..=6 => "Theta",
        HLL_FAMILY => "HLL",
        8 => "quantiles",
        9 => "Tuple",
        10 => "frequent items",
        11..=14 => "sampling",
        15 => "KLL",
        16 => "CPC",
        17 => "REQ",
        18 => "Count-Min",
        // DataSketches' libraries use this number for two families.
        19 => "sampling or density",
        20 => "t-digest",
        21 => "Bloom filter",
        _ => return None,
    })
}
