//! The values of a grouping key in a batch of rows, in a form that avoids copying a bucket's result for each row.

use pg::Value;
use pg::heap::ColumnVector;

/// The values of one grouping key in a batch of rows.
#[derive(Clone, Copy)]
pub enum KeyValues<'a> {
    Plain(ColumnVector<'a>),
    /// Each row has an index into `list`. While `edition` stays the same, the list is only appended to, so an
    /// index means the same value from one batch to the next.
    Listed {
        list: ColumnVector<'a>,
        edition: u64,
        indexes: &'a [u32],
    },
}

impl<'a> KeyValues<'a> {
    pub fn len(self) -> usize {
        match self {
            Self::Plain(column) => column.len(),
            Self::Listed { indexes, .. } => indexes.len(),
        }
    }

    pub fn get(self, row: usize) -> Option<Value<'a>> {
        match self {
            Self::Plain(column) => column.get(row),
            Self::Listed { list, indexes, .. } => list.get(indexes[row] as usize),
        }
    }
}
