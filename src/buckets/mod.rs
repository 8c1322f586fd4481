//! *Buckets*: expressions of one column, such as `date_trunc('day', ts)`, that keep one value over long ranges
//! of the column. Such a range is a *stretch*, and the expression need be evaluated only once for it.
//!
//! If f is monotone and f(a) = f(b), then f is constant from a to b, and so is any stable function of f. So we
//! need no list of the ways in which tools write a bucket. `steps` knows which functions are monotone.
//! `analysis` finds an expression's *witnesses*: quantities that, if they agree at two values of the column,
//! prove the expression constant between them. `stretches` has PostgreSQL evaluate the witnesses for a few of
//! the rows, and caches the expression's result for each stretch. `constancy` tests a given
//! range. `preimage` goes the other way, from a condition on a bucket to ranges of its column.

mod analysis;
mod calendar;
mod constancy;
mod key_values;
mod preimage;
mod steps;
mod stretches;
mod witness;

pub use analysis::{Bucket, MOST_NODES};
pub use calendar::{DAY, SECOND, is_infinite};
pub use constancy::Constancy;
pub use key_values::KeyValues;
pub use preimage::{NULL_POSITION, Preimage, image, position_of, values_at};
pub use stretches::Stretches;
