//! Recognising expressions such as `date_trunc('day', ts)`, which put timestamps into buckets.

use pg::builtin::*;
use pg::nodes::{Expr, Form, FunctionCall};

use super::exprs::Traits;

const MINUTE: i64 = 60_000_000;
const HOUR: f64 = 60.0 * MINUTE as f64;
const DAY: f64 = 24.0 * HOUR;
/// Every zone's present offset is a multiple of this, so a longer unit begins at such a multiple.
const QUARTER_HOUR: i64 = 15 * MINUTE;

/// An expression that depends only on which minute, hour, day or such a column's timestamp is in.
#[derive(Clone, Copy)]
pub struct TimeUnit<'m> {
    pub column: Expr<'m>,
    pub clock: Clock<'m>,
    /// A span, in microseconds, that is no longer than the unit. Time is cut into *cells* of it.
    pub cell: i64,
    /// About how long the unit is.
    pub microseconds: f64,
    /// How many values it has if they repeat, as the 24 hours do.
    pub cycle: Option<f64>,
}

/// Whose clock says which unit a timestamp is in.
#[derive(Clone, Copy)]
pub enum Clock<'m> {
    /// None, since no time zone is involved.
    Steady,
    /// The zone of this name, or else the session's.
    Zone(Option<&'m [u8]>),
}

impl<'m> TimeUnit<'m> {
    pub fn of(expr: Expr<'m>) -> Option<Self> {
        let Form::Call(FunctionCall { function, arguments, .. }) = expr.form() else { return None };
        let session = Clock::Zone(None);
        let (input, clock, (microseconds, cycle)) = match (function.to_u32(), &arguments[..]) {
            (F_DATE_TIMESTAMP, &[input]) => (input, Clock::Steady, (DAY, None)),
            (F_DATE_TIMESTAMPTZ, &[input]) => (input, session, (DAY, None)),
            (F_DATE_TRUNC_TEXT_TIMESTAMP, &[unit, input]) => {
                (input, Clock::Steady, (field(unit)?.0, None))
            }
            (F_DATE_TRUNC_TEXT_TIMESTAMPTZ, &[unit, input]) => {
                (input, session, (field(unit)?.0, None))
            }
            (F_DATE_TRUNC_TEXT_TIMESTAMPTZ_TEXT, &[unit, input, zone]) => {
                (input, Clock::Zone(Some(zone.text()?)), (field(unit)?.0, None))
            }
            (F_DATE_PART_TEXT_TIMESTAMP | F_EXTRACT_TEXT_TIMESTAMP, &[unit, input]) => {
                (input, Clock::Steady, field(unit)?)
            }
            (F_DATE_PART_TEXT_TIMESTAMPTZ | F_EXTRACT_TEXT_TIMESTAMPTZ, &[unit, input]) => {
                (input, session, field(unit)?)
            }
            (
                F_DATE_BIN_INTERVAL_TIMESTAMP_TIMESTAMP
                | F_DATE_BIN_INTERVAL_TIMESTAMPTZ_TIMESTAMPTZ,
                &[stride, input, origin],
            ) if origin.is_constant() => (
                input,
                Clock::Steady,
                (microseconds_in(stride).filter(|&it| it >= MINUTE)? as f64, None),
            ),
            (F_INT4_NUMERIC | F_INT4_FLOAT8, &[input]) => return Self::of(input),
            _ => return None,
        };
        let cell = if microseconds % QUARTER_HOUR as f64 == 0.0 { QUARTER_HOUR } else { MINUTE };
        let of_column = |column, clock| Some(Self { column, clock, cell, microseconds, cycle });
        match input.form() {
            Form::Column(_) => of_column(input, clock),
            Form::Call(call) if call.function.to_u32() == F_TIMEZONE_TEXT_TIMESTAMPTZ => {
                let [zone, column] = call.arguments[..] else { return None };
                let zone = zone.text().filter(|_| matches!(column.form(), Form::Column(_)))?;
                of_column(column, Clock::Zone(Some(zone)))
            }
            // As in `date_trunc('week', ts)::date`, which changes only where the week does.
            _ => Self::of(input).map(|inner| Self {
                microseconds: microseconds.max(inner.microseconds),
                cycle,
                ..inner
            }),
        }
    }
}

/// The length of the unit that a constant names, and how many of them make the next larger.
fn field(name: Expr<'_>) -> Option<(f64, Option<f64>)> {
    Some(match &name.text()?.to_ascii_lowercase()[..] {
        b"minute" | b"minutes" => (MINUTE as f64, Some(60.0)),
        b"hour" | b"hours" => (HOUR, Some(24.0)),
        b"day" | b"days" => (DAY, Some(31.0)),
        b"dow" | b"isodow" => (DAY, Some(7.0)),
        b"doy" => (DAY, Some(366.0)),
        b"week" | b"weeks" => (7.0 * DAY, Some(53.0)),
        b"month" | b"months" => (30.0 * DAY, Some(12.0)),
        b"quarter" => (91.0 * DAY, Some(4.0)),
        b"year" | b"years" | b"isoyear" => (365.0 * DAY, None),
        _ => return None,
    })
}

/// The length of an interval constant that has no months.
fn microseconds_in(interval: Expr<'_>) -> Option<i64> {
    let Interval { time, day, month } = interval.constant_of(&[INTERVALOID])?.get();
    i64::from(day).checked_mul(DAY as i64)?.checked_add(time).filter(|_| month == 0)
}
