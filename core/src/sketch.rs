//! The sketch in memory, and its changes of representation, precision and algorithm.

use allocator_api2::alloc::{Allocator, Global};

use crate::hash::Value;
use crate::state::{Arrays, Registers, State, Token, Tokens, histogram};
use crate::{Algorithm, Bounds, Confidence, Error, Precision, Representation, Shape, Summary};

/// A summary of a set of values, from which their number can be estimated.
///
/// All its memory comes from the allocator `A`, so PostgreSQL can keep it in a memory context.
#[derive(Clone, Debug)]
pub struct Sketch<A: Allocator = Global> {
    pub(crate) shape: Shape,
    pub(crate) state: State<A>,
}

impl Sketch {
    /// Creates an empty sketch with the native hash scheme.
    pub fn new(algorithm: Algorithm, precision: Precision) -> Self {
        Self::with_shape(Shape::new(algorithm, precision))
    }

    /// Creates an empty sketch of any shape.
    pub fn with_shape(shape: Shape) -> Self {
        Self::new_in(shape, Global)
    }
}

impl<A: Allocator + Clone> Sketch<A> {
    /// Creates an empty sketch, which takes nothing from `allocator` until it has a value.
    pub fn new_in(shape: Shape, allocator: A) -> Self {
        Self { shape, state: State::Tokens(Tokens::new_in(allocator)) }
    }

    /// Returns the algorithm, precision and hash scheme.
    #[inline]
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// Returns whether the sketch is sparse or dense at present.
    pub fn representation(&self) -> Representation {
        match self.state {
            State::Tokens(_) => Representation::Sparse,
            _ => Representation::Dense,
        }
    }

    /// Whether no value was ever added.
    pub fn is_empty(&self) -> bool {
        matches!(&self.state, State::Tokens(tokens) if tokens.len() == 0)
    }

    /// Adds a value, and returns whether that changed the sketch.
    #[inline]
    pub fn add(&mut self, value: impl Value) -> bool {
        self.add_hash(value.hash_as(self.shape.scheme()))
    }

    /// Adds a value by its hash, and returns whether that changed the sketch.
    #[inline(always)]
    pub fn add_hash(&mut self, hash: u64) -> bool {
        match &mut self.state {
            State::Arrays(arrays) => arrays.insert(hash),
            State::Registers(registers) => registers.insert(hash),
            State::Tokens(tokens) => {
                let is_new = self.shape.token(hash).is_some_and(|token| tokens.insert(token));
                if tokens.len() > self.shape.token_limit() {
                    self.make_dense();
                }
                is_new
            }
        }
    }

    /// Whether adding this hash would change nothing. False proves that the value is not in the set, but true
    /// says little once a sketch is dense.
    #[inline(always)]
    pub fn may_contain(&self, hash: u64) -> bool {
        match &self.state {
            State::Tokens(tokens) => self.shape.token(hash).is_none_or(|it| tokens.contains(it)),
            State::Registers(registers) => registers.covers(hash),
            State::Arrays(arrays) => {
                let (substream, level) = self.shape.precision().split(hash);
                arrays.get(substream, level)
            }
        }
    }

    /// Adds the values of `other`.
    ///
    /// The result has the lower precision, and is `hll` if either is. An empty sketch of any
    /// shape is the identity. Otherwise, different hash schemes are an error.
    pub fn union<B: Allocator + Clone>(&mut self, other: &Sketch<B>) -> Result<(), Error> {
        self.prepare_union(other.shape, other.is_empty())?;
        self.absorb(other);
        Ok(())
    }

    /// Converts the sketch into the one that the same values would give with `algorithm` and `precision`. The
    /// precision must be no higher, and the algorithm must be the same or `hll`.
    pub fn convert(&mut self, algorithm: Algorithm, precision: Precision) -> Result<(), Error> {
        let from = self.shape;
        if algorithm < from.algorithm() || precision > from.precision() {
            return Err(Error::Unreachable { from, algorithm, precision });
        }
        self.coarsen(from.meet(Shape::new(algorithm, precision)));
        Ok(())
    }

    /// Converts the sketch as [`Self::convert`] does, but also lets a sparse sketch rise in precision or become
    /// `hyperbit`, since its tokens are good for every shape of its hash scheme. An empty sketch can take any
    /// shape, and keeps its hash scheme if the algorithm has that scheme.
    pub fn fit(&mut self, algorithm: Algorithm, precision: Precision) -> Result<(), Error> {
        let finest = Shape::finest(self.shape.scheme());
        if self.representation() == Representation::Sparse && algorithm >= finest.algorithm() {
            self.coarsen(finest.meet(Shape::new(algorithm, precision)));
        } else if self.is_empty() {
            self.shape = Shape::new(algorithm, precision);
        } else {
            self.convert(algorithm, precision)?;
        }
        Ok(())
    }

    /// Returns the counts that the estimators work from.
    pub fn summary(&self) -> Summary {
        match &self.state {
            State::Tokens(tokens) => Summary::of_tokens(tokens.len()),
            State::Arrays(arrays) => Summary::of_arrays(self.shape, arrays.counts()),
            State::Registers(registers) => {
                Summary::of_registers(self.shape, histogram(registers.values()))
            }
        }
    }

    /// Returns the estimated number of distinct values.
    pub fn cardinality(&self) -> u64 {
        self.summary().cardinality()
    }

    /// Returns an interval for the number of distinct values.
    pub fn bounds(&self, confidence: Confidence) -> Bounds {
        self.summary().bounds(confidence)
    }

    pub(crate) fn allocator(&self) -> &A {
        match &self.state {
            State::Tokens(tokens) => tokens.allocator(),
            State::Arrays(arrays) => arrays.allocator(),
            State::Registers(registers) => registers.allocator(),
        }
    }

    /// Converts this sketch to the shape that its union with a sketch of shape `other` will have.
    pub(crate) fn prepare_union(
        &mut self,
        other: Shape,
        other_is_empty: bool,
    ) -> Result<(), Error> {
        match (self.is_empty(), other_is_empty) {
            (true, true) => self.shape = self.shape.meet(other),
            (true, false) => self.shape = other,
            (false, true) => {}
            (false, false) => self.coarsen(self.shape.common(other)?),
        }
        Ok(())
    }

    /// Replaces tokens, however few, by arrays or registers.
    #[cold]
    pub(crate) fn make_dense(&mut self) {
        let State::Tokens(tokens) = &self.state else {
            return;
        };
        let allocator = tokens.allocator().clone();
        let dense = match self.shape.algorithm() {
            Algorithm::Hyperbit => State::Arrays(Arrays::new_in(self.shape.precision(), allocator)),
            Algorithm::Hll => State::Registers(Registers::new_in(self.shape, allocator)),
        };
        let sparse = Self { shape: self.shape, state: std::mem::replace(&mut self.state, dense) };
        self.absorb(&sparse);
    }

    /// Returns this set's arrays or registers in `shape`, which must be no finer than the sketch's own.
    pub(crate) fn dense_state(&self, shape: Shape) -> State<Global> {
        let mut copy = Sketch::with_shape(shape);
        copy.make_dense();
        copy.absorb(self);
        if let (State::Registers(registers), true) = (&mut copy.state, shape.has_coupons()) {
            registers
                .values_mut()
                .iter_mut()
                .for_each(|value| *value = shape.for_estimators(*value));
        }
        copy.state
    }

    /// Returns the `hll` registers of this set, at the sketch's own precision.
    pub(crate) fn registers(&self) -> Registers<Global> {
        match self.dense_state(self.shape.meet(Shape::new(Algorithm::Hll, Precision::MAX))) {
            State::Registers(registers) => registers,
            _ => unreachable!("a dense hll sketch has registers"),
        }
    }

    /// Converts the sketch to a shape that is no finer or, if it is sparse, to any shape of its hash scheme.
    fn coarsen(&mut self, shape: Shape) {
        if shape != self.shape {
            let coarse = Self::new_in(shape, self.allocator().clone());
            let fine = std::mem::replace(self, coarse);
            self.absorb(&fine);
        }
    }

    /// Adds the values of a sketch that is sparse or at least as fine.
    fn absorb<B: Allocator + Clone>(&mut self, other: &Sketch<B>) {
        if let State::Tokens(tokens) = &other.state {
            if let State::Arrays(arrays) = &mut self.state {
                return arrays.insert_all(tokens.listed().into_iter().map(Token::hash));
            }
            for token in tokens.iter() {
                self.add_hash(self.shape.hash_of(token));
            }
            return;
        }
        self.make_dense();
        match (&mut self.state, &other.state) {
            (State::Arrays(target), State::Arrays(source)) => {
                if source.precision() == target.precision() {
                    return target.union(source);
                }
                let mut reduced = source.halved(Global);
                while reduced.precision() > target.precision() {
                    reduced = reduced.halved(Global);
                }
                target.union(&reduced);
            }
            (State::Registers(target), State::Registers(source)) => target.union(source),
            (State::Registers(target), State::Arrays(source)) => {
                target.union(&source.to_registers(Global));
            }
            _ => unreachable!("both sketches are dense, and the other is at least as fine"),
        }
    }
}
