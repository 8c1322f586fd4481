//! What is compared at two values of a column, to prove that an expression is constant between them.

use pg::Memory;
use pg::executor::{Expression, Setup};
use pg::fmgr::local_time;
use pg::heap::Column;
use pg::nodes::Expr;

use super::calendar::{DAY, is_ordinary};

/// `E` is an expression of the column, as it is written or ready to be evaluated.
///
/// A zone is taken to be steady if it has one offset at two times of one day. None in the tz database
/// changes its clocks and changes them back so soon.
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
}

#[derive(Clone, Copy, PartialEq)]
pub enum Zone<E> {
    /// The timestamp is local already.
    None,
    Session,
    Named(E),
}

impl<'m> Witness<Expr<'m>> {
    pub fn prepare(self, setup: &Setup<'m>) -> Witness<Expression<'m>> {
        let prepare = |expr: Expr<'m>| setup.expression(expr, !expr.has_column());
        match self {
            Self::Value(value) => Witness::Value(prepare(value)),
            Self::Shift { from, to } => Witness::Shift { from: prepare(from), to: prepare(to) },
            Self::Clock { time, zone, period } => {
                let zone = match zone {
                    Zone::None => Zone::None,
                    Zone::Session => Zone::Session,
                    Zone::Named(name) => Zone::Named(prepare(name)),
                };
                Witness::Clock { time: prepare(time), zone, period }
            }
        }
    }
}

impl Witness<Expression<'_>> {
    /// Appends what it sees where the column has one value. It gives `None` if it can prove nothing there.
    pub fn testify(
        &mut self,
        at: Column<'_>,
        memory: Memory<'_>,
        seen: &mut Vec<u8>,
    ) -> Option<()> {
        let timestamp = |it: &mut Expression| {
            Some(it.evaluate_for(at, memory)?.integer()).filter(|&it| is_ordinary(it))
        };
        let words = match self {
            Self::Value(expression) => match expression.evaluate_for(at, memory)? {
                value if value.of_type().is_by_value() => [value.integer(), 0],
                value => {
                    seen.extend(value.bytes());
                    [value.size() as i64, 0]
                }
            },
            Self::Clock { time, zone, period } => {
                let time = timestamp(time)?;
                let local = match zone {
                    Zone::None => time,
                    Zone::Session => local_time(time, None),
                    Zone::Named(name) => {
                        local_time(time, Some(name.evaluate_for(at, memory)?.bytes()))
                    }
                };
                [local - time, local.div_euclid(*period)]
            }
            Self::Shift { from, to } => {
                let from = timestamp(from)?;
                [timestamp(to)? - from, from.div_euclid(DAY)]
            }
        };
        seen.extend(words.map(i64::to_le_bytes).as_flattened());
        Some(())
    }

    pub fn forget(&mut self) {
        if let Self::Clock { zone: Zone::Named(name), .. } = self {
            name.forget();
        }
    }
}
