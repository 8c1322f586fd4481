//! From the keys of rows to the numbers of their groups.
//!
//! Keys are the same here only if their bytes are, so no type's equality or collation is needed.
//! Equal keys with different bytes make several groups, which the final aggregate merges. Groups are
//! numbered as they first appear, so the key that it keeps is the first row's, as without the node.

use allocator_api2::vec::Vec;
use pgrx::pg_sys::Datum;

use super::numbering::{HASHED, Numbering, word_of};
use crate::pg::Context;
use crate::pg::executor::{Column, Kept, Type};

/// Each key's values are numbered. Then so are the pairs of the first key's number and the second's,
/// the pairs of that number and the third key's, and so on. The last number is the group's.
pub struct Groups {
    keys: Vec<Key, Context>,
    /// One for each key but the first.
    pairs: Vec<Pairs, Context>,
    len: usize,
}

struct Key {
    values: Kept,
    numbering: Numbering,
    null: Option<u32>,
}

struct Pairs {
    pairs: Vec<(u32, u32), Context>,
    numbering: Numbering,
}

impl Groups {
    /// The most bytes that each key takes for each group when its tables next grow.
    pub const GROWTH: usize = Numbering::GROWTH + size_of::<Option<Datum>>();

    pub fn new(types: impl Iterator<Item = Type>, context: Context) -> Self {
        let (mut keys, mut pairs) = (Vec::new_in(context), Vec::new_in(context));
        keys.extend(types.map(|of_type| Key {
            values: Kept::new(of_type, context),
            numbering: Numbering::new(context),
            null: None,
        }));
        let new_pairs =
            || Pairs { pairs: Vec::new_in(context), numbering: Numbering::new(context) };
        pairs.resize_with(keys.len().saturating_sub(1), new_pairs);
        Self { keys, pairs, len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Sets the group of each row, given a column for each key. `spare` is as long as `groups`.
    /// With `apart`, every row is a new group.
    pub fn assign<'a>(
        &mut self,
        columns: impl Iterator<Item = Column<'a>>,
        groups: &mut [u32],
        spare: &mut [u32],
        apart: bool,
    ) {
        if self.keys.is_empty() {
            self.len = 1;
            return groups.fill(0);
        }
        for (index, (key, column)) in self.keys.iter_mut().zip(columns).enumerate() {
            self.len = match index.checked_sub(1) {
                None if apart => key.keep_all(column, groups),
                None => key.number(column, groups),
                Some(previous) => {
                    key.number(column, spare);
                    self.pairs[previous].number(groups, spare)
                }
            };
        }
    }

    /// Appends a group's keys to a row.
    pub fn write_keys(&self, group: usize, row: &mut std::vec::Vec<Option<Datum>>) {
        let (start, mut number) = (row.len(), group);
        for (index, key) in self.keys.iter().enumerate().rev() {
            let (rest, own) = match index.checked_sub(1) {
                Some(previous) => self.pairs[previous].pairs[number],
                None => (0, number as u32),
            };
            row.push(key.values.get(own as usize));
            number = rest as usize;
        }
        row[start..].reverse();
    }
}

impl Key {
    /// Numbers each row's value, and returns how many numbers there are now.
    fn number(&mut self, column: Column<'_>, numbers: &mut [u32]) -> usize {
        if column.of_type().is_by_value() {
            for (row, (number, value)) in numbers.iter_mut().zip(column.values()).enumerate() {
                let word = value.map(|value| value.value() as u64);
                let found = word.map_or(self.null, |word| self.numbering.find(word, |_| true));
                *number = found.unwrap_or_else(|| self.add(word, column, row));
            }
        } else {
            for (row, (number, bytes)) in numbers.iter_mut().zip(column.bytes()).enumerate() {
                let word = bytes.map(word_of);
                let is_it =
                    |word, number| word < HASHED || self.values.bytes(number as usize) == bytes;
                let found =
                    word.map_or(self.null, |word| self.numbering.find(word, |it| is_it(word, it)));
                *number = found.unwrap_or_else(|| self.add(word, column, row));
            }
        }
        self.values.len()
    }

    #[cold]
    fn add(&mut self, word: Option<u64>, column: Column<'_>, row: usize) -> u32 {
        let number = self.values.len() as u32;
        self.values.push(column, row);
        match word {
            Some(word) => self.numbering.insert(word, number),
            None => self.null = Some(number),
        }
        number
    }

    fn keep_all(&mut self, column: Column<'_>, numbers: &mut [u32]) -> usize {
        for (row, number) in numbers.iter_mut().enumerate() {
            *number = self.values.len() as u32;
            self.values.push(column, row);
        }
        self.values.len()
    }
}

impl Pairs {
    /// Replaces each of `firsts` by the number of its pair, and returns how many there are now.
    fn number(&mut self, firsts: &mut [u32], seconds: &[u32]) -> usize {
        for (first, &second) in firsts.iter_mut().zip(seconds) {
            let word = u64::from(*first) << 32 | u64::from(second);
            *first = self.numbering.find(word, |_| true).unwrap_or_else(|| {
                let number = self.pairs.len() as u32;
                self.pairs.push((*first, second));
                self.numbering.insert(word, number);
                number
            });
        }
        self.pairs.len()
    }
}
