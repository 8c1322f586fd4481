//! From values to hashes, as `docs/hashing.md` specifies: values that `count(DISTINCT)` counts
//! once have one hash, and a value keeps its hash for ever.
//!
//! PostgreSQL's own hash functions promise neither, so `native` knows each built-in type. A hasher is resolved
//! once for a type and then cached. `call` keeps it at a function's call site, and `batch` keeps it from one
//! batch of rows to the next.

mod batch;
mod call;
mod containers;
mod datasketches;
mod documents;
mod family;
mod native;
mod numeric;
mod pghll;
mod text;

pub use batch::{BatchHasher, extend_key};
pub use call::{check_argument, hash_argument, hash_elements, hash_plain_argument};
pub use family::{compares_as_hashed, family};
pub use native::check_type;
