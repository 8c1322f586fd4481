//! The estimators of the literature, each a pure function of a sketch that we already have.
//!
//! They are here to be compared: [`Sketch::cardinality`] is at least as accurate as any of them.

mod bitmaps;
mod calibration;
mod registers;

use std::fmt;
use std::str::FromStr;

use allocator_api2::alloc::Allocator;

use crate::state::{State, histogram};
use crate::{Algorithm, Error, Sketch};

/// A classic estimator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// Probabilistic counting with one bitmap (Flajolet and Martin, 1985).
    Fm,
    /// Probabilistic counting with stochastic averaging (Flajolet and Martin, 1985).
    Pcsa,
    /// HyperBitT (Janson, Lumbroso and Sedgewick, 2024).
    HyperBitT,
    /// Linear counting (Whang, Vander-Zanden and Taylor, 1990).
    Linear,
    /// LogLog (Durand and Flajolet, 2003).
    LogLog,
    /// SuperLogLog (Durand and Flajolet, 2003).
    SuperLogLog,
    /// HyperLogLog (Flajolet, Fusy, Gandouet and Meunier, 2007).
    HyperLogLog,
    /// HyperLogLog++ (Heule, Nunkesser and Hall, 2013).
    HllPlusPlus,
}

impl Method {
    /// Returns the methods that can be applied to a sketch of this algorithm.
    pub fn served_by(algorithm: Algorithm) -> &'static [Self] {
        const ALL: &[Method] = &[
            Method::Fm,
            Method::Pcsa,
            Method::HyperBitT,
            Method::Linear,
            Method::LogLog,
            Method::SuperLogLog,
            Method::HyperLogLog,
            Method::HllPlusPlus,
        ];
        match algorithm {
            Algorithm::Hyperbit => ALL,
            Algorithm::Hll => &ALL[2..],
        }
    }

    /// Returns the method's name in SQL.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fm => "fm",
            Self::Pcsa => "pcsa",
            Self::HyperBitT => "hyperbit_t",
            Self::Linear => "linear",
            Self::LogLog => "loglog",
            Self::SuperLogLog => "superloglog",
            Self::HyperLogLog => "hyperloglog",
            Self::HllPlusPlus => "hll++",
        }
    }

    /// Estimates a sketch's distinct values by this method. Returns 0 for an empty sketch, and `None` for
    /// linear counting once no substream is empty.
    pub fn estimate<A: Allocator + Clone>(self, sketch: &Sketch<A>) -> Result<Option<f64>, Error> {
        let (algorithm, precision) = (sketch.shape.algorithm(), sketch.shape.precision());
        if !Self::served_by(algorithm).contains(&self) {
            return Err(Error::UnsuitableMethod(self, algorithm));
        }
        if sketch.is_empty() {
            return Ok(Some(0.0));
        }
        let arrays = || match sketch.dense_state(sketch.shape) {
            State::Arrays(arrays) => arrays,
            _ => unreachable!("a dense hyperbit sketch has arrays"),
        };
        let registers =
            || registers::Histogram { precision, counts: histogram(sketch.registers().values()) };
        Ok(match self {
            Self::Fm => Some(bitmaps::fm(&arrays())),
            Self::Pcsa => Some(bitmaps::pcsa(&arrays())),
            Self::HyperBitT => Some(registers().hyperbit_t()),
            Self::Linear => registers().linear(),
            Self::LogLog => Some(registers().loglog()),
            Self::SuperLogLog => Some(registers().superloglog()),
            Self::HyperLogLog => Some(registers().hyperloglog()),
            Self::HllPlusPlus => Some(registers().hll_plus_plus()),
        })
    }
}

impl FromStr for Method {
    type Err = Error;

    /// Parses a method's name in SQL, ignoring letter case.
    fn from_str(name: &str) -> Result<Self, Error> {
        let mut methods = Self::served_by(Algorithm::Hyperbit).iter().copied();
        methods
            .find(|method| method.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| Error::UnknownMethod(name.to_owned()))
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
