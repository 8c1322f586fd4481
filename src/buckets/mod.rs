//! Expressions of one column that keep their value over long *stretches* of it, as time buckets do.
//!
//! If f is monotone and f(a) = f(b), then f is constant from a to b, and so is any stable function of
//! f. So we need not know what a bucket is, or how its tool spells it. `steps` knows which functions
//! are monotone, `analysis` finds the `witness`es whose agreement at two values proves an expression
//! constant between them, and `stretches` has PostgreSQL evaluate those at a few of the rows.

mod analysis;
mod calendar;
mod key_values;
mod steps;
mod stretches;
mod witness;

pub use analysis::{Bucket, MOST_NODES};
pub use calendar::is_infinite;
pub use key_values::KeyValues;
pub use stretches::Stretches;
