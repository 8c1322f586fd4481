//! Hashing `numeric` from its on-disk format, which PostgreSQL must keep for the sake of `pg_upgrade`. The
//! constants are copied from `numeric.c`.
//!
//! A value is Σ digit[i] × 10000^(weight − i). Its display scale plays no part in equality.

use hyperbit_core::hash;

const KIND_MASK: u16 = 0xc000;
const NEGATIVE: u16 = 0x4000;
const SHORT: u16 = 0x8000;
const SPECIAL: u16 = 0xc000;
const SHORT_NEGATIVE: u16 = 0x2000;
const PLUS_INFINITY: u16 = 0xd000;
const MINUS_INFINITY: u16 = 0xf000;

/// Returns the hash of a numeric, given its bytes after the varlena header.
pub(super) fn hash(content: &[u8]) -> u64 {
    let (words, _) = content.as_chunks();
    let header = u16::from_ne_bytes(words[0]);
    let (is_negative, mut weight, mut digits) = match header & KIND_MASK {
        SPECIAL => {
            return hash::bytes(match header & MINUS_INFINITY {
                PLUS_INFINITY => &[3],
                MINUS_INFINITY => &[4],
                _ => &[2],
            });
        }
        // The weight is the low seven bits, signed.
        SHORT => (header & SHORT_NEGATIVE != 0, (header as i16) << 9 >> 9, &words[1..]),
        kind => (kind == NEGATIVE, i16::from_ne_bytes(words[1]), &words[2..]),
    };
    while let [[0, 0], rest @ ..] = digits {
        (weight, digits) = (weight.wrapping_sub(1), rest);
    }
    while let [rest @ .., [0, 0]] = digits {
        digits = rest;
    }
    if let Some(whole) = as_bigint(is_negative, weight, digits) {
        return hash::integer(whole);
    }
    // The canonical form has an odd number of bytes, so it never equals the eight bytes of an integer.
    let mut canonical = Vec::with_capacity(3 + 2 * digits.len());
    canonical.push(u8::from(is_negative));
    canonical.extend(weight.to_le_bytes());
    canonical.extend(digits.iter().flat_map(|&digit| u16::from_ne_bytes(digit).to_le_bytes()));
    hash::bytes(&canonical)
}

fn as_bigint(is_negative: bool, weight: i16, digits: &[[u8; 2]]) -> Option<i64> {
    if digits.is_empty() {
        return Some(0);
    }
    let places = usize::try_from(weight).ok()? + 1;
    if places > 5 || digits.len() > places {
        return None;
    }
    let digit = |place: usize| digits.get(place).map_or(0, |&digit| u16::from_ne_bytes(digit));
    let magnitude = (0..places).fold(0, |sum, place| sum * 10_000 + i128::from(digit(place)));
    i64::try_from(if is_negative { -magnitude } else { magnitude }).ok()
}
