//! Tests of the public interface. All randomness is seeded.

mod accuracy;
mod checks;
mod classic;
mod datasketches;
mod format;
mod golden;
mod growth;
mod intersection;
mod join;
mod law;
mod model;
mod origin;
mod overlap;
mod pghll;
mod ranges;
mod sample;
mod scenarios;
#[cfg(feature = "serde")]
mod serde;
mod shapes;
mod simulation;
mod sliding;
mod stream;
