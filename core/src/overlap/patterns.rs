//! Counting, level by level, which combinations of several dense sketches have the same bit set.
//!
//! A *subset* of the sketches is a number whose bit i stands for sketch i. The *pattern* at one
//! substream and level is the subset of the sketches that have that bit set.

use allocator_api2::alloc::Global;

use crate::state::{Arrays, State};
use crate::{Precision, bits};

/// How often each pattern occurs at one level.
#[derive(Clone, Debug)]
pub(super) struct Level {
    /// The probability that a value hits one given bit of this level.
    pub(super) rate: f64,
    /// The number of substreams in which every sketch's bit can be seen.
    pub(super) trials: f64,
    /// For each pattern, how many of those substreams have it.
    pub(super) counts: Vec<f64>,
}

/// Counts the patterns of each level at which some substream is seen to be unset in all the `states`, which
/// must be dense and of one shape. Lower levels are too crowded to tell the sets apart.
pub(super) fn levels(precision: Precision, states: &[State<Global>]) -> Vec<Level> {
    let mut levels = Vec::new();
    let mut empty_levels = 0;
    for level in 0..precision.levels() {
        let mut counts = vec![0.0; 1 << states.len()];
        patterns(precision, states, level).for_each(|pattern| counts[pattern] += 1.0);
        let trials = counts.iter().sum();
        let rate = precision.level_probability(level) / precision.substreams() as f64;
        empty_levels =
            if counts[0] == precision.substreams() as f64 { empty_levels + 1 } else { 0 };
        if counts[0] > 0.0 {
            levels.push(Level { rate, trials, counts });
        }
        if empty_levels >= 3 && states.iter().all(|state| ceiling(state) <= level) {
            break;
        }
    }
    levels
}

/// Returns the lowest level from which a state has no bit set.
fn ceiling(state: &State<Global>) -> usize {
    match state {
        State::Arrays(arrays) => arrays.ceiling(),
        State::Registers(registers) => registers.values().iter().copied().max().unwrap_or(0).into(),
        State::Tokens(_) => unreachable!("the state is dense"),
    }
}

/// Returns the pattern of each substream at `level`, skipping substreams in which a register hides it. A
/// register shows its own level's bit to be set and the bits above to be unset, and hides the bits below.
fn patterns(
    precision: Precision,
    states: &[State<Global>],
    level: usize,
) -> impl Iterator<Item = usize> {
    const HIDDEN: u16 = 1 << 15;
    let mut patterns = vec![0; precision.substreams()];
    for (i, state) in states.iter().enumerate() {
        match state {
            State::Arrays(arrays) => mark(&mut patterns, arrays, level, 1 << i),
            State::Registers(registers) => {
                let here = level as u8 + 1;
                for (pattern, &register) in patterns.iter_mut().zip(registers.values()) {
                    *pattern |=
                        if register > here { HIDDEN } else { u16::from(register == here) << i };
                }
            }
            State::Tokens(_) => unreachable!("the state is dense"),
        }
    }
    patterns.into_iter().filter(|&pattern| pattern < HIDDEN).map(usize::from)
}

/// Sets `flag` in the pattern of each substream whose bit is set at `level`.
fn mark(patterns: &mut [u16], arrays: &Arrays<Global>, level: usize, flag: u16) {
    if level < arrays.floor() {
        patterns.iter_mut().for_each(|pattern| *pattern |= flag);
    } else if level < arrays.ceiling() {
        for (patterns, &word) in patterns.chunks_mut(64).zip(arrays.array(level)) {
            bits::ones(word).for_each(|bit| patterns[bit] |= flag);
        }
    }
}

/// Whether [`over_subsets`] and [`over_supersets`] compute plain sums, or invert such sums by
/// inclusion–exclusion.
#[derive(Clone, Copy)]
pub(super) enum Sum {
    Plain = 1,
    Alternating = -1,
}

/// Replaces each subset's value by the sum over its own subsets.
pub(super) fn over_subsets(sum: Sum, mut values: Vec<f64>) -> Vec<f64> {
    let sign = f64::from(sum as i8);
    for_each_pair(&mut values, |without, with| *with += sign * *without);
    values
}

/// Replaces each subset's value by the sum over the subsets that contain it.
pub(super) fn over_supersets(sum: Sum, mut values: Vec<f64>) -> Vec<f64> {
    let sign = f64::from(sum as i8);
    for_each_pair(&mut values, |without, with| *without += sign * *with);
    values
}

/// Visits, for each sketch in turn, the pairs of subsets that differ only in that sketch.
fn for_each_pair(values: &mut [f64], visit: impl Fn(&mut f64, &mut f64)) {
    for sketch in 0..values.len().ilog2() {
        for block in values.chunks_mut(2 << sketch) {
            let (without, with) = block.split_at_mut(1 << sketch);
            without.iter_mut().zip(with).for_each(|(without, with)| visit(without, with));
        }
    }
}
