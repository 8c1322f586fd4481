//! Distinct counts of columns, expressions and column groups.
//!
//! `analyze` scans each table once, through `measure`. The counts are then stored where PostgreSQL looks for
//! its own, so they need no planner hook. `distinct_option` puts a column's count in its `n_distinct` option,
//! and `expressions` writes the other counts over ANALYZE's.

pub mod analyze;
pub mod distinct_option;
pub mod expressions;
mod measure;
