//! The values of a grouping key in a batch of rows, in a form that spares a bucket a copy for each row.

use pg::Value;
use pg::heap::ColumnVector;

/// The values that a key has in some rows.
#[derive(Clone, Copy)]
pub enum KeyValues<'a> {
    Plain(ColumnVector<'a>),
    /// Each row has the value at some place in a list, which only grows until its edition changes.
    Listed {
        list: ColumnVector<'a>,
        edition: u64,
        places: &'a [u32],
    },
}

impl<'a> KeyValues<'a> {
    pub fn len(self) -> usize {
        match self {
            Self::Plain(column) => column.len(),
            Self::Listed { places, .. } => places.len(),
        }
    }

    pub fn get(self, row: usize) -> Option<Value<'a>> {
        match self {
            Self::Plain(column) => column.get(row),
            Self::Listed { list, places, .. } => list.get(places[row] as usize),
        }
    }
}
