//! What is compared at two values of a column, to prove that an expression is constant between them.

use pg::MemoryContext;
use pg::backend::timezone;
use pg::executor::{BatchExpr, ExprSetup};
use pg::heap::ColumnVector;
use pg::nodes::Expr;

use super::calendar::{DAY, is_ordinary};

/// The most bytes of a value that are kept to be compared.
const LARGEST_VALUE: usize = 64;

/// `E` is an expression of the column, as it is written or ready to be evaluated.
///
/// A zone that has one offset at two times of one day has it between them, provided that its clocks
/// never change twice so soon. In a zone whose clocks do, a witness proves nothing.
#[derive(Clone, Copy, PartialEq)]
pub enum Witness<E> {
    Value(E),
    /// The offset of a zone's clocks at a timestamp, and which `period`, of a day at most, they are in.
    Clock {
        time: E,
        zone: Zone<E>,
        period: i64,
    },
    /// How far one timestamp is from another, and the day of the first.
    Shift {
        from: E,
        to: E,
    },
    /// Only that a zone is steady, for a step that turns its local times into instants.
    Steady(Zone<E>),
}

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
    /// What the zone's clocks show at an instant, unless the zone is NULL or not steady.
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

impl Witness<BatchExpr<'_>> {
    /// Appends what it sees where the column has one value. It gives `None` if it can prove nothing there.
    pub fn evaluate(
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
            name.forget();
        }
    }
}
