//! A roll-up's history: what it has counted, and its table no longer has.
//!
//! History can't be computed from the table, so a `mapping` makes its parts from whatever holds it.
//!
//! - `inserting` maps a row that is inserted into the view, and `deleting` removes groups. Both statements reach us
//!   through the view's `trigger`.
//! - `carrying` maps old parts to a new query, and `retyping` to new types of the table's columns.
//! - `conversions` says which changes of type leave stored values right.
//!
//! Every part that is added or removed here leaves a mark, so the planner never takes history for the table's rows.

pub mod carrying;
pub mod conversions;
mod deleting;
mod inserting;
pub mod mapping;
pub mod retyping;
mod trigger;
