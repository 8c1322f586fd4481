//! What is compared at two values of a column, to prove that an expression is constant between them.

use pg::backend::timezone;
use pg::builtin::{TIMESTAMPOID, TIMESTAMPTZOID};
use pg::executor::{BatchExpr, ExprSetup};
use pg::heap::ColumnVector;
use pg::nodes::Expr;
use pg::{MemoryContext, Type};

use super::calendar::{DAY, is_infinite, is_ordinary};

/// The size in bytes of the largest value that a witness keeps for comparison.
const LARGEST_VALUE: usize = 64;

/// A quantity that is compared at two values of a bucket's column. `E` is an expression of that column: an
/// `Expr` during analysis, and a `BatchExpr` once it is ready to be evaluated.
///
/// A time zone is *steady* if its clocks never change twice within two days. If a steady zone has the same
/// offset at two times of one day, it has that offset between them. In any other zone, a witness proves
/// nothing.
#[derive(Clone, Copy, PartialEq)]
pub enum Witness<E> {
    /// The value of an expression.
    Value(E),
    /// A zone's UTC offset at a timestamp, and which period the local time falls in. `period` is the length of
    /// a period in microseconds, and is a day at most.
    Clock { time: E, zone: Zone<E>, period: i64 },
    /// The difference between two timestamps, and the day in which the first falls.
    Shift { from: E, to: E },
    /// Compares nothing, but requires a zone to be steady. It is for a step that converts from the zone's local
    /// time.
    Steady(Zone<E>),
}

/// The time zone in which a witness reads a timestamp.
#[derive(Clone, Copy, PartialEq)]
pub enum Zone<E> {
    /// The timestamp is local already.
    None,
    Session,
    Named(E),
}

impl<'m> Witness<Expr<'m>> {
    pub fn prepare(self, setup: &ExprSetup<'m>) -> Witness<BatchExpr<'m>> {
        let prepare = |expr: Expr<'m>| setup.expression(expr, !expr.has_column());
        let prepare_zone = |zone| match zone {
            Zone::None => Zone::None,
            Zone::Session => Zone::Session,
            Zone::Named(name) => Zone::Named(prepare(name)),
        };
        match self {
            Self::Value(value) => Witness::Value(prepare(value)),
            Self::Shift { from, to } => Witness::Shift { from: prepare(from), to: prepare(to) },
            Self::Clock { time, zone, period } => {
                Witness::Clock { time: prepare(time), zone: prepare_zone(zone), period }
            }
            Self::Steady(zone) => Witness::Steady(prepare_zone(zone)),
        }
    }
}

impl Zone<BatchExpr<'_>> {
    /// Returns the zone's local time at an instant, or `None` if the zone's name is NULL or the zone is not steady.
    fn local_time(
        &mut self,
        instant: i64,
        at: ColumnVector<'_>,
        memory: MemoryContext<'_>,
    ) -> Option<i64> {
        let name = match self {
            Self::None => return Some(instant),
            Self::Session => None,
            Self::Named(name) => Some(name.evaluate_for(at, memory)?.bytes()),
        };
        let local = timezone::local_time(instant, name);
        timezone::is_steady(name).then_some(local)
    }
}

/// Returns the values of some witnesses at one value of their column, as bytes, or `None` if they prove nothing there.
///
/// They never do at an infinite or extreme value. Both infinities can give NaN, although the values between them give
/// numbers. And near the ends of the calendar a witness may fail, where a CASE keeps the query from evaluating it.
pub fn evaluate_all(
    witnesses: &mut [Witness<BatchExpr<'_>>],
    value: i64,
    of_type: Type,
    memory: MemoryContext<'_>,
) -> Option<Vec<u8>> {
    let is_timestamp = [TIMESTAMPOID, TIMESTAMPTZOID].contains(&of_type.oid());
    if is_infinite(value, of_type) || is_timestamp && !is_ordinary(value) {
        return None;
    }
    let (values, mut seen) = ([value], Vec::with_capacity(16 * witnesses.len()));
    let column = ColumnVector::of_integers(&values, &[false], of_type, memory);
    witnesses.iter_mut().try_for_each(|it| it.evaluate(column, memory, &mut seen))?;
    Some(seen)
}

impl Witness<BatchExpr<'_>> {
    /// Evaluates the witness for the one value of the column in `at`, and appends the result to `seen` as
    /// bytes. Returns `None` if the witness can prove nothing at that value.
    fn evaluate(
        &mut self,
        at: ColumnVector<'_>,
        memory: MemoryContext<'_>,
        seen: &mut Vec<u8>,
    ) -> Option<()> {
        let timestamp = |it: &mut BatchExpr| {
            Some(it.evaluate_for(at, memory)?.integer()).filter(|&it| is_ordinary(it))
        };
        let words = match self {
            Self::Value(expression) => match expression.evaluate_for(at, memory)? {
                value if value.of_type().is_by_value() => [value.integer(), 0],
                value if value.size() > LARGEST_VALUE => return None,
                value => {
                    seen.extend(value.bytes());
                    [value.size() as i64, 0]
                }
            },
            Self::Clock { time, zone, period } => {
                let time = timestamp(time)?;
                let local = zone.local_time(time, at, memory)?;
                [local - time, local.div_euclid(*period)]
            }
            Self::Steady(zone) => return zone.local_time(0, at, memory).map(drop),
            Self::Shift { from, to } => {
                let from = timestamp(from)?;
                [timestamp(to)? - from, from.div_euclid(DAY)]
            }
        };
        seen.extend(words.map(i64::to_le_bytes).as_flattened());
        Some(())
    }

    pub fn forget(&mut self) {
        if let Self::Clock { zone: Zone::Named(name), .. } | Self::Steady(Zone::Named(name)) = self
        {
            name.reset_cached_value();
        }
    }
}
