//! How long the units of time are that a query names, in microseconds.

use pg::Type;
use pg::builtin::{DATEOID, INTERVALOID, Interval};
use pg::nodes::Expr;

use crate::grouping::exprs::Traits;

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
}

impl Unit {
    pub fn named(name: Expr<'_>) -> Option<Self> {
        let (length, cycle) = match &name.text()?.to_ascii_lowercase()[..] {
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
        Some(Self { length, cycle })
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

/// Whether a date or a timestamp is one of the infinities.
pub fn is_infinite(value: i64, of_type: Type) -> bool {
    let highest = if of_type.oid() == DATEOID { i32::MAX.into() } else { i64::MAX };
    [highest, !highest].contains(&value)
}
