//! Node trees: statements, queries and expressions, whether parsed, planned or stored in a catalog.

mod aggregate;
mod build;
mod ddl;
mod expr;
mod form;
mod from;
mod query;
mod raw;
mod scope;
mod select;
mod strategy;
mod text;
mod utility;
mod walk;

pub use aggregate::Aggregate;
pub use ddl::Alteration;
pub use expr::{Expr, Var};
pub use form::{Form, FunctionCall, Label};
pub use from::Joined;
pub use query::{Contents, Entry, PlacedAggregate, Query};
pub use scope::{Meaning, Scope};
pub use select::{Select, Simple};
pub use strategy::Strategy;
pub use text::Place;
pub use utility::{Planned, Prepared, Utility};

pub(crate) use raw::{Tagged, cast, list, oids, pointers};
