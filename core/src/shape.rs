//! The parameters of a sketch.

use std::f64::consts::{LN_2, PI};
use std::fmt;
use std::str::FromStr;

use crate::Error;
use crate::state::Token;

/// M times the relative variance of a large `hyperbit` sketch's count: ln 2 / ζ(2).
const VARIANCE: f64 = LN_2 * 6.0 / (PI * PI);

/// The base-2 logarithm of the number of substreams, from 4 to 18.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Precision(u8);

impl Precision {
    /// 16 substreams.
    pub const MIN: Self = Self(4);
    /// 262,144 substreams.
    pub const MAX: Self = Self(18);
    /// About 1 % standard error in 2.5 kB, for a `hyperbit` sketch.
    pub const DEFAULT: Self = Self(12);

    /// Checks that `p` is from 4 to 18.
    pub const fn new(p: i64) -> Result<Self, Error> {
        if Self::MIN.0 as i64 <= p && p <= Self::MAX.0 as i64 {
            Ok(Self(p as u8))
        } else {
            Err(Error::Precision(p))
        }
    }

    /// Returns the precision `p`, for use in constants. A `p` that is not from 4 to 18 panics, which in a
    /// constant is an error at compile time.
    pub const fn constant(p: u8) -> Self {
        assert!(Self::MIN.0 <= p && p <= Self::MAX.0, "precision must be between 4 and 18");
        Self(p)
    }

    /// Returns the lowest precision whose [standard error](Self::standard_error) is at most `max_error`, which
    /// is a share of the count: 0.01 for 1 %.
    #[inline]
    pub fn for_error(max_error: f64) -> Result<Self, Error> {
        // An aggregate calls this for every row, so it uses an integer logarithm and no square root.
        let substreams = (VARIANCE / (max_error * max_error)) as u32;
        let p = (u32::BITS - substreams.leading_zeros()).max(Self::MIN.0.into());
        match Self::new(p.into()) {
            Ok(precision) if max_error > 0.0 && max_error < 1.0 => Ok(precision),
            _ => Err(Error::MaxError(max_error)),
        }
    }

    /// Returns the standard error of a large `hyperbit` sketch's count, as a share of the count: 0.649/√M.
    pub fn standard_error(self) -> f64 {
        // Rounded up, so that `for_error` gives this precision back.
        (VARIANCE / self.substreams() as f64).sqrt() * (1.0 + 1e-12)
    }

    /// Returns the precision as a number.
    pub const fn get(self) -> u8 {
        self.0
    }

    /// Returns M, the number of substreams.
    pub const fn substreams(self) -> usize {
        1 << self.0
    }

    /// Returns the number of levels that a hash can have. They run from 0 to 64 − p.
    pub(crate) const fn levels(self) -> usize {
        65 - self.0 as usize
    }

    /// Returns the substream and the level of a hash.
    #[inline]
    pub(crate) fn split(self, hash: u64) -> (usize, usize) {
        let rest = hash >> self.0 | 1 << (64 - self.0);
        (hash as usize & (self.substreams() - 1), rest.trailing_zeros() as usize)
    }

    /// Returns the smallest hash with this substream and level. At any lower precision, all such hashes still
    /// share one substream and level, so this hash can stand for them.
    pub(crate) fn join(self, substream: usize, level: usize) -> u64 {
        substream as u64 | 1u64.unbounded_shl(u32::from(self.0) + level as u32)
    }

    /// Returns the probability that a hash has this level. The last level takes the whole tail.
    pub(crate) fn level_probability(self, level: usize) -> f64 {
        1.0 / (1u64 << (level + 1).min(self.levels() - 1)) as f64
    }

    /// Returns the next lower precision.
    pub(crate) fn halved(self) -> Self {
        debug_assert!(self > Self::MIN);
        Self(self.0 - 1)
    }
}

impl fmt::Display for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a sketch keeps of a large set. A sketch can be converted to any algorithm that sorts after its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// Every level seen in every substream.
    Hyperbit,
    /// The highest level seen in every substream: HyperLogLog.
    Hll,
}

impl FromStr for Algorithm {
    type Err = Error;

    /// Parses `hyperbit` or `hll`, ignoring letter case.
    fn from_str(name: &str) -> Result<Self, Error> {
        match name.to_ascii_lowercase().as_str() {
            "hyperbit" => Ok(Self::Hyperbit),
            "hll" => Ok(Self::Hll),
            _ => Err(Error::UnknownAlgorithm(name.to_owned())),
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Hyperbit => "hyperbit",
            Self::Hll => "hll",
        })
    }
}

/// How values become hashes. Sketches of different schemes can't be combined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum HashScheme {
    /// XXH3-64 over a canonical encoding.
    Xxh3,
    /// MurmurHash3 as postgresql-hll applies it. Only `hll` sketches have it.
    Murmur3,
    /// MurmurHash3 as Apache DataSketches' HLL applies it. Only `hll` sketches have it. In this scheme a hash
    /// is a DataSketches *coupon*, whose level is the same at every precision; see
    /// [`crate::hash::datasketches`].
    DataSketches,
}

impl fmt::Display for HashScheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Xxh3 => "xxh3",
            Self::Murmur3 => "murmur3",
            Self::DataSketches => "datasketches",
        })
    }
}

/// Whether a sketch is sparse or dense at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Representation {
    /// Tokens, which count a small set exactly.
    Sparse,
    /// Arrays or registers.
    Dense,
}

impl fmt::Display for Representation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Sparse => "sparse",
            Self::Dense => "dense",
        })
    }
}

/// A sketch's algorithm, precision and hash scheme: all that decides its bytes, apart from its set of values.
///
/// One shape is *finer* than another if it keeps more: it has a higher precision, or is `hyperbit` rather than
/// `hll`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Shape {
    algorithm: Algorithm,
    precision: Precision,
    scheme: HashScheme,
}

impl Shape {
    /// Returns a shape with the native hash scheme.
    pub const fn new(algorithm: Algorithm, precision: Precision) -> Self {
        Self { algorithm, precision, scheme: HashScheme::Xxh3 }
    }

    /// Returns the shape of a sketch that merges with postgresql-hll's.
    pub const fn pghll(precision: Precision) -> Self {
        Self { algorithm: Algorithm::Hll, precision, scheme: HashScheme::Murmur3 }
    }

    /// Returns the shape of a sketch that merges with Apache DataSketches' HLL.
    pub const fn datasketches(precision: Precision) -> Self {
        Self { algorithm: Algorithm::Hll, precision, scheme: HashScheme::DataSketches }
    }

    /// Returns the shape that can be converted to every other shape of this hash scheme.
    pub(crate) const fn finest(scheme: HashScheme) -> Self {
        match scheme {
            HashScheme::Xxh3 => Self::new(Algorithm::Hyperbit, Precision::MAX),
            HashScheme::Murmur3 => Self::pghll(Precision::MAX),
            HashScheme::DataSketches => Self::datasketches(Precision::MAX),
        }
    }

    /// Returns the algorithm.
    pub const fn algorithm(self) -> Algorithm {
        self.algorithm
    }

    /// Returns the precision.
    pub const fn precision(self) -> Precision {
        self.precision
    }

    /// Returns the hash scheme.
    pub const fn scheme(self) -> HashScheme {
        self.scheme
    }

    /// Returns this shape at another precision.
    pub const fn with_precision(self, precision: Precision) -> Self {
        Self { precision, ..self }
    }

    /// Returns the finest shape that is no finer than either. The rule is commutative and associative, so a
    /// union's shape doesn't depend on its order.
    pub(crate) fn meet(self, other: Self) -> Self {
        Self {
            algorithm: self.algorithm.max(other.algorithm),
            precision: self.precision.min(other.precision),
            scheme: self.scheme.max(other.scheme),
        }
    }

    /// Returns [`Self::meet`] of the shapes of two sketches that hold values, or an error if their hash schemes
    /// differ.
    pub(crate) fn common(self, other: Self) -> Result<Self, Error> {
        if self.scheme != other.scheme {
            return Err(Error::MixedSchemes(self.scheme, other.scheme));
        }
        Ok(self.meet(other))
    }

    /// Returns the most tokens that a sparse sketch holds.
    #[inline]
    pub(crate) fn token_limit(self) -> usize {
        let substreams = self.precision.substreams();
        match self.scheme {
            HashScheme::Xxh3 => substreams / 4,
            // This is where postgresql-hll gives up its explicit list by default, so an imported sketch has the
            // same representation as one built here.
            HashScheme::Murmur3 => substreams * 5 / 64,
            // For the same reason, these are where DataSketches gives up its list, and its set.
            HashScheme::DataSketches if self.precision.get() < 8 => 7,
            HashScheme::DataSketches => substreams * 3 / 32,
        }
    }

    /// Returns the highest value that a register can have.
    #[inline(always)]
    pub(crate) fn register_limit(self) -> u8 {
        let levels = self.precision.levels() as u8;
        match self.scheme {
            HashScheme::Xxh3 => levels,
            // postgresql-hll's registers ignore the last level. That matters because the empty
            // string hashes to 0.
            HashScheme::Murmur3 => levels - 1,
            HashScheme::DataSketches => 63,
        }
    }

    /// Returns the highest level that a token can have.
    pub(crate) fn token_level_limit(self) -> u32 {
        if self.has_coupons() { 62 } else { Token::MAX_LEVEL }
    }

    /// Whether this shape's hashes are DataSketches' coupons.
    #[inline(always)]
    pub(crate) fn has_coupons(self) -> bool {
        self.scheme == HashScheme::DataSketches
    }

    /// Caps a register's value at the estimators' last level, which stands for all higher ones. Only the
    /// registers of DataSketches go beyond it.
    pub(crate) fn for_estimators(self, register: u8) -> u8 {
        register.min(self.precision.levels() as u8)
    }

    /// Returns a hash's token, or `None` for the coupon of a value that DataSketches skips.
    #[inline(always)]
    pub(crate) fn token(self, hash: u64) -> Option<Token> {
        if self.has_coupons() { Token::of_coupon(hash as u32) } else { Some(Token::of(hash)) }
    }

    /// Returns a hash that has this token.
    #[inline(always)]
    pub(crate) fn hash_of(self, token: Token) -> u64 {
        if self.has_coupons() { token.coupon().into() } else { token.hash() }
    }

    /// Returns a hash's substream, and the value to which the hash raises that substream's register. The value
    /// is 0 if the scheme ignores the hash.
    #[inline(always)]
    pub(crate) fn place(self, hash: u64) -> (usize, u8) {
        let (substream, level) = self.precision.split(hash);
        let value = match self.scheme {
            HashScheme::Xxh3 => level + 1,
            HashScheme::Murmur3 if level < self.register_limit().into() => level + 1,
            HashScheme::Murmur3 => 0,
            HashScheme::DataSketches => (hash as u32 >> Token::LOW_BITS) as usize,
        };
        (substream, value as u8)
    }
}

impl Default for Shape {
    fn default() -> Self {
        Self::new(Algorithm::Hyperbit, Precision::DEFAULT)
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sketch({}, {})", self.algorithm, self.precision)
    }
}
