//! Tests of the public interface. All randomness is seeded.

mod accuracy;
mod checks;
mod classic;
mod format;
mod golden;
mod growth;
mod join;
mod law;
mod model;
mod overlap;
mod pghll;
mod sample;
mod shapes;
mod simulation;
mod stream;
