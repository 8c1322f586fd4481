//! Turning a condition on a bucket into ranges of the bucket's column.
//!
//! `date_trunc('hour', ts) = '2026-06-01 10:00'` can use no index on `ts`, and prunes no partition. But the bucket is
//! monotone, so a binary search finds the values of `ts` at which the condition begins and ends.

use hyperbit_core::RangeSet;
use pg::backend::{check_stack_depth, timezone};
use pg::builtin::{DATEOID, TIMESTAMPOID, TIMESTAMPTZOID};
use pg::catalog::{Attribute, Function, Table, TypeKind, is_built_in};
use pg::executor::CompiledExpr;
use pg::fmgr::Array;
use pg::heap::ColumnVector;
use pg::nodes::{Expr, ExprKind, FunctionCall, Strategy};
use pg::{Type, Value};

use super::Bucket;
use super::calendar::DAY;
use super::steps::compares_across_types;
use super::witness::{Witness, Zone};
use crate::exprs::{ExprProperties, INTEGERS};

/// The position that stands for NULL among a column's values.
pub const NULL_POSITION: i64 = i64::MIN;

/// The days on either side of a change of the clocks, or of a month's end, within which a bucket may step back.
const DISTURBED_DAYS: i64 = 5;

/// The most constants in an `IN` list that are searched for.
const LONGEST_LIST: usize = 100;

/// Returns the place of an integer, a date or a timestamp in a [`RangeSet`] of its column's values.
#[inline]
pub fn position_of(value: Option<Value<'_>>) -> i64 {
    value.map_or(NULL_POSITION, |it| it.integer().max(NULL_POSITION + 1))
}

/// Returns the ranges of a type's values that have some positions. NULL is left out.
pub fn values_at(positions: &RangeSet, of_type: Type) -> Vec<[i64; 2]> {
    let [least, greatest] = limits_of(of_type);
    let positions =
        positions.intersection(&RangeSet::between(least.max(NULL_POSITION + 1), greatest));
    // `-infinity` has moved up one position, to make room for NULL.
    let values =
        |&[first, last]: &[i64; 2]| [if first == NULL_POSITION + 1 { least } else { first }, last];
    positions.ranges().iter().map(values).collect()
}

/// Returns a range that has all the values that a rising bucket takes over a range of positions in its column. An end
/// is `None` if it is not known. The bucket may be the column itself.
pub fn image(
    expr: Expr<'_>,
    table: &Table,
    column: &Attribute,
    [first, last]: [i64; 2],
) -> [Option<i64>; 2] {
    let (search, [below, above]) = (Search { table, column }, ordinary_values(column.of_type()));
    let ends = [first, last].map(|it| {
        Some(it)
            .filter(|&it| first != NULL_POSITION && below.max(NULL_POSITION + 1) < it && it < above)
    });
    if search.is_column(expr) {
        return ends;
    }
    let Some(witnesses) = search.bucket(expr).and_then(|it| it.monotone_under) else {
        return [None; 2];
    };
    let mut value_at = search.evaluator(expr);
    let rises = value_at(below) < value_at(above);
    [(ends[0], -1), (ends[1], 1)].map(|(end, direction)| {
        let end = end.filter(|_| rises)?;
        value_at(end + direction * search.margin_around(&witnesses, end))
    })
}

/// Returns the range of a column's values in which no monotone bucket overflows.
fn ordinary_values(of_type: Type) -> [i64; 2] {
    const ORDINARY_DAYS: i64 = 1000 * 365;
    match of_type.oid() {
        TIMESTAMPOID | TIMESTAMPTZOID => [-ORDINARY_DAYS * DAY, ORDINARY_DAYS * DAY],
        DATEOID => [-ORDINARY_DAYS, ORDINARY_DAYS],
        _ => limits_of(of_type),
    }
}

/// What a condition implies about one column of a row.
pub struct Preimage {
    /// The condition is true only if the column has one of these positions.
    pub possible: RangeSet,
    /// The condition is true whenever the column has one of these positions.
    pub certain: RangeSet,
}

impl Preimage {
    /// Analyses a simplified condition on the columns of `table`. This evaluates parts of it that have no column.
    pub fn of(condition: Expr<'_>, table: &Table, column: &Attribute) -> Self {
        check_stack_depth();
        let of = |operand| Self::of(operand, table, column);
        let search = Search { table, column };
        let known = match condition.kind() {
            ExprKind::Const(value) => Some(Self::constant(value.is_some_and(Value::get))),
            ExprKind::And(operands) => Some(Self::of_all(&operands, table, column)),
            ExprKind::Or(operands) => operands.into_iter().map(of).reduce(Self::or),
            ExprKind::Not(operand) => Some(of(operand).not()),
            ExprKind::NullTest { value, wants_null } if search.is_monotone(value) => {
                let null = RangeSet::between(NULL_POSITION, NULL_POSITION);
                Some(Self::exact(if wants_null { null } else { null.complement() }))
            }
            ExprKind::Call(call) => {
                search.comparison(&call).or_else(|| search.threshold(condition, &call))
            }
            ExprKind::ScalarArrayOp { call, is_any: true, .. } => search.list(&call),
            _ => None,
        };
        known.unwrap_or(Self { possible: RangeSet::all(), certain: RangeSet::default() })
    }

    /// Analyses the AND of some conditions.
    pub fn of_all(conditions: &[Expr<'_>], table: &Table, column: &Attribute) -> Self {
        conditions
            .iter()
            .map(|&it| Self::of(it, table, column))
            .fold(Self::constant(true), Self::and)
    }

    /// Returns quals on the column that the condition implies, and that an index or partition pruning can use.
    pub fn quals<'m>(&self, column: Expr<'m>) -> Vec<Expr<'m>> {
        match (self.possible.hull(), &values_at(&self.possible, column.of_type())[..]) {
            (Some([NULL_POSITION, _]), _) => Vec::new(),
            (_, []) => column.between([1, 0]).into(),
            (_, ranges) => column.between([ranges[0][0], ranges[ranges.len() - 1][1]]).into(),
        }
    }

    fn exact(positions: RangeSet) -> Self {
        Self { possible: positions.clone(), certain: positions }
    }

    fn constant(is_true: bool) -> Self {
        Self::exact(if is_true { RangeSet::all() } else { RangeSet::default() })
    }

    fn and(self, other: Self) -> Self {
        Self {
            possible: self.possible.intersection(&other.possible),
            certain: self.certain.intersection(&other.certain),
        }
    }

    fn or(self, other: Self) -> Self {
        Self {
            possible: self.possible.union(&other.possible),
            certain: self.certain.union(&other.certain),
        }
    }

    /// A condition that is not true for NULL may be NULL there, and then its negation is not true either.
    fn not(self) -> Self {
        let certain = self.possible.complement().intersection(&not_null());
        Self { possible: self.certain.complement(), certain }
    }
}

fn not_null() -> RangeSet {
    RangeSet::between(NULL_POSITION + 1, i64::MAX)
}

/// Returns the least and the greatest value of a type that is stored as an integer.
fn limits_of(of_type: Type) -> [i64; 2] {
    let unused_bits = 64 - 8 * of_type.fixed_size().expect("it is an integer");
    [i64::MIN >> unused_bits, i64::MAX >> unused_bits]
}

/// Finds where comparisons of one column's buckets hold.
#[derive(Clone, Copy)]
struct Search<'a> {
    table: &'a Table,
    column: &'a Attribute,
}

impl Search<'_> {
    fn is_column(self, expr: Expr<'_>) -> bool {
        expr.var().is_some_and(|it| it.varattno == self.column.attnum)
    }

    /// Returns an expression's analysis if it is a monotone bucket of the column, with an integer for its result.
    fn bucket(self, expr: Expr<'_>) -> Option<Bucket<'_>> {
        let bucket = Bucket::of(expr).filter(|it| self.is_column(it.column))?;
        let is_timestamp = [TIMESTAMPOID, TIMESTAMPTZOID].contains(&self.column.of_type().oid());
        let is_usable = is_timestamp || bucket.monotone_under.as_ref()?.is_empty();
        (is_usable && bucket.monotone_under.is_some() && INTEGERS.contains(&expr.of_type().oid()))
            .then_some(bucket)
    }

    fn is_monotone(self, expr: Expr<'_>) -> bool {
        self.is_column(expr) || self.bucket(expr).is_some()
    }

    fn comparison(self, call: &FunctionCall<'_>) -> Option<Preimage> {
        let strategy = Strategy::of_integers(call.function)?;
        let (expr, strategy, operand) = match call.arguments[..] {
            [left, right] if right.is_fixed() => (left, strategy, right),
            [left, right] if left.is_fixed() => (right, strategy.commuted(), left),
            _ => return None,
        };
        let memory = expr.memory();
        let value = self.is_monotone(expr).then(|| {
            Some(
                CompiledExpr::new(self.table, operand, memory)
                    .run(&[], 0..1, usize::MAX, memory)
                    .get(0)?
                    .integer(),
            )
        })??;
        self.compared_with(expr, strategy, value)
    }

    fn list(self, call: &FunctionCall<'_>) -> Option<Preimage> {
        let strategy = Strategy::of_integers(call.function)?;
        let array =
            call.arguments[1].constant().filter(|it| it.of_type().kind() == TypeKind::Array)?;
        let values: Vec<_> = array.get::<Array>().elements().take(LONGEST_LIST + 1).collect();
        let or_next = |all: Preimage, value: &Option<Value>| {
            Some(all.or(self.compared_with(call.arguments[0], strategy, (*value)?.integer())?))
        };
        (values.len() <= LONGEST_LIST)
            .then(|| values.iter().try_fold(Preimage::constant(false), or_next))?
    }

    fn compared_with(self, expr: Expr<'_>, strategy: Strategy, value: i64) -> Option<Preimage> {
        let at_least = || self.at_least(expr, value);
        let above = || self.at_least(expr, value.checked_add(1)?);
        let holds = match strategy {
            Strategy::Less => at_least()?.not(),
            Strategy::LessOrEqual => above()?.not(),
            Strategy::Equal => at_least()?.and(above()?.not()),
            Strategy::GreaterOrEqual => at_least()?,
            Strategy::Greater => above()?,
            Strategy::Unequal => at_least()?.not().or(above()?),
        };
        Some(holds.and(Preimage::exact(not_null())))
    }

    /// Returns the preimage of `expr >= value`, if `expr` rises to that value among the column's ordinary values.
    fn at_least(self, expr: Expr<'_>, value: i64) -> Option<Preimage> {
        let from = |first| RangeSet::between(first, i64::MAX);
        if self.is_column(expr) {
            return (value > NULL_POSITION + 1).then(|| Preimage::exact(from(value)));
        }
        let (witnesses, mut value_at) = (self.bucket(expr)?.monotone_under?, self.evaluator(expr));
        let first = self.first_where(|position| Some(value_at(position)? >= value))?;
        let margin = self.margin_around(&witnesses, first);
        Some(Preimage { possible: from(first - margin), certain: from(first + margin) })
    }

    /// Analyses a comparison of the column with a value of another type, such as `ts >= current_date`.
    fn threshold(self, condition: Expr<'_>, call: &FunctionCall<'_>) -> Option<Preimage> {
        let (name, of_type) =
            (Function::get(call.function)?.name.into_string().ok()?, self.column.of_type());
        let has_column =
            |a: usize, b: usize| self.is_column(call.arguments[a]) && call.arguments[b].is_fixed();
        if !(is_built_in(call.function)
            && compares_across_types(&name)
            && (has_column(0, 1) || has_column(1, 0)))
        {
            return None;
        }
        let mut value_at = self.evaluator(condition);
        let at_end = value_at(ordinary_values(of_type)[1])?;
        let first = self.first_where(|it| Some(value_at(it)? == at_end))?;
        // A local time that is converted to an instant steps back where the clocks go forward.
        let margin = match of_type.oid() {
            _ if !name.contains("timestamptz") => 0,
            TIMESTAMPOID => DAY,
            DATEOID => 1,
            _ => 0,
        };
        let late = Preimage {
            possible: RangeSet::between(first - margin, i64::MAX),
            certain: RangeSet::between(first + margin, i64::MAX),
        };
        Some(if at_end != 0 { late } else { late.not().and(Preimage::exact(not_null())) })
    }

    /// Finds the ordinary value of the column from which a test holds, if it fails before that.
    fn first_where(self, mut holds: impl FnMut(i64) -> Option<bool>) -> Option<i64> {
        let [mut below, mut first] = ordinary_values(self.column.of_type());
        if holds(below)? || !holds(first)? {
            return None;
        }
        while below + 1 < first {
            let middle = below.midpoint(first);
            *(if holds(middle)? { &mut first } else { &mut below }) = middle;
        }
        Some(first)
    }

    /// Returns a function that evaluates a bucket at one value of the column.
    fn evaluator<'m>(self, expr: Expr<'m>) -> impl FnMut(i64) -> Option<i64> + use<'m> {
        let (of_type, memory) = (self.column.of_type(), expr.memory());
        let mut program = CompiledExpr::new(self.table, expr, memory);
        move |value| {
            let values = [value];
            let column = ColumnVector::of_integers(&values, &[false], of_type, memory);
            Some(program.run(&[column], 0..1, usize::MAX, memory).get(0)?.integer())
        }
    }

    /// Returns the distance from a timestamp within which a bucket with these witnesses may step back.
    fn margin_around(self, witnesses: &[Witness<Expr<'_>>], time: i64) -> i64 {
        if witnesses.iter().all(|&it| self.is_calm_around(it, time)) {
            0
        } else {
            DISTURBED_DAYS * DAY
        }
    }

    /// Whether a witness is known not to let its bucket step back near a timestamp.
    fn is_calm_around(self, witness: Witness<Expr<'_>>, time: i64) -> bool {
        let name = match witness {
            Witness::Clock { zone: Zone::None, .. } => return true,
            Witness::Clock { time, zone: Zone::Session, .. } if self.is_column(time) => None,
            Witness::Clock { time, zone: Zone::Named(name), .. }
                if self.is_column(time) && name.text().is_some() =>
            {
                name.text()
            }
            _ => return false,
        };
        let offset =
            |days: i64| timezone::local_time(time + days * DAY, name) - (time + days * DAY);
        timezone::is_steady(name)
            && (-DISTURBED_DAYS..=DISTURBED_DAYS).all(|days| offset(days) == offset(0))
    }
}
