//! A roll-up's history: what it has counted, and its table no longer has.
//!
//! History can't be computed from the table, so it is turned into parts by a `mapping` from whatever holds it. That is
//! a row that is `inserting` into the view, or an old part that an alteration is `carrying` over to a new query.
//! `conversions` says which changes of type leave it right. `deleting` removes groups, and `trigger` is how the view's
//! INSERT and DELETE reach us.
//!
//! Every part that is added or removed here leaves a mark, so the planner never takes history for the table's rows.

pub mod carrying;
pub mod conversions;
mod deleting;
mod inserting;
pub mod mapping;
mod trigger;
