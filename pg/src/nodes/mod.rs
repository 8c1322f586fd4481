//! Node trees: statements, queries and expressions, whether parsed, planned or stored in a catalog.

mod aggregate;
mod build;
mod ddl;
mod expr;
mod from;
mod kind;
mod query;
mod raw;
mod scope;
mod select;
mod strategy;
mod text;
mod utility;
mod walk;

pub use aggregate::Aggref;
pub use ddl::{Alteration, TypeChange};
pub use expr::{DeclaredType, Expr, Var};
pub use from::FromClause;
pub use kind::{ExprKind, FunctionCall, Relabel};
pub use query::{AggrefSlot, Query, QueryContents, RangeTableEntry};
pub use scope::{ColumnSource, Scope};
pub use select::{Select, SimpleSelect};
pub use strategy::Strategy;
pub use text::ParseContext;
pub use utility::{PlannedQuery, PreparedStatement, Utility};

pub(crate) use raw::{TaggedNode, cast, list, oids, pointers};
