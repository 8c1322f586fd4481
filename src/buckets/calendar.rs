//! The lengths, in microseconds, of the units and intervals of time that a query names.

use pg::Type;
use pg::backend::timezone;
use pg::builtin::{DATEOID, INTERVALOID, Interval};
use pg::nodes::Expr;

use crate::exprs::ExprProperties;

pub const SECOND: i64 = 1_000_000;
const MINUTE: i64 = 60 * SECOND;
const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;
const MONTH: i64 = 30 * DAY;
const YEAR: i64 = 365 * DAY;

/// A field of a timestamp, such as its hour. Lengths above a day are only for estimates.
#[derive(Clone, Copy)]
pub struct Unit {
    pub length: i64,
    /// The microseconds after which the field's values repeat, or `i64::MAX` if they never do.
    pub cycle: i64,
    /// Whether `date_trunc` accepts this unit. `extract` accepts them all.
    pub can_truncate: bool,
}

impl Unit {
    pub fn named(name: Expr<'_>) -> Option<Self> {
        let name = &name.text()?.to_ascii_lowercase()[..];
        let (length, cycle) = match name {
            b"second" | b"seconds" => (SECOND, MINUTE),
            b"minute" | b"minutes" => (MINUTE, HOUR),
            b"hour" | b"hours" => (HOUR, DAY),
            b"day" | b"days" => (DAY, 31 * DAY),
            b"dow" | b"isodow" => (DAY, 7 * DAY),
            b"doy" => (DAY, YEAR),
            b"week" | b"weeks" => (7 * DAY, YEAR),
            b"month" | b"months" => (MONTH, YEAR),
            b"quarter" => (3 * MONTH, YEAR),
            b"year" | b"years" | b"isoyear" => (YEAR, i64::MAX),
            b"decade" | b"century" | b"millennium" => (10 * YEAR, i64::MAX),
            _ => return None,
        };
        let can_truncate = !matches!(name, b"dow" | b"isodow" | b"doy" | b"isoyear");
        Some(Self { length, cycle, can_truncate })
    }
}

/// Returns the length in microseconds of the shortest unit that a constant `to_char` format can show. Returns
/// `None` if the format shows seconds, fractions of a second or the name of a zone. Quoted text may be mistaken
/// for a pattern, which is safe because it can only shorten the unit.
pub fn shortest_in_format(format: Expr<'_>) -> Option<i64> {
    let format = String::from_utf8_lossy(format.text()?).to_ascii_uppercase();
    let has = |patterns: &[&str]| patterns.iter().any(|pattern| format.contains(pattern));
    if has(&["SS", "MS", "US", "FF", "TZ"]) {
        None
    } else if has(&["MI"]) {
        Some(MINUTE)
    } else if has(&["HH", "AM", "PM", "A.M", "P.M"]) {
        Some(HOUR)
    } else {
        Some(DAY)
    }
}

fn interval(expr: Expr<'_>) -> Option<Interval> {
    Some(expr.constant_of(&[INTERVALOID])?.get())
}

/// Returns the length of an interval constant in microseconds, with 30 days to a month and 24 hours to a day.
pub fn length_of(expr: Expr<'_>) -> Option<f64> {
    let Interval { time, day, month } = interval(expr)?;
    Some(time as f64 + f64::from(day) * DAY as f64 + f64::from(month) * MONTH as f64)
}

/// Whether an expression is an interval constant with no days or months, so that its length never varies.
pub fn is_duration(expr: Expr<'_>) -> bool {
    interval(expr).is_some_and(|it| it.day == 0 && it.month == 0)
}

/// Whether an expression is an interval constant without both days and months. `timestamptz_pl_interval` then
/// converts to local time and back at most once.
pub fn converts_zone_once(expr: Expr<'_>) -> bool {
    interval(expr).is_some_and(|it| it.day == 0 || it.month == 0)
}

/// Whether an expression is an interval constant that is a valid width for a bucket. It must be positive, and
/// can have months only if `may_be_months` is set and it has no days or time.
pub fn is_bucket_width(expr: Expr<'_>, may_be_months: bool) -> bool {
    let is_valid = |it: Interval| it.month == 0 || may_be_months && (it.day, it.time) == (0, 0);
    interval(expr).is_some_and(is_valid) && length_of(expr).is_some_and(|it| it > 0.0)
}

/// Whether an expression is a text constant that is a time zone's full name. An abbreviation won't do, since it
/// means one offset to `AT TIME ZONE`, but can mean a whole zone to `date_trunc`.
pub fn is_full_zone_name(expr: Expr<'_>) -> bool {
    let is_full = |name: &[u8]| name.contains(&b'/') || name.eq_ignore_ascii_case(b"UTC");
    expr.text().is_some_and(|name| is_full(name) && timezone::exists(name))
}

/// Whether a timestamp is within about 3,000 years of 2000, so that no change of zone or modest shift overflows it.
pub fn is_ordinary(timestamp: i64) -> bool {
    timestamp.unsigned_abs() < 3000 * YEAR as u64
}

/// Whether a date or a timestamp is one of the infinities.
pub fn is_infinite(value: i64, of_type: Type) -> bool {
    let highest = if of_type.oid() == DATEOID { i32::MAX.into() } else { i64::MAX };
    [highest, !highest].contains(&value)
}
