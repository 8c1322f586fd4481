//! The aggregates that a roll-up can have, and the states that a part keeps for each.

use hyperbit_core::{Precision, Shape};
use pg::builtin::{F_COUNT_ANY, F_FLOAT8_FLOAT4, FLOAT4OID};
use pg::catalog::{Function, is_built_in};
use pg::nodes::{Aggref, Expr};
use pg::{Oid, Type};

use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};
use crate::extension::aggregates::{OwnAggregate, built_in_name, constant_precision};
use crate::hashing;
use crate::sketch::HYPERBIT;

/// How an aggregate's result comes of its states.
#[derive(Clone, Copy)]
pub enum Recipe {
    Count,
    /// These have a sum, and then a count of its values, which tells when an update has taken the last away.
    Sum,
    Average,
    Least,
    Greatest,
    /// A sketch, or its estimate. It has this shape when it has no rows, unless it is a union.
    Sketch(Option<Shape>),
    Estimate,
}

/// One column of a part.
#[derive(Clone, Copy)]
pub struct State<'m> {
    /// What computes it from rows.
    pub aggregate: Aggref<'m>,
    pub kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// A count or a sum, from which rows can be taken away again.
    Total,
    Extreme,
    Sketch,
}

fn refusal(message: String) -> SqlError {
    SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message)
}

impl Recipe {
    pub fn of(aggregate: Aggref) -> Result<Self> {
        if aggregate.is_distinct() || aggregate.is_ordered() {
            return Err(refusal(
                "a roll-up cannot have DISTINCT or ORDER BY in an aggregate".into(),
            )
            .hint("For count(DISTINCT x), use hyperbit_agg(x) or approx_count_distinct(x)."));
        }
        let function = Function::get(aggregate.function()).expect("the query calls it");
        let name = pg::backend::text::display(function.name.as_bytes());
        let precision = || -> Result<Precision> {
            let simplified =
                Aggref::of(aggregate.expr().simplified()).expect("it stays an aggregate");
            constant_precision(simplified).ok_or_else(|| {
                refusal(format!("the precision of {name} must be a valid constant in a roll-up"))
                    .hint("Give a whole number from 4 to 18.")
            })
        };
        let sketch = |default: Shape| -> Result<Self> {
            let has_precision = aggregate.arguments().len() > 1;
            Ok(Self::Sketch(Some(if has_precision {
                default.with_precision(precision()?)
            } else {
                default
            })))
        };
        match (built_in_name(aggregate).as_deref(), OwnAggregate::of(&function)) {
            (Some(b"count"), _) => Ok(Self::Count),
            (Some(b"sum"), _) => Ok(Self::Sum),
            (Some(b"avg"), _) => Ok(Self::Average),
            (Some(b"min"), _) => Ok(Self::Least),
            (Some(b"max"), _) => Ok(Self::Greatest),
            (_, Some(OwnAggregate::Estimate)) => precision().map(|_| Self::Estimate),
            (_, Some(OwnAggregate::Sketch(shape))) => sketch(shape),
            (_, Some(OwnAggregate::Union)) => Ok(Self::Sketch(None)),
            _ => Err(refusal(format!("a roll-up cannot have the aggregate {name}")).hint(
                "It can have count, sum, avg, min, max, and hyperbit's aggregates that merge.",
            )),
        }
    }

    /// Refuses an aggregate that would fail on every row, even while the table has none.
    pub fn check_argument(self, aggregate: Aggref) -> Result<()> {
        let shape = match self {
            Self::Sketch(Some(shape)) => shape,
            Self::Estimate => HYPERBIT,
            _ => return Ok(()),
        };
        hashing::check_argument(aggregate.arguments()[0], shape.scheme())
    }

    pub fn states<'m>(self, aggregate: Aggref<'m>) -> Vec<State<'m>> {
        let kind = match self {
            Self::Sum | Self::Average => {
                return sum_and_count(aggregate, matches!(self, Self::Average));
            }
            Self::Count => Kind::Total,
            Self::Least | Self::Greatest => Kind::Extreme,
            Self::Sketch(_) | Self::Estimate => Kind::Sketch,
        };
        vec![State { aggregate, kind }]
    }
}

fn sum_and_count(aggregate: Aggref<'_>, is_average: bool) -> Vec<State<'_>> {
    let function = |oid: u32| Function::get(oid.into()).expect("it is built in");
    let mut value = aggregate.arguments()[0];
    if is_average && value.of_type().oid() == FLOAT4OID {
        value = Expr::call(&function(F_FLOAT8_FLOAT4), &[value], Oid::INVALID);
    }
    [built_in(c"sum", &[value.of_type()]), function(F_COUNT_ANY)]
        .map(|function| Aggref::of(aggregate.over_same_rows(&function, &[value], Oid::INVALID)))
        .map(|aggregate| State { aggregate: aggregate.expect("it is one"), kind: Kind::Total })
        .into()
}

fn built_in(name: &std::ffi::CStr, arguments: &[Type]) -> Function {
    let arguments: Vec<_> = arguments.iter().map(|it| it.oid()).collect();
    let mut named = Function::named(name).into_iter();
    named.find(|it| is_built_in(it.oid) && it.takes(&arguments)).expect("each avg has its sum")
}
