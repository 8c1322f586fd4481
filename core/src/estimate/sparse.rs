//! Counting from tokens, which is exact unless two values share one.

use crate::state::Token;

/// The probability that two values share a token: the same low bits, and the same level, which
/// happens with probability Σ 4^−(t+1) = 1/3.
pub(crate) const COLLISION: f64 = 1.0 / (3u64 << Token::LOW_BITS) as f64;

/// Returns the expected number of values hidden by collisions among `len` tokens.
pub(crate) fn collisions(len: usize) -> f64 {
    (len * len.saturating_sub(1) / 2) as f64 * COLLISION
}

/// Returns the most likely number of values behind `len` tokens, which is `len` itself up to 20,000.
pub(crate) fn estimate(len: usize) -> f64 {
    len as f64 + collisions(len).floor()
}
