//! The stored format, which `docs/format.md` specifies byte for byte.
//!
//! Every sketch has exactly one encoding, and [`Sketch::from_bytes`] accepts no other.

mod array;
mod gaps;
mod hll;
mod hyperbit;
mod origin;
mod reader;
mod rice;
mod sparse;

use allocator_api2::alloc::{Allocator, Global};

use crate::state::State;
use crate::{Algorithm, Error, HashScheme, Precision, Representation, Shape, Sketch, Summary};
pub use origin::Origin;
use reader::Reader;

/// The version that this release writes.
pub const FORMAT_VERSION: u8 = 1;

/// The most bytes in a stored sketch. At the highest precision there are 47 arrays of 32 kB, and the worst
/// coding of an array is a sixteenth longer than its bits.
pub const MAX_STORED_BYTES: usize = 1_700_000;

const HEADER_BYTES: usize = 3;

/// A stored sketch of which only the header has been read.
///
/// Its methods decode and check no more than they need, which makes them the fast way to use
/// bytes that [`Sketch::from_bytes`] has accepted before. On other bytes they are still safe, but
/// may miss the damage.
#[derive(Clone, Copy, Debug)]
pub struct Stored<'a> {
    shape: Shape,
    representation: Representation,
    payload: &'a [u8],
}

impl<'a> Stored<'a> {
    /// Reads the header.
    pub fn new(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes);
        let version = reader.byte()?;
        if version != FORMAT_VERSION {
            return Err(Error::Version(version));
        }
        let (kind, form) = (reader.byte()?, reader.byte()?);
        let precision = Precision::new((form & 31).into())
            .map_err(|_| Error::Malformed("precision is not between 4 and 18"))?;
        let shape = match (kind >> 4, kind & 15) {
            (1, 1) => Shape::new(Algorithm::Hyperbit, precision),
            (2, 1) => Shape::new(Algorithm::Hll, precision),
            (2, 2) => Shape::pghll(precision),
            (2, 3) => Shape::datasketches(precision),
            (1 | 2, _) => return Err(Error::Malformed("unknown hash scheme for this algorithm")),
            _ => return Err(Error::Malformed("unknown algorithm")),
        };
        let representation = match form >> 5 {
            0 => Representation::Sparse,
            1 => Representation::Dense,
            _ => return Err(Error::Malformed("unknown representation")),
        };
        Ok(Self { shape, representation, payload: reader.rest() })
    }

    /// Returns the algorithm, precision and hash scheme.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// Returns whether the stored sketch is sparse or dense.
    pub fn representation(&self) -> Representation {
        self.representation
    }

    /// Whether the sketch holds no value.
    pub fn is_empty(&self) -> bool {
        self.representation == Representation::Sparse && self.payload == [0]
    }

    /// Returns the counts that the estimators work from. No token or array is decoded.
    pub fn summary(&self) -> Result<Summary, Error> {
        let reader = &mut Reader::new(self.payload);
        let precision = self.shape.precision();
        Ok(match (self.representation, self.shape.algorithm()) {
            (Representation::Sparse, _) => {
                Summary::of_tokens(sparse::read_len(reader, self.shape)?)
            }
            (Representation::Dense, Algorithm::Hyperbit) => {
                Summary::of_arrays(self.shape, hyperbit::Directory::read(reader, precision)?.counts)
            }
            (Representation::Dense, Algorithm::Hll) => {
                Summary::of_registers(self.shape, hll::read_histogram(reader, self.shape)?)
            }
        })
    }

    /// Whether the first bytes already show that adding this hash would change nothing, as they
    /// do for most values once a set is large.
    pub fn plainly_covers(&self, hash: u64) -> bool {
        // A dense payload of either algorithm begins with the number of levels that every
        // substream has passed.
        let (_, value) = self.shape.place(hash);
        self.representation == Representation::Dense
            && self.payload.first().is_some_and(|&floor| value <= floor)
    }

    /// Decodes and checks the whole sketch, taking its memory from `allocator`.
    pub fn decode_in<A: Allocator + Clone>(&self, allocator: A) -> Result<Sketch<A>, Error> {
        let mut sketch = Sketch::new_in(self.shape, allocator);
        self.add_to(&mut sketch)?;
        Ok(sketch)
    }

    /// Adds the stored values to `sketch`, which must have the same shape unless the stored sketch is sparse.
    fn add_to<A: Allocator + Clone>(&self, sketch: &mut Sketch<A>) -> Result<(), Error> {
        let mut reader = Reader::new(self.payload);
        if self.representation == Representation::Sparse {
            let tokens = sparse::read(&mut reader, self.shape)?;
            if let State::Tokens(target) = &mut sketch.state {
                target.reserve(tokens.len().min(sketch.shape.token_limit()));
            }
            for token in tokens {
                sketch.add_hash(self.shape.hash_of(token));
            }
        } else {
            sketch.make_dense();
            match &mut sketch.state {
                State::Arrays(arrays) => hyperbit::read_into(&mut reader, arrays)?,
                State::Registers(registers) => hll::read_into(&mut reader, self.shape, registers)?,
                State::Tokens(_) => unreachable!("the sketch was made dense"),
            }
        }
        reader.finish()
    }
}

impl Sketch {
    /// Decodes a stored sketch, accepting only what [`Sketch::to_bytes`] can write.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        Stored::new(bytes)?.decode_in(Global)
    }
}

impl<A: Allocator + Clone> Sketch<A> {
    /// Returns the stored form.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(64);
        out.resize(HEADER_BYTES, 0);
        let mut dense = true;
        match &self.state {
            State::Tokens(tokens) => {
                dense = false;
                sparse::write(&mut out, &tokens.sorted());
            }
            State::Arrays(arrays) => hyperbit::write(&mut out, arrays),
            // Under postgresql-hll's rules some hashes raise no register.
            State::Registers(registers) if registers.values().iter().all(|&value| value == 0) => {
                dense = false;
                sparse::write(&mut out, &[]);
            }
            State::Registers(registers) => {
                hll::write(&mut out, self.shape.precision(), registers.values());
            }
        }
        let algorithm = match self.shape.algorithm() {
            Algorithm::Hyperbit => 1,
            Algorithm::Hll => 2,
        };
        let scheme = match self.shape.scheme() {
            HashScheme::Xxh3 => 1,
            HashScheme::Murmur3 => 2,
            HashScheme::DataSketches => 3,
        };
        let form = u8::from(dense) << 5 | self.shape.precision().get();
        out[..HEADER_BYTES].copy_from_slice(&[FORMAT_VERSION, algorithm << 4 | scheme, form]);
        out
    }

    /// Does [`Sketch::union`] straight from the stored form, skipping the levels whose arrays are already full
    /// in this sketch.
    ///
    /// If the bytes prove to be damaged, some of their bits may already have been added.
    pub fn union_stored(&mut self, other: &Stored<'_>) -> Result<(), Error> {
        self.prepare_union(other.shape, other.is_empty())?;
        if other.shape == self.shape || other.representation == Representation::Sparse {
            other.add_to(self)
        } else {
            self.union(&other.decode_in(Global)?)
        }
    }
}
