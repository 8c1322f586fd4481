//! The aggregates that a roll-up can have, and the states that a part keeps for each.

use std::ffi::CStr;

use hyperbit_core::{Precision, Shape};
use pg::Oid;
use pg::builtin::{F_COUNT_, F_COUNT_ANY, F_FLOAT8_FLOAT4, FLOAT4OID};
use pg::catalog::{Function, is_built_in};
use pg::nodes::{Aggref, Expr};

use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};
use crate::extension::aggregates::{OwnAggregate, built_in_name, constant_precision};
use crate::hashing;
use crate::sketch::HYPERBIT;

/// Which aggregate an output calls, and so how its result is computed from its states.
#[derive(Clone, Copy, PartialEq)]
pub enum AggregateKind {
    Count,
    /// `sum` and `avg` have two states: a sum, and a count of its values. The count tells when updates have taken
    /// the last value away.
    Sum,
    Average,
    Min,
    Max,
    /// A sketch, which has this shape if it has no rows. A union of sketches has no shape of its own.
    Sketch(Option<Shape>),
    /// `approx_count_distinct`.
    Estimate,
}

/// A column of the parts that holds an aggregate's state.
#[derive(Clone, Copy)]
pub struct StateColumn<'m> {
    /// The aggregate that computes the state from rows.
    pub aggregate: Aggref<'m>,
    pub rule: MergeRule,
    /// The shape of the sketch, if the aggregate adds values to one.
    pub shape: Option<Shape>,
}

/// How the states of two parts are merged.
#[derive(Clone, Copy, PartialEq)]
pub enum MergeRule {
    /// Counts and sums are added. Only from these can a row be taken away again.
    Add,
    /// The lesser or the greater is kept, by the aggregate's transition function.
    KeepExtreme,
    /// Sketches are united.
    Unite,
}

fn refusal(message: String) -> SqlError {
    SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message)
}

impl AggregateKind {
    /// Classifies an aggregate, or refuses it if a roll-up can't have it.
    pub fn of(aggregate: Aggref) -> Result<Self> {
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
        let kind = match (built_in_name(aggregate).as_deref(), OwnAggregate::of(&function)) {
            (Some(b"count"), _) => Ok(Self::Count),
            (Some(b"sum"), _) => Ok(Self::Sum),
            (Some(b"avg"), _) => Ok(Self::Average),
            (Some(b"min"), _) => Ok(Self::Min),
            (Some(b"max"), _) => Ok(Self::Max),
            (_, Some(OwnAggregate::Estimate)) => precision().map(|_| Self::Estimate),
            (_, Some(OwnAggregate::Sketch(shape))) => sketch(shape),
            (_, Some(OwnAggregate::Union)) => Ok(Self::Sketch(None)),
            _ => Err(refusal(format!("a roll-up cannot have the aggregate {name}")).hint(
                "It can have count, sum, avg, min, max, and hyperbit's aggregates that merge.",
            )),
        }?;
        let (word, hint) = match kind {
            Self::Count if aggregate.is_distinct() => (
                "DISTINCT",
                "For count(DISTINCT x), use hyperbit_agg(x) or approx_count_distinct(x).",
            ),
            Self::Sum | Self::Average if aggregate.is_distinct() => {
                ("DISTINCT", "Group by the value too, and aggregate it when you read the roll-up.")
            }
            _ if aggregate.is_distinct() => ("DISTINCT", "Leave it out. The result is the same."),
            _ if aggregate.is_ordered() => {
                ("ORDER BY", "Leave it out. Parts are merged in any order.")
            }
            _ => return Ok(kind),
        };
        Err(refusal(format!("a roll-up cannot have {word} in the aggregate {name}")).hint(hint))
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

    /// Returns the shape of the sketch that the aggregate adds values to, if it does. The call must be simplified.
    pub fn shape(self, aggregate: Aggref<'_>) -> Option<Shape> {
        match self {
            Self::Sketch(shape) => shape,
            Self::Estimate => Some(HYPERBIT.with_precision(constant_precision(aggregate)?)),
            _ => None,
        }
    }

    /// Returns the count that caps an approximate `count(DISTINCT)` of the same values, if this aggregate's sketch
    /// could answer one and the count is not simply that of the rows.
    pub(super) fn count_of_values(self, aggregate: Aggref<'_>) -> Option<Aggref<'_>> {
        let is_default = |it: Shape| it.with_precision(Precision::DEFAULT) == HYPERBIT;
        if !matches!(self, Self::Estimate)
            && !matches!(self, Self::Sketch(Some(it)) if is_default(it))
        {
            return None;
        }
        let column = Some(aggregate.arguments()[0]).filter(|it| it.var().is_some());
        let function = Function::get(if column.is_some() { F_COUNT_ANY } else { F_COUNT_ }.into())?;
        let count = aggregate.over_same_rows(&function, column.as_slice(), Oid::INVALID);
        Aggref::of(count).filter(|it| column.is_some() || it.filter().is_some())
    }

    pub fn states<'m>(self, aggregate: Aggref<'m>) -> Vec<StateColumn<'m>> {
        let rule = match self {
            Self::Sum | Self::Average => {
                return sum_and_count(aggregate, matches!(self, Self::Average));
            }
            Self::Count => MergeRule::Add,
            Self::Min | Self::Max => MergeRule::KeepExtreme,
            Self::Sketch(_) | Self::Estimate => MergeRule::Unite,
        };
        let simplified = || Aggref::of(aggregate.expr().simplified());
        let shape =
            (rule == MergeRule::Unite).then(simplified).flatten().and_then(|it| self.shape(it));
        vec![StateColumn { aggregate, rule, shape }]
    }
}

fn sum_and_count(aggregate: Aggref<'_>, is_average: bool) -> Vec<StateColumn<'_>> {
    let function = |oid: u32| Function::get(oid.into()).expect("it is built in");
    let mut value = aggregate.arguments()[0];
    if is_average && value.of_type().oid() == FLOAT4OID {
        value = Expr::call(&function(F_FLOAT8_FLOAT4), &[value], Oid::INVALID);
    }
    let count = aggregate.over_same_rows(&function(F_COUNT_ANY), &[value], Oid::INVALID);
    let aggregates = [
        built_in_aggregate(c"sum", aggregate, value),
        Aggref::of(count).expect("it is an aggregate"),
    ];
    aggregates.map(|aggregate| StateColumn { aggregate, rule: MergeRule::Add, shape: None }).into()
}

/// Makes a call of the built-in aggregate that takes exactly the type of `value`, over the same rows as `like`.
pub fn built_in_aggregate<'m>(name: &CStr, like: Aggref<'m>, value: Expr<'m>) -> Aggref<'m> {
    let takes_value = |it: &Function| is_built_in(it.oid) && it.takes(&[value.of_type().oid()]);
    let function =
        Function::named(name).into_iter().find(takes_value).expect("the type has this aggregate");
    Aggref::of(like.over_same_rows(&function, &[value], Oid::INVALID)).expect("it is an aggregate")
}
