//! The three forms that a sketch takes in memory.

mod arrays;
mod registers;
mod tokens;

pub(crate) use arrays::Arrays;
pub(crate) use registers::{Registers, highest, histogram};
pub(crate) use tokens::{Token, Tokens};

use allocator_api2::alloc::Allocator;

/// One count for each level, or for each value of a register. Those past the last are zero.
pub(crate) type Counts = [u32; 64];

#[derive(Clone, Debug)]
pub(crate) enum State<A: Allocator> {
    Tokens(Tokens<A>),
    Arrays(Arrays<A>),
    Registers(Registers<A>),
}
