//! The function manager: calls from SQL, and their arguments and results.

mod call;
mod caller;
mod containers;
mod convert;
mod documents;
mod row;
mod state;
mod support;
mod trigger;
mod value;

pub use call::{Call, null_argument_error};
pub use caller::AggregateArgument;
pub use containers::{Array, RangeBound};
pub use convert::{FromValue, List, ToValue};
pub use documents::{Json, JsonToken, Lexeme, QueryItem};
pub use pgrx::pg_sys::Interval;
pub use row::{Field, Fields, ResultSet, Row};
pub use state::InternalState;
pub use support::{HashFunction, SendFunction, hash_text};
pub use trigger::{TriggerArgument, TriggerEvent, TriggerTuple};
pub use value::Value;

pub(crate) use convert::ToDatum;
pub(crate) use row::TupleDescriptor;
pub(crate) use value::varlena;
