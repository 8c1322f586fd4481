//! The sparse payload: the number of tokens, the differences between their low bits in rising
//! order, and their levels.

use super::reader::{Reader, write_count};
use super::rice;
use crate::error::ensure;
use crate::state::Token;
use crate::{Error, Shape};

const UNIVERSE: usize = 1 << Token::LOW_BITS;

pub(super) fn write(out: &mut Vec<u8>, sorted: &[Token]) {
    out.reserve(sorted.len() * 3 + 16);
    write_count(out, sorted.len());
    if sorted.is_empty() {
        return;
    }
    let mut last = 0;
    let mut numbers: Vec<u32> = sorted
        .iter()
        .map(|token| token.low() - std::mem::replace(&mut last, token.low()))
        .collect();
    rice::write(out, &numbers, rice::parameter(UNIVERSE, sorted.len()));
    numbers.clear();
    numbers.extend(sorted.iter().map(|token| token.level()));
    rice::write(out, &numbers, 0);
}

pub(super) fn read_len(reader: &mut Reader<'_>, shape: Shape) -> Result<usize, Error> {
    reader.count(shape.token_limit())
}

cpu_dispatch! {
    pub(super) fn read(reader: &mut Reader<'_>, shape: Shape) -> Result<Vec<Token>, Error> {
        let len = read_len(reader, shape)?;
        let mut tokens = Vec::with_capacity(len);
        if len == 0 {
            return Ok(tokens);
        }
        let mut low = 0;
        rice::read(reader, len, rice::parameter(UNIVERSE, len), |difference| {
            low += difference;
            tokens.push(Token::new(low as u32, 0));
        })?;
        ensure(low < UNIVERSE as u64, "a token is out of range")?;

        let (mut i, mut highest) = (0, 0);
        rice::read(reader, len, 0, |level| {
            highest = highest.max(level);
            tokens[i] = Token::new(tokens[i].low(), level as u32);
            i += 1;
        })?;
        ensure(highest <= shape.token_level_limit().into(), "a token's level is out of range")?;
        ensure(tokens.is_sorted_by(|a, b| a < b), "tokens are repeated or out of order")?;
        Ok(tokens)
    }
}
