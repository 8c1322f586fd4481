//! Rows in columns: a few hundred at a time, so that loops over them are tight.

use pgrx::pg_sys::Datum;

/// The values that one column or expression has in the rows of a batch. Those that are passed by
/// reference point into whatever the batch was read from.
#[derive(Clone, Default)]
pub struct Values {
    /// What stands here for a NULL must not be followed.
    pub datums: Vec<Datum>,
    pub nulls: Vec<bool>,
    /// If this is false, no value is NULL.
    pub has_nulls: bool,
}

impl Values {
    pub fn clear(&mut self) {
        self.datums.clear();
        self.nulls.clear();
        self.has_nulls = false;
    }

    pub fn push(&mut self, value: Option<Datum>) {
        self.datums.push(value.unwrap_or(Datum::null()));
        self.nulls.push(value.is_none());
        self.has_nulls |= value.is_none();
    }

    #[inline(always)]
    pub fn get(&self, row: usize) -> Option<Datum> {
        (!self.nulls[row]).then_some(self.datums[row])
    }
}

/// Some columns of some rows of one table.
#[derive(Clone)]
pub struct Batch {
    pub len: usize,
    /// The columns' numbers in the table, in rising order.
    numbers: Vec<i16>,
    /// One for each number. Each has at least `len` values.
    pub columns: Vec<Values>,
}

impl Batch {
    /// An empty batch of the columns with these numbers.
    pub fn new(numbers: impl IntoIterator<Item = i16>) -> Self {
        let mut numbers: Vec<_> = numbers.into_iter().collect();
        numbers.sort_unstable();
        numbers.dedup();
        Self { len: 0, columns: vec![Values::default(); numbers.len()], numbers }
    }

    pub fn numbers(&self) -> &[i16] {
        &self.numbers
    }

    /// The column with this number in the table, which must be one of the batch's.
    pub fn column(&self, number: i16) -> &Values {
        &self.columns[self.numbers.binary_search(&number).expect("the column was asked for")]
    }
}
