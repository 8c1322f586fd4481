//! Reading tables, a page of rows at a time and in columns, and writing to them directly.

mod attribute;
mod batch;
mod column;
mod dictionary;
mod direct;
mod feed;
mod pages;
mod reader;
mod results;
mod snapshot;
mod validators;
mod visible;

pub use batch::{Batch, Rows};
pub use column::{Column, Gathered, Kept};
pub use dictionary::Dictionary;
pub use direct::{Heap, Place, Stored};
pub use feed::Feed;
pub use reader::read_all;
pub use results::Results;
pub use snapshot::{Moment, Snapshot};

pub(crate) use column::Buffer;
pub(crate) use pages::{Pages, begin_scan};
