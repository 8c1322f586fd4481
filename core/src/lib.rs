//! Sketches that count distinct values, merge without loss and store small.
//!
//! This crate holds the algorithms of the `hyperbit` PostgreSQL extension and knows nothing of
//! PostgreSQL. A sketch's bytes depend only on its [`Shape`] and on the set of values added, so
//! an application can build a sketch that is byte for byte the server's:
//!
//! ```
//! use hyperbit_core::{Algorithm, Precision, Sketch};
//!
//! let mut sketch = Sketch::new(Algorithm::Hyperbit, Precision::DEFAULT);
//! for name in ["ada", "grace", "ada", "edsger"] {
//!     sketch.add(name);
//! }
//! assert_eq!(sketch.cardinality(), 3);
//!
//! // SELECT hyperbit_agg(name) FROM unnest(ARRAY['ada', 'grace', 'edsger']) AS name;
//! let from_server = hex::decode("01110c032f802cc246119fae050e15")?;
//! assert_eq!(sketch.to_bytes(), from_server);
//! assert_eq!(Sketch::from_bytes(&from_server)?.cardinality(), 3);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! With the `serde` feature, a [`Sketch`] can be a field of any structure that serde writes and
//! reads. It travels as its stored bytes, which are checked on the way in.
//!
//! # Words
//!
//! A value's 64-bit hash picks one of M = 2^*precision* *substreams* with its low bits, and a
//! *level* with the trailing zeros of the rest. A `hyperbit` sketch keeps one M-bit *array* for
//! each level; an `hll` sketch keeps one *register* for each substream. Both keep small sets as
//! *tokens*, which are shortened hashes.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

/// Compiles a function twice, and picks at run time the copy that the processor can run.
macro_rules! cpu_dispatch {
    ($function:item) => {
        #[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
        $function
    };
}

mod batch;
mod bits;
pub mod classic;
pub mod datasketches;
mod error;
mod estimate;
mod format;
pub mod growth;
pub mod hash;
pub mod join;
mod overlap;
pub mod pghll;
mod ranges;
pub mod sample;
#[cfg(feature = "serde")]
mod serde;
mod shape;
mod sketch;
mod sliding;
mod state;
pub mod stream;

pub use batch::Batched;
pub use error::Error;
pub use estimate::{Bounds, Confidence, Summary};
pub use format::{FORMAT_VERSION, MAX_STORED_BYTES, Origin, Stored};
pub use overlap::{Intersection, Overlap};
pub use ranges::RangeSet;
pub use shape::{Algorithm, HashScheme, Precision, Representation, Shape};
pub use sketch::Sketch;
pub use sliding::{SlidingSketch, SlidingUnion};
