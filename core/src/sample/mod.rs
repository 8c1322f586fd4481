//! Samples that hold the same keys in every table.
//!
//! A *key* is a table with a list of columns, and a *key group* is the keys that are joined with
//! each other. Whether a value is in the group's sample depends only on its hash and its weight, so
//! the samples of two tables can be joined. This is distinct sampling (Gibbons, 2001), biased to
//! frequent values (Estan and Naughton, 2006), by priority (Duffield, Lund and Thorup, 2007), with a
//! second level that samples each value's rows (Chen and Yi, 2017).
//!
//! It takes two reads of each table, in memory that doesn't grow with the table. The first makes a
//! [`Census`], and a [`Choice`] of values is made from those of the whole group. In the second, a
//! [`Reservoir`] collects rows that have those values.

mod census;
mod format;
pub mod groups;
mod reservoir;

pub use census::{Census, Choice};
pub use format::{MAX_BYTES, StoredColumn};
pub use reservoir::{Cell, MAX_CELL_BYTES, Reservoir};

/// The most values in a group's sample.
pub const MAX_VALUES: usize = 4096;

/// A value's number in its group's [`Choice`], by which the group's samples line up.
pub type Slot = u16;

/// The rows whose key is NULL are sampled too, as if that were a value.
pub const NULL_SLOT: Slot = 0;

/// The sample of one key.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    values: Vec<Value>,
    columns: Vec<Column>,
}

/// A chosen value that the key has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Value {
    /// Its number in the group.
    pub slot: Slot,
    /// Its hash.
    pub hash: u64,
    /// The probability with which it was chosen.
    pub probability: f32,
    /// How many of the table's rows have it.
    pub rows: u64,
    /// How many of those are in the sample, where they follow those of the value before.
    pub kept: u16,
}

/// What the caller needs to know a column again. The sample makes nothing of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// The column's number in its table.
    pub number: i16,
    /// The identity of its type.
    pub type_id: u32,
}

/// One column of the sampled rows. Each distinct cell is held once, so that a filter need be tried
/// on it only once.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    /// Which column it is.
    pub label: Label,
    /// The cells that the codes from [`Self::FIRST`] up stand for.
    pub dictionary: Vec<Box<[u8]>>,
    /// A code for each row.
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
    /// The values, in order of slot.
    pub fn values(&self) -> &[Value] {
        &self.values
    }

    /// The columns that were narrow enough to keep.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// How many rows it holds.
    pub fn rows(&self) -> usize {
        self.values.iter().map(|value| usize::from(value.kept)).sum()
    }
}
