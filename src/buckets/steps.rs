//! The functions that are monotone in one argument, rising or falling, while the others are fixed.

use pg::Oid;
use pg::builtin::{
    DATEOID, F_TIMESTAMPTZ_TIMESTAMP, FLOAT8OID, INT2OID, INT4OID, INT8OID, INTERVALOID,
    NUMERICOID, TEXTOID, TIMESTAMPOID, TIMESTAMPTZOID,
};
use pg::catalog::{Function, is_built_in};
use pg::nodes::{Expr, ExprKind, FunctionCall, Strategy};

use super::calendar::*;
use super::witness::{Witness, Zone};
use crate::exprs::ExprProperties;

const WHOLE_NUMBERS: [Oid; 3] = [INT2OID, INT4OID, INT8OID];

/// How a call's result depends on its one varying argument. The numbers are only for estimates, and are NaN if
/// they are unknown. A timestamp or an interval is measured in microseconds, and a date in days.
pub struct MonotoneStep<'m> {
    /// Between two inputs at which these witnesses agree, the step is monotone. A step with a grain is also
    /// constant there, subject to `is_own_witness`.
    pub witnesses: Vec<Witness<Expr<'m>>>,
    /// If the step rounds, the width of a range of inputs that give one output.
    pub grain: Option<f64>,
    /// Whether the step's own result must agree too, to prove the step constant.
    pub is_own_witness: bool,
    /// The width of the range of inputs after which the outputs repeat, or infinity if they never do.
    pub cycle: f64,
    /// The change in the output for each unit of the input.
    pub slope: f64,
    pub risk: Risk,
}

/// Which values can make a function fail. This ignores that truncation fails where a bucket would begin before
/// 4714 BC.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Risk {
    #[default]
    None,
    /// Only timestamps that are more than about 3,000 years from 2000; see [`is_ordinary`].
    Extremes,
    Any,
}

impl<'m> MonotoneStep<'m> {
    /// Returns the step from the argument at `index` to the result of `expr`, whose call is `call`. Returns
    /// `None` unless the function is known to be monotone in that argument.
    pub fn of(expr: Expr<'m>, call: &FunctionCall<'m>, index: usize) -> Option<Self> {
        let function = Function::get(call.function)?;
        let (name, arguments) = (function.name.to_str().ok()?, &call.arguments[..]);
        let is_number = |it: &Expr| {
            let oid = it.of_type().oid();
            WHOLE_NUMBERS.contains(&oid) || [FLOAT8OID, NUMERICOID].contains(&oid)
        };
        let step = match Strategy::of_integers(call.function) {
            Some(Strategy::Equal | Strategy::Unequal) => None,
            Some(_) => Some(Self::rounding(f64::INFINITY)),
            None if !is_built_in(call.function) => {
                let is_known = name == "time_bucket" && function.is_of_extension(c"timescaledb");
                (is_known && index == 1).then(|| Self::of_time_bucket(arguments)).flatten()
            }
            None if is_number(&expr) && arguments.iter().all(is_number) => {
                Self::of_number(expr, name, arguments, index)
            }
            None => Self::of_time(expr, name, arguments, index),
        }?;
        let is_computed = |(position, it): (usize, &Expr)| position != index && !it.is_constant();
        Some(step.failing_if(arguments.iter().enumerate().any(is_computed)))
    }

    /// Recognises `x - x % k`, which is monotone in x although its second operand is not. Returns x and the step.
    pub fn of_remainder(call: &FunctionCall<'m>) -> Option<(Expr<'m>, Self)> {
        let is = |call: &FunctionCall, operations: [&str; 2]| {
            let function = Function::get(call.function).filter(|it| is_built_in(it.oid));
            function.is_some_and(|it| operations.contains(&operation(&it.name.to_string_lossy())))
        };
        let [value, remainder] = call.arguments[..] else { return None };
        let ExprKind::Call(remainder) = remainder.kind() else { return None };
        let [dividend, divisor] = remainder.arguments[..] else { return None };
        let is_match = is(&remainder, ["mod"; 2]) && is(call, ["mi", "sub"]) && dividend == value;
        let grain = divisor.number().abs();
        (is_match && divisor.is_fixed())
            .then(|| (value, Self::rounding(grain).failing_if(!grain.is_normal())))
    }

    fn of_number(expr: Expr<'m>, name: &str, arguments: &[Expr<'m>], index: usize) -> Option<Self> {
        let is_whole = |it: Expr| WHOLE_NUMBERS.contains(&it.of_type().oid());
        let other = arguments.get(1 - index.min(1)).map_or(f64::NAN, |it| it.number());
        Some(match (operation(name), arguments.len(), index) {
            ("pl" | "add" | "mi" | "sub" | "um" | "uminus", ..) => {
                Self::scaling(1.0).failing_if(is_whole(expr))
            }
            ("mul", ..) => Self::scaling(other).failing_if(is_whole(expr)),
            ("div", _, 0) if is_whole(expr) || name == "div" => {
                Self::rounding(other.abs()).with_slope(1.0 / other).failing_if(other < 0.0)
            }
            ("div", _, 0) => Self::scaling(1.0 / other),
            ("floor" | "ceil" | "ceiling" | "round" | "trunc", 1, _) => Self::rounding(1.0),
            ("round" | "trunc", 2, 0) => Self::rounding(10f64.powf(-other)),
            // The rest are casts.
            ("", 1, _) if is_whole(expr) && !is_whole(arguments[0]) => {
                Self::rounding(1.0).failing_if(true)
            }
            ("" | "numeric", 1, _) => {
                Self::scaling(1.0).failing_if(is_whole(expr) && expr.of_type().oid() != INT8OID)
            }
            _ => return None,
        })
    }

    fn of_time(expr: Expr<'m>, name: &str, arguments: &[Expr<'m>], index: usize) -> Option<Self> {
        let (input, day) = (arguments[index], DAY as f64);
        let of_type = input.of_type().oid();
        let is_timestamp = [TIMESTAMPOID, TIMESTAMPTZOID].contains(&of_type);
        let is_epoch = |unit: Expr| unit.text().is_some_and(|it| it.eq_ignore_ascii_case(b"epoch"));
        let zone = match (name, arguments) {
            ("timezone", &[name, _]) | ("date_trunc", &[_, _, name]) => Zone::Named(name),
            _ if of_type == TIMESTAMPTZOID => Zone::Session,
            _ => Zone::None,
        };
        let has_known_zone = !matches!(zone, Zone::Named(name) if !is_full_zone_name(name));
        let clock = |period: i64| Witness::Clock { time: input, zone, period: period.min(DAY) };
        let shift = Witness::Shift { from: input, to: expr };
        Some(match (name, arguments, index) {
            ("date_part" | "extract", &[unit, _], 1) if is_epoch(unit) && of_type == DATEOID => {
                Self::scaling(day / SECOND as f64)
            }
            ("date_part" | "extract", &[unit, _], 1) if is_epoch(unit) => {
                Self::scaling(1.0 / SECOND as f64)
            }
            ("to_timestamp", [_], 0) => Self::scaling(SECOND as f64).failing_if(true),
            ("timestamp", [_], 0) if of_type == DATEOID => Self::scaling(day).failing_if(true),
            ("timestamptz", [_], 0) if of_type == DATEOID => {
                Self::scaling(day).with_witnesses([Witness::Steady(Zone::Session)]).failing_if(true)
            }
            ("interval_mul", &[unit, _], 1) | ("mul_d_interval", &[_, unit], 0) => {
                Self::scaling(length_of(unit).filter(|_| is_duration(unit))?).failing_if(true)
            }
            ("timestamp_pl_interval" | "timestamptz_pl_interval", _, 1) if is_multiple(input) => {
                Self::scaling(1.0).failing_if(true)
            }
            _ if !is_timestamp => return None,

            _ if compares_across_types(name)
                && (of_type == TIMESTAMPTZOID || !name.contains("timestamptz")) =>
            {
                Self::rounding(f64::INFINITY)
            }
            // Here it is the timestamp that is converted, from the session's local time.
            _ if compares_across_types(name) => {
                let to = Expr::call(
                    &Function::get(F_TIMESTAMPTZ_TIMESTAMP.into())?,
                    &[input],
                    Oid::INVALID,
                );
                let witnesses =
                    [Witness::Steady(Zone::Session), Witness::Shift { from: input, to }];
                Self {
                    risk: Risk::Extremes,
                    ..Self::rounding(f64::INFINITY).with_witnesses(witnesses)
                }
            }
            ("timestamp_mi" | "timestamptz_mi", ..) => Self::scaling(1.0).failing_if(true),
            (_, &[_, interval], 0) if name.ends_with("_interval") => {
                let is_modest = length_of(interval).is_some_and(|it| is_ordinary(it as i64));
                let step = Self::shifting().failing_if(!is_modest);
                match is_duration(interval) {
                    true => step,
                    false if of_type == TIMESTAMPTZOID && !converts_zone_once(interval) => {
                        return None;
                    }
                    // Adding days or months is not a fixed shift: a day can have 23 hours, and adding a month
                    // to the 30th and to the 31st can give the same date.
                    false => step.with_witnesses([clock(DAY), shift]),
                }
            }
            ("timezone", &[zone, _], 1) if zone.of_type().oid() == INTERVALOID => {
                Self::shifting().failing_if(!is_duration(zone))
            }
            ("timezone" | "timestamp", [.., _], _) if of_type == TIMESTAMPTZOID => {
                Self::shifting().with_witnesses([clock(DAY)]).failing_if(!has_known_zone)
            }
            ("timezone", [_, _], 1) | ("timestamptz", [_], 0) => {
                let zone = if let Zone::None = zone { Zone::Session } else { zone };
                Self::shifting()
                    .with_witnesses([Witness::Steady(zone), shift])
                    .failing_if(!has_known_zone)
            }
            // These are the casts that reduce the digits in a fraction of a second.
            ("timestamp" | "timestamptz", &[_, digits], 0) if digits.integer().is_some() => {
                Self::scaling(1.0)
            }
            ("date_bin", &[stride, _, _], 1) => {
                let step = Self::rounding(length_of(stride).unwrap_or(f64::NAN));
                Self { risk: Risk::Extremes, ..step }.failing_if(!is_bucket_width(stride, false))
            }
            ("date_trunc", &[unit, ..], 1) if has_known_zone => {
                match Unit::named(unit).filter(|it| it.can_truncate) {
                    Some(unit) => Self::constant(unit.length, clock(unit.length)),
                    None => Self::rounding(f64::NAN).with_witnesses([clock(DAY)]).failing_if(true),
                }
            }
            ("date", [_], 0) => Self::constant(DAY, clock(DAY)).with_slope(1.0 / day),
            ("to_char", &[_, format], 0) => {
                let length = shortest_in_format(format)?;
                Self::constant(length, clock(length))
            }
            // A field, such as the hour, rises until it wraps around at the end of its cycle.
            ("date_part" | "extract", &[unit, _], 1) => {
                let Unit { length, cycle, .. } = Unit::named(unit)?;
                let step = match length {
                    DAY.. => Self::constant(length, clock(DAY)),
                    _ => Self::rounding(length as f64).with_witnesses([clock(cycle)]),
                };
                Self { cycle: cycle as f64, ..step.with_slope(1.0 / length as f64) }
            }
            _ => return None,
        })
    }

    fn of_time_bucket(arguments: &[Expr<'m>]) -> Option<Self> {
        let [width, time, ref rest @ ..] = *arguments else { return None };
        let length = length_of(width).unwrap_or(width.number());
        // `time_bucket` raises an error for a time so near either end of the type's range that its bucket
        // doesn't fit.
        let step = Self { risk: Risk::Extremes, ..Self::rounding(length) }
            .failing_if(!is_bucket_width(width, true));
        match *rest {
            _ if time.of_type().oid() == DATEOID => None,
            // At one UTC offset, a range of times shorter than the bucket's width touches at most two buckets.
            [zone, _, offset] if zone.of_type().oid() == TEXTOID => {
                let period = length.min(DAY as f64) as i64;
                let clock = Witness::Clock { time, zone: Zone::Named(zone), period };
                let has_no_offset = matches!(offset.kind(), ExprKind::Const(None));
                (has_no_offset && length >= 1.0)
                    .then(|| step.with_witnesses([clock]).failing_if(!is_full_zone_name(zone)))
            }
            // An offset in days or months is added by the calendar, so it is not a fixed shift.
            [offset] if offset.of_type().oid() == INTERVALOID && !is_duration(offset) => None,
            _ => Some(step),
        }
    }

    fn scaling(slope: f64) -> Self {
        let (witnesses, cycle) = (Vec::new(), f64::INFINITY);
        Self { witnesses, grain: None, is_own_witness: false, cycle, slope, risk: Risk::None }
    }

    /// Returns a step that shifts a timestamp, and so can overflow near the ends of the type's range.
    fn shifting() -> Self {
        Self { risk: Risk::Extremes, ..Self::scaling(1.0) }
    }

    fn rounding(grain: f64) -> Self {
        Self { grain: Some(grain), is_own_witness: true, ..Self::scaling(1.0) }
    }

    /// Returns a step that rounds, and that the `clock` witness proves constant without the step being evaluated.
    fn constant(grain: i64, clock: Witness<Expr<'m>>) -> Self {
        Self { grain: Some(grain as f64), ..Self::scaling(1.0).with_witnesses([clock]) }
    }

    fn with_slope(self, slope: f64) -> Self {
        Self { slope, ..self }
    }

    fn with_witnesses<const N: usize>(self, witnesses: [Witness<Expr<'m>>; N]) -> Self {
        Self { witnesses: witnesses.into(), ..self }
    }

    fn failing_if(self, can_fail: bool) -> Self {
        Self { risk: if can_fail { Risk::Any } else { self.risk }, ..self }
    }
}

/// Returns a function's name without the names of its types: `div` for `int84div` and `numeric_div`.
fn operation(name: &str) -> &str {
    let rest = ["int", "float", "numeric_"].iter().find_map(|prefix| name.strip_prefix(prefix));
    rest.unwrap_or(name).trim_start_matches(['2', '4', '8'])
}

/// Whether a built-in function is an inequality between two types of time, such as `timestamptz_ge_date`.
pub fn compares_across_types(name: &str) -> bool {
    let is_time = |it| ["date", "timestamp", "timestamptz"].contains(&it);
    matches!(name.split('_').collect::<Vec<_>>()[..], [left, "lt" | "le" | "ge" | "gt", right] if is_time(left) && is_time(right))
}

/// Whether an interval expression that is monotone in the column is a multiple of a constant with no days or
/// months. The only other kind of monotone interval is a difference of timestamps, which has days.
fn is_multiple(interval: Expr<'_>) -> bool {
    matches!(interval.kind(), ExprKind::Call(call) if call.arguments.iter().any(|&it| is_duration(it)))
}
