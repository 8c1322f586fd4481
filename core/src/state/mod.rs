//! The three forms that a sketch takes in memory.

mod arrays;
mod registers;
mod tokens;

pub(crate) use arrays::Arrays;
pub(crate) use registers::{Registers, highest, histogram};
pub(crate) use tokens::{Token, Tokens};

use allocator_api2::alloc::Allocator;

/// One count for each level, or for each value of a register. The unused entries at the end are zero.
pub(crate) type Counts = [u32; 64];

/// A sketch's contents: tokens while it is sparse, and arrays (`hyperbit`) or registers (`hll`) once it is
/// dense.
#[derive(Clone, Debug)]
pub(crate) enum State<A: Allocator> {
    Tokens(Tokens<A>),
    Arrays(Arrays<A>),
    Registers(Registers<A>),
}
