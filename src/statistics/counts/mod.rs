//! Distinct counts of columns, expressions and column groups.
//!
//! `analyze` has each table read once, by `measure`. The counts then go where PostgreSQL looks for its
//! own, so they need no hook: in a column's `distinct_option`, or over ANALYZE's for `expressions`.

pub mod analyze;
pub mod distinct_option;
pub mod expressions;
mod measure;
