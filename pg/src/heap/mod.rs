//! Reading tables, a page of rows at a time and in columns.

mod attribute;
mod batch;
mod column;
mod dictionary;
mod pages;
mod reader;

pub use batch::{Batch, Rows};
pub use column::{Column, Gathered, Kept};
pub use dictionary::Dictionary;
pub use reader::read_all;

pub(crate) use column::Buffer;
pub(crate) use pages::{Pages, begin_scan};
