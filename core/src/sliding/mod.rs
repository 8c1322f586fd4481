//! Sketches of a moving window frame, from which rows leave in the order in which they entered.
//!
//! A sketch can't forget a value, so each type here keeps a little more than a sketch does. A row then costs
//! about as much in a wide frame as in a narrow one, and the result is byte for byte the sketch of the frame's
//! rows.

mod recent;
mod unions;
mod values;

pub use unions::SlidingUnion;
pub use values::SlidingSketch;
