//! Mapping the keys of rows to the numbers of their groups.
//!
//! Keys are the same here only if their bytes are, so no type's equality or collation is needed. Equal keys
//! with different bytes make several groups, which the final aggregate merges. Groups are numbered as they
//! first appear, so the final aggregate keeps the first row's key, as it would without the fused scan.

use allocator_api2::vec::Vec;
use pg::executor::OutputRow;
use pg::heap::{ColumnVector, ValueCopies};
use pg::{MemoryContext, Type, Value};

use super::numbering::{HASHED, KeyNumbers, word_of};
use crate::buckets::KeyValues;

/// Assigns a number to each distinct combination of keys. Each key's values are numbered. Then so are the pairs
/// of the first key's number and the second's, the pairs of that number and the third key's, and so on. The
/// last number is the group's.
pub struct Groups<'m> {
    keys: Vec<Key<'m>, MemoryContext<'m>>,
    /// A table of pairs for each key but the first.
    pairs: Vec<Pairs<'m>, MemoryContext<'m>>,
    len: usize,
}

struct Key<'m> {
    seen: DistinctValues<'m>,
    /// A cache of the numbers of the values in a [`KeyValues::Listed`], by index in its list, and that list's
    /// edition.
    listed: (Vec<Option<u32>, MemoryContext<'m>>, u64),
    /// A cache of the numbers of small integers, indexed by value. Most codes and the ids of small tables are such.
    small: Vec<Option<u32>, MemoryContext<'m>>,
}

/// The distinct values that a key has had so far, each with its number.
struct DistinctValues<'m> {
    values: ValueCopies<'m>,
    numbering: KeyNumbers<'m>,
    null: Option<u32>,
}

struct Pairs<'m> {
    pairs: Vec<(u32, u32), MemoryContext<'m>>,
    numbering: KeyNumbers<'m>,
}

impl<'m> Groups<'m> {
    /// The most bytes that each key allocates for each group when its tables next grow.
    pub const GROWTH: usize = KeyNumbers::GROWTH + size_of::<Option<usize>>();

    pub fn new(types: impl Iterator<Item = Type>, memory: MemoryContext<'m>) -> Self {
        let (mut keys, mut pairs) = (Vec::new_in(memory), Vec::new_in(memory));
        keys.extend(types.map(|of_type| Key {
            seen: DistinctValues {
                values: ValueCopies::new(of_type, memory),
                numbering: KeyNumbers::new(memory),
                null: None,
            },
            listed: (Vec::new_in(memory), 0),
            small: Vec::new_in(memory),
        }));
        let new_pairs = || Pairs { pairs: Vec::new_in(memory), numbering: KeyNumbers::new(memory) };
        pairs.resize_with(keys.len().saturating_sub(1), new_pairs);
        Self { keys, pairs, len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Sets `groups` to the group number of each row. `values` has each key's values in at least that many
    /// rows, and `spare` is scratch space as long as `groups`. With `group_per_row`, every row is a new group.
    pub fn assign(
        &mut self,
        values: &[KeyValues<'_>],
        groups: &mut [u32],
        spare: &mut [u32],
        group_per_row: bool,
    ) {
        if self.keys.is_empty() {
            self.len = 1;
            return groups.fill(0);
        }
        for (index, (key, &values)) in self.keys.iter_mut().zip(values).enumerate() {
            self.len = match index.checked_sub(1) {
                None if group_per_row => key.seen.number_separately(values, groups),
                None => key.number(values, groups),
                Some(previous) => {
                    key.number(values, spare);
                    self.pairs[previous].number(groups, spare)
                }
            };
        }
    }

    /// Appends a group's keys to a row.
    pub fn write_keys(&self, group: usize, row: &mut OutputRow<'_>) {
        let (mut numbers, mut rest) = (std::vec::Vec::new(), group as u32);
        for pairs in self.pairs.iter().rev() {
            let (first, second) = pairs.pairs[rest as usize];
            numbers.push(second);
            rest = first;
        }
        numbers.push(rest);
        for (key, &number) in self.keys.iter().zip(numbers.iter().rev()) {
            row.push(&key.seen.values.get(number as usize));
        }
    }
}

impl Key<'_> {
    /// Sets the number of each row's value, and returns how many distinct values the key now has.
    fn number(&mut self, values: KeyValues<'_>, numbers: &mut [u32]) -> usize {
        match values {
            KeyValues::Plain(column) => match bound_of_small(column) {
                Some(bound) => {
                    self.small.resize(self.small.len().max(bound), None);
                    let rows = column.integers().map(|(value, _)| value as usize).enumerate();
                    self.seen.number_through(&mut self.small, column, rows, numbers);
                }
                None => self.seen.number_column(column, numbers),
            },
            KeyValues::Listed { list, edition, indexes } => {
                let (known, known_edition) = &mut self.listed;
                if std::mem::replace(known_edition, edition) != edition {
                    known.clear();
                }
                known.resize(list.len(), None);
                let rows = indexes.iter().map(|&position| (position as usize, position as usize));
                self.seen.number_through(known, list, rows, numbers);
            }
        }
        self.seen.values.len()
    }
}

impl DistinctValues<'_> {
    /// Numbers values through the cache `known`. Each item of `values` is a value's index in `column`, and the
    /// index at which `known` caches its number.
    fn number_through(
        &mut self,
        known: &mut [Option<u32>],
        column: ColumnVector<'_>,
        values: impl Iterator<Item = (usize, usize)>,
        numbers: &mut [u32],
    ) {
        for (number, (row, position)) in numbers.iter_mut().zip(values) {
            *number = *known[position].get_or_insert_with(|| self.number_row(column, row));
        }
    }

    #[cold]
    fn number_row(&mut self, column: ColumnVector<'_>, row: usize) -> u32 {
        let mut number = [0];
        self.number_column(column.slice(row..row + 1), &mut number);
        number[0]
    }

    fn number_column(&mut self, column: ColumnVector<'_>, numbers: &mut [u32]) {
        if column.of_type().is_by_value() {
            for (row, (number, (value, is_null))) in
                numbers.iter_mut().zip(column.integers()).enumerate()
            {
                let word = (!is_null).then_some(value as u64);
                let found = word.map_or(self.null, |word| self.numbering.find(word, |_| true));
                *number = found.unwrap_or_else(|| self.add(word, column, row));
            }
        } else {
            for (row, (number, bytes)) in numbers.iter_mut().zip(column.bytes()).enumerate() {
                let word = bytes.map(word_of);
                let is_match = |word, number| {
                    word < HASHED || self.values.get(number as usize).map(Value::bytes) == bytes
                };
                let found = word
                    .map_or(self.null, |word| self.numbering.find(word, |it| is_match(word, it)));
                *number = found.unwrap_or_else(|| self.add(word, column, row));
            }
        }
    }

    #[cold]
    fn add(&mut self, word: Option<u64>, column: ColumnVector<'_>, row: usize) -> u32 {
        let number = self.values.len() as u32;
        self.values.push(column.get(row));
        match word {
            Some(word) => self.numbering.insert(word, number),
            None => self.null = Some(number),
        }
        number
    }

    fn number_separately(&mut self, values: KeyValues<'_>, numbers: &mut [u32]) -> usize {
        for (row, number) in numbers.iter_mut().enumerate() {
            *number = self.values.len() as u32;
            self.values.push(values.get(row));
        }
        self.values.len()
    }
}

/// Returns a number above all of a column's values, if none is NULL and all are small enough to index an array.
fn bound_of_small(column: ColumnVector<'_>) -> Option<usize> {
    const SMALL: u64 = 1024;
    let is_small = |it: Value| it.of_type().is_by_value() && (it.integer() as u64) < SMALL;
    if column.is_empty() || !column.get(0).is_some_and(is_small) || column.has_null() {
        return None;
    }
    let bits = column.integers().fold(0, |bits, (value, _)| bits | value as u64);
    (bits < SMALL).then(|| bits as usize + 1)
}

impl Pairs<'_> {
    /// Replaces each of `firsts` by the number of its pair with `seconds`, and returns how many pairs there are
    /// now.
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
