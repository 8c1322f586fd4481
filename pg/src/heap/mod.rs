//! Reading tables, a page of rows at a time and in columns, and writing to them directly.

mod attribute;
mod batch;
mod bitmap;
mod column;
mod deform;
mod dictionary;
mod direct;
mod feed;
mod page;
mod pages;
mod pinned;
mod reader;
mod row_store;
mod select;
mod snapshot;
mod sorter;
mod tid_bitmap;
mod validators;
mod value_list;
mod visible;

pub use batch::{Batch, Rows};
pub use column::{ColumnVector, GatheredColumn, ValueCopies};
pub use dictionary::Dictionary;
pub use direct::{Heap, HeapRow, RowLocation, SearchLimits};
pub use feed::BatchBuilder;
pub use reader::read_all;
pub use row_store::RowStore;
pub use select::TableQuery;
pub use snapshot::{Command, Snapshot};
pub use sorter::{Sorted, Sorter};
pub use value_list::ValueList;

pub(crate) use bitmap::{BitmapReader, SharedBlocks};
pub(crate) use column::ColumnBuffer;
pub(crate) use pages::{PageReader, begin_scan};
