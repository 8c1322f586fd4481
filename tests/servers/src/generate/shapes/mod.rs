//! The kinds of query, one to a file.

mod grouped;
mod joined;
mod united;
mod very_wide;

pub(super) use grouped::grouped;

use super::Generator;

pub(super) fn any(generator: &mut Generator) -> String {
    match generator.rng.u8(..100) {
        0 => very_wide::very_wide(generator),
        1..4 => united::united(generator),
        4..16 => joined::joined(generator),
        _ => grouped(generator),
    }
}
