//! How long the units of time are that a query names, in microseconds.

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
    /// The time after which its values repeat, if they do.
    pub cycle: i64,
    /// Whether `date_trunc` knows it, as well as `extract`.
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

/// The shortest unit that a format of `to_char` can show, unless that is under a minute or is the name
/// of a zone. Quoted text that looks like a pattern only makes it shorter.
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

/// The usual length of an interval constant.
pub fn length_of(expr: Expr<'_>) -> Option<f64> {
    let Interval { time, day, month } = interval(expr)?;
    Some(time as f64 + f64::from(day) * DAY as f64 + f64::from(month) * MONTH as f64)
}

/// Whether an interval is a constant that is as long at any time: one with no days or months.
pub fn is_duration(expr: Expr<'_>) -> bool {
    interval(expr).is_some_and(|it| it.day == 0 && it.month == 0)
}

/// Whether PostgreSQL adds an interval with only one conversion to local time and back.
pub fn is_one_move(expr: Expr<'_>) -> bool {
    interval(expr).is_some_and(|it| it.day == 0 || it.month == 0)
}

/// Whether an interval is a constant that buckets can have for their width.
pub fn is_width(expr: Expr<'_>, may_be_months: bool) -> bool {
    let is_valid = |it: Interval| it.month == 0 || may_be_months && (it.day, it.time) == (0, 0);
    interval(expr).is_some_and(is_valid) && length_of(expr).is_some_and(|it| it > 0.0)
}

/// Whether a constant is a zone's full name. An abbreviation means one offset to `AT TIME ZONE`, but can
/// mean a whole zone to `date_trunc`.
pub fn names_zone(expr: Expr<'_>) -> bool {
    let is_full = |name: &[u8]| name.contains(&b'/') || name.eq_ignore_ascii_case(b"UTC");
    expr.text().is_some_and(|name| is_full(name) && timezone::exists(name))
}

/// Whether a timestamp is within about 3,000 years of 2000, so that no clock or shift takes it out of range.
pub fn is_ordinary(timestamp: i64) -> bool {
    timestamp.unsigned_abs() < 3000 * YEAR as u64
}

/// Whether a date or a timestamp is one of the infinities.
pub fn is_infinite(value: i64, of_type: Type) -> bool {
    let highest = if of_type.oid() == DATEOID { i32::MAX.into() } else { i64::MAX };
    [highest, !highest].contains(&value)
}
