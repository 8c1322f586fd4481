//! How many values are in all of several sets.

use allocator_api2::alloc::Allocator;

use super::Overlap;
use super::by_level::ByLevel;
use crate::state::State;
use crate::{Bounds, Confidence, Error, Representation, Shape, Sketch, Summary};

/// The estimated intersection of up to eight sketches' sets.
///
/// The count is exact if all the sets are small, and never more than the smallest cardinality. For
/// two sketches it is [`Overlap`]'s.
///
/// ```
/// use hyperbit_core::{Algorithm, Intersection, Precision, Sketch};
///
/// let multiples = [2, 3, 5].map(|step| {
///     let mut sketch = Sketch::new(Algorithm::Hyperbit, Precision::DEFAULT);
///     for value in (step..=300).step_by(step as usize) {
///         sketch.add(value);
///     }
///     sketch
/// });
/// assert_eq!(Intersection::of(&multiples)?.count(), 10);
/// # Ok::<(), hyperbit_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Intersection(Basis);

#[derive(Clone, Debug)]
enum Basis {
    One(Summary),
    Pair(Overlap),
    Many { count: u64, levels: ByLevel },
}

impl Intersection {
    /// The most sketches that can be intersected. There is a limit because the work doubles with each sketch.
    pub const MAX_SKETCHES: usize = 8;

    /// Checks that this many sketches can be intersected, before any is decoded.
    pub fn check_len(len: usize) -> Result<(), Error> {
        if (1..=Self::MAX_SKETCHES).contains(&len) { Ok(()) } else { Err(Error::SketchCount(len)) }
    }

    /// Compares from one to eight sketches. Their order matters only if there are two.
    pub fn of<A: Allocator + Clone>(sketches: &[Sketch<A>]) -> Result<Self, Error> {
        Self::check_len(sketches.len())?;
        if let [a, b] = sketches {
            return Self::of_pair(a, b);
        }
        let mut sketches: Vec<&Sketch<A>> = sketches.iter().collect();
        sketches.sort_by_cached_key(|sketch| (sketch.cardinality(), sketch.to_bytes()));
        sketches.dedup_by_key(|sketch| sketch.to_bytes());
        let mut with_values = sketches.iter().filter(|sketch| !sketch.is_empty());
        if let Some(first) = with_values.next() {
            with_values.try_fold(first.shape, |shape, sketch| shape.common(sketch.shape))?;
        }
        let (smallest, largest) = (sketches[0], sketches[sketches.len() - 1]);
        if sketches.len() == 1 || smallest.cardinality() == 0 {
            return Ok(Self(Basis::One(smallest.summary())));
        }
        if sketches.len() == 2 {
            return Self::of_pair(smallest, largest);
        }

        let (mut sparse, mut others): (Vec<_>, Vec<_>) =
            sketches.iter().partition(|sketch| sketch.representation() == Representation::Sparse);
        if others.is_empty() {
            // The last comparison is left to `Overlap`, which allows for tokens that collide.
            others.extend(sparse.pop());
        }
        Self::of_dense(shared_tokens(&sparse), &others)
    }

    fn of_pair<A, B>(a: &Sketch<A>, b: &Sketch<B>) -> Result<Self, Error>
    where
        A: Allocator + Clone,
        B: Allocator + Clone,
    {
        Ok(Self(Basis::Pair(Overlap::of(a, b)?)))
    }

    /// Compares `others` with each other and with the tokens that the sparse sketches share.
    fn of_dense<A: Allocator + Clone>(
        tokens: Option<Sketch>,
        others: &[&Sketch<A>],
    ) -> Result<Self, Error> {
        let mut shape = others.iter().fold(others[0].shape, |shape, it| shape.meet(it.shape));
        let mut sets = Vec::new();
        if let Some(tokens) = &tokens {
            if tokens.is_empty() || others.len() == 1 {
                return Self::of_pair(tokens, others[0]);
            }
            shape = shape.meet(tokens.shape);
            sets.push((tokens.summary(), tokens.dense_state(shape)));
        }
        sets.extend(others.iter().map(|sketch| (sketch.summary(), sketch.dense_state(shape))));
        sets.sort_by_key(|(summary, _)| summary.cardinality());
        let (summaries, states): (Vec<_>, Vec<_>) = sets.into_iter().unzip();
        let levels = ByLevel::of(shape.precision(), &states, &summaries);
        Ok(Self(Basis::Many { count: levels.estimate(), levels }))
    }

    /// Returns the estimated number of values in all the sets.
    pub fn count(&self) -> u64 {
        match &self.0 {
            Basis::One(summary) => summary.cardinality(),
            Basis::Pair(overlap) => overlap.intersection(),
            Basis::Many { count, .. } => *count,
        }
    }

    /// Returns a confidence interval for [`Self::count`].
    pub fn bounds(&self, confidence: Confidence) -> Bounds {
        match &self.0 {
            Basis::One(summary) => summary.bounds(confidence),
            Basis::Pair(overlap) => overlap.intersection_bounds(confidence),
            Basis::Many { count, levels } => levels.bounds(*count, confidence),
        }
    }
}

/// Returns a sketch of the tokens that all the `sparse` sketches have, or `None` if there are no sketches. The
/// result has the finest shape, so it stays sparse and doesn't lower the precision of a comparison.
fn shared_tokens<A: Allocator + Clone>(sparse: &[&Sketch<A>]) -> Option<Sketch> {
    let (first, rest) = sparse.split_first()?;
    let State::Tokens(tokens) = &first.state else { unreachable!("the sketch is sparse") };
    let mut shared = Sketch::with_shape(Shape::finest(first.shape.scheme()));
    for hash in tokens.iter().map(|token| first.shape.hash_of(token)) {
        if rest.iter().all(|sketch| sketch.may_contain(hash)) {
            shared.add_hash(hash);
        }
    }
    Some(shared)
}
