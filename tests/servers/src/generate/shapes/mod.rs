//! The kinds of query, one to a file.

mod counted;
mod grouped;
mod joined;
mod large;
mod looked_up;
mod sets;
mod starred;
mod united;
mod very_wide;

pub(super) use counted::counted;
pub(super) use grouped::grouped;

use super::Generator;

pub(super) fn any(generator: &mut Generator) -> String {
    match generator.rng.u8(..100) {
        0 => very_wide::very_wide(generator),
        1..4 => united::united(generator),
        4..14 => joined::joined(generator),
        14..26 => starred::starred(generator),
        26..36 => sets::sets(generator),
        36..41 => counted(generator),
        41..44 => looked_up::looked_up(generator),
        44..47 => large::large(generator),
        _ => grouped(generator),
    }
}
