//! Samples that hold the same values of a join key in every table, so that they can be joined.
//!
//! A *key* is a table with a list of columns, and a *key group* is the keys that are joined with
//! each other. Whether a value is in the group's sample depends only on its hash and its weight, so
//! the samples of two tables can be joined. This is distinct sampling (Gibbons, 2001), biased to
//! frequent values (Estan and Naughton, 2006), by priority (Duffield, Lund and Thorup, 2007), with a
//! second level that samples each value's rows (Chen and Yi, 2017).
//!
//! Sampling takes two reads of each table, in memory that doesn't grow with the table. The first read makes a
//! [`Census`] of each key, and one [`Choice`] of values is made from all the group's censuses. In the second
//! read, a [`Reservoir`] collects rows that have those values.
//!
//! # Words
//!
//! - A *value* is what one row has in all the key's columns together. It is known only by its hash.
//! - A value's *weight* is the sum, over the group's keys, of the share of the table's rows that have it.
//! - *π* is the probability with which a value was chosen. It rises with the weight, up to 1. A chosen value
//!   stands for 1/π values of the table.
//! - A *slot* is the number that a chosen value has in every sample of the group. Joining samples therefore
//!   comes down to arithmetic on arrays that are indexed by slot.
//! - A *cell* is one column of one sampled row.

mod census;
mod format;
pub mod groups;
mod reservoir;

pub use census::{Census, Choice};
pub use format::{MAX_BYTES, StoredColumn};
pub use reservoir::{Cell, MAX_CELL_BYTES, Reservoir};

/// The most values that are chosen for a key group, not counting NULL.
pub const MAX_VALUES: usize = 4096;

/// A chosen value's number in its group's [`Choice`], from 1 to [`MAX_VALUES`], or [`NULL_SLOT`]. A value has
/// the same slot in all the group's samples.
pub type Slot = u16;

/// The slot of the rows whose key is NULL. They are always sampled, as if NULL were a chosen value.
pub const NULL_SLOT: Slot = 0;

/// The sample of one key: the chosen values that its table has, and some of the rows that have each.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    values: Vec<Value>,
    columns: Vec<Column>,
}

/// A chosen value that occurs in the key's table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Value {
    /// The value's number in the key group.
    pub slot: Slot,
    /// The value's hash, or 0 for NULL.
    pub hash: u64,
    /// π, the probability with which the value was chosen.
    pub probability: f32,
    /// How many of the table's rows have the value.
    pub rows: u64,
    /// How many of those rows are in the sample. They come directly after the rows of the previous value.
    pub kept: u16,
}

/// Identifies a sampled column to the caller. This crate does not interpret it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// The column's attribute number, or the number that the caller has given to an expression.
    pub number: i16,
    /// The OID of the column's type.
    pub type_id: u32,
}

/// One column of the sampled rows, encoded with a dictionary. Each distinct cell is held once, so a qual need
/// be evaluated on it only once.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    /// The column's attribute number and type.
    pub label: Label,
    /// The distinct cells. Code [`Self::FIRST`] stands for the first, and so on.
    pub dictionary: Vec<Box<[u8]>>,
    /// A code for each sampled row: [`Self::NULL`], [`Self::WIDE`], or the code of a cell in the dictionary.
    pub codes: Vec<u16>,
}

impl Column {
    /// The code of NULL.
    pub const NULL: u16 = 0;
    /// The code of a cell that was too wide to keep.
    pub const WIDE: u16 = 1;
    /// The code of the dictionary's first cell.
    pub const FIRST: u16 = 2;
}

impl Sample {
    /// Returns the chosen values that the table has, in order of slot.
    pub fn values(&self) -> &[Value] {
        &self.values
    }

    /// Returns the columns that were narrow enough to keep.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// Returns the number of rows in the sample.
    pub fn rows(&self) -> usize {
        self.values.iter().map(|value| usize::from(value.kept)).sum()
    }
}
