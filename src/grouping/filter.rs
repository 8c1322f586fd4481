//! Testing a scan's quals, or an aggregate's FILTER, on a batch of rows.
//!
//! Each clause sees only the rows that passed the ones before it, as in PostgreSQL. So a clause that
//! guards against an error still does, and row-level security still hides rows from later clauses.

use pg::catalog::Function;
use pg::executor::{ExprSetup, Operator};
use pg::heap::Rows;
use pg::nodes::{Expr, ExprKind, Strategy};

use super::input::BatchInput;
use super::members::ConstantSet;
use crate::buckets::Bucket;
use crate::exprs::ExprProperties;

/// An implicitly ANDed list of clauses, prepared for testing batches of rows.
pub struct Filter<'m> {
    /// Each test, with a buffer for the positions of the rows that pass it.
    steps: Vec<(Test<'m>, Vec<u16>)>,
    flags: Vec<bool>,
    /// The original expression of a FILTER that was split into clauses; see [`Self::of_aggregate`].
    unsplit: Option<BatchInput<'m>>,
    has_reached_last_step: bool,
}

enum Test<'m> {
    /// Whether an integer, a date or a timestamp is within some bounds.
    Range(BatchInput<'m>, Vec<Bound<'m>>),
    /// Whether a value is, or is not, among some constants.
    Among(BatchInput<'m>, ConstantSet),
    /// Any other operator, whose function is called directly rather than through `ExecEvalExpr`.
    Call(BatchInput<'m>, BatchInput<'m>, Operator<'m>),
    Null {
        value: BatchInput<'m>,
        wants_null: bool,
    },
    /// Whether any other boolean expression is true.
    True(BatchInput<'m>),
}

/// A value that is the same for every row, and how the tested value must compare with it.
struct Bound<'m> {
    value: BatchInput<'m>,
    strategy: Strategy,
}

/// Whether a clause can be tested without running PostgreSQL's expression interpreter for each row.
pub fn is_simple(clause: Expr) -> bool {
    let is_cheap = |it: Expr| {
        matches!(it.kind(), ExprKind::Var(_)) || it.is_fixed() || Bucket::of(it).is_some()
    };
    match clause.kind() {
        ExprKind::Var(_) => true,
        ExprKind::NullTest { value, .. } => is_cheap(value),
        ExprKind::Call(call) => {
            Operator::is_called_by(clause) && call.arguments.into_iter().all(is_cheap)
        }
        ExprKind::ScalarArrayOp { .. } => {
            ConstantSet::of(clause).is_some_and(|(tested, _)| is_cheap(tested))
        }
        ExprKind::And(clauses) => can_be_split(&clauses),
        _ => false,
    }
}

/// Whether the arms of an AND can be tested one after another: all are simple, and none but the first can fail
/// on a row's values.
fn can_be_split(clauses: &[Expr]) -> bool {
    let is_infallible = |&clause: &Expr| {
        let is_bare = |it: &Expr| matches!(it.kind(), ExprKind::Var(_)) || it.is_fixed();
        let is_leakproof = match clause.kind() {
            ExprKind::Call(call) => Function::get(call.function).is_some_and(|it| it.is_leakproof),
            _ => true,
        };
        is_leakproof && operands(clause).iter().all(is_bare)
    };
    clauses.iter().all(|&clause| is_simple(clause)) && clauses[1..].iter().all(is_infallible)
}

/// Returns the expressions that a simple clause evaluates before it tests anything.
fn operands(clause: Expr) -> Vec<Expr> {
    match clause.kind() {
        ExprKind::Call(call) | ExprKind::ScalarArrayOp { call, .. } => call.arguments,
        ExprKind::NullTest { value, .. } => vec![value],
        _ => vec![clause],
    }
}

impl<'m> Filter<'m> {
    /// Builds the filter for a scan's quals.
    pub fn of_quals(setup: &ExprSetup<'m>, quals: &[Expr<'m>]) -> Self {
        // With a volatile qual, each row goes through all the quals before the next row does, and nothing is
        // cached. Side effects must come in the order of the rows, and could make cached values stale.
        if quals.iter().any(|clause| clause.is_volatile()) {
            return Self::of_tests([Test::True(BatchInput::Plain(setup.conjunction(quals)))]);
        }
        Self::of_clauses(setup, quals)
    }

    /// Builds the filter for an aggregate's FILTER. Unlike a list of quals, an AND goes on after a NULL, and
    /// may then raise an error in a row that our steps would have dropped. So an AND is split only if its later
    /// clauses can't fail on a row's values. They can still fail on an operand that is the same for all rows,
    /// so the unsplit expression is evaluated too until some row has reached the last clause.
    pub fn of_aggregate(setup: &ExprSetup<'m>, condition: Expr<'m>) -> Self {
        match condition.kind() {
            ExprKind::And(clauses) if can_be_split(&clauses) => {
                let is_computed = |it: &Expr| it.is_fixed() && !it.is_constant();
                let may_fail =
                    clauses[1..].iter().flat_map(|it| operands(*it)).any(|it| is_computed(&it));
                let unsplit = may_fail.then(|| BatchInput::new(setup, condition));
                Self { unsplit, ..Self::of_clauses(setup, &clauses) }
            }
            _ => Self::of_clauses(setup, &[condition]),
        }
    }

    fn of_clauses(setup: &ExprSetup<'m>, clauses: &[Expr<'m>]) -> Self {
        let (mut tests, mut previous) = (Vec::new(), None);
        for &clause in clauses {
            let Some((tested, bound, strategy)) = comparison(clause) else {
                tests.push(Test::new(setup, clause));
                continue;
            };
            // A constant can't raise an error, so the second half of a BETWEEN can be merged into the first's test.
            let can_merge = previous.replace(tested) == Some(tested) && bound.is_constant();
            let bound = Bound { value: BatchInput::new(setup, bound), strategy };
            match tests.last_mut() {
                Some(Test::Range(_, bounds)) if can_merge => bounds.push(bound),
                _ => tests.push(Test::Range(BatchInput::new(setup, tested), vec![bound])),
            }
        }
        Self::of_tests(tests)
    }

    fn of_tests(tests: impl IntoIterator<Item = Test<'m>>) -> Self {
        Self {
            steps: tests.into_iter().map(|test| (test, Vec::new())).collect(),
            flags: Vec::new(),
            unsplit: None,
            has_reached_last_step: false,
        }
    }

    /// Returns the rows that pass every test.
    pub fn apply<'a>(&'a mut self, mut rows: Rows<'a>) -> Rows<'a> {
        if let Some(unsplit) = self.unsplit.as_mut().filter(|_| !self.has_reached_last_step) {
            unsplit.evaluate(rows);
        }
        self.flags.resize(rows.len().max(self.flags.len()), false);
        for (test, passed) in &mut self.steps {
            if rows.is_empty() {
                return rows;
            }
            let flags = &mut self.flags[..rows.len()];
            test.run(rows, flags);
            rows = rows.only(flags, passed);
        }
        self.has_reached_last_step = true;
        rows
    }

    pub fn forget(&mut self) {
        self.unsplit.iter_mut().for_each(BatchInput::forget);
        self.has_reached_last_step = false;
        for (test, _) in &mut self.steps {
            match test {
                Test::Range(value, bounds) => {
                    value.forget();
                    bounds.iter_mut().for_each(|bound| bound.value.forget());
                }
                Test::Call(left, right, _) => {
                    left.forget();
                    right.forget();
                }
                Test::Among(value, _) | Test::Null { value, .. } | Test::True(value) => {
                    value.forget()
                }
            }
        }
    }
}

impl<'m> Test<'m> {
    fn new(setup: &ExprSetup<'m>, clause: Expr<'m>) -> Self {
        let value = |expr| BatchInput::new(setup, expr);
        if let Some((tested, members)) = ConstantSet::of(clause) {
            return Self::Among(value(tested), members);
        }
        match clause.kind() {
            ExprKind::NullTest { value: tested, wants_null } if is_simple(clause) => {
                Self::Null { value: value(tested), wants_null }
            }
            ExprKind::Call(call) if is_simple(clause) => Self::Call(
                value(call.arguments[0]),
                value(call.arguments[1]),
                Operator::new(setup, clause),
            ),
            _ => Self::True(value(clause)),
        }
    }

    fn run(&mut self, rows: Rows<'_>, flags: &mut [bool]) {
        match self {
            Self::Range(value, bounds) => {
                let values = value.evaluate(rows).integers();
                let Some((low, high)) = range(bounds, rows) else { return flags.fill(false) };
                for (flag, (value, is_null)) in flags.iter_mut().zip(values) {
                    *flag = !is_null & (value.wrapping_sub(low) as u64 <= high.abs_diff(low));
                }
            }
            Self::Among(value, members) => members.test(value.evaluate(rows), flags),
            Self::Call(left, right, operator) => {
                operator.test(left.evaluate(rows), right.evaluate(rows), flags)
            }
            Self::Null { value, wants_null } => {
                for (flag, is_null) in flags.iter_mut().zip(value.evaluate(rows).nulls()) {
                    *flag = is_null == wants_null;
                }
            }
            Self::True(value) => {
                for (flag, (value, is_null)) in
                    flags.iter_mut().zip(value.evaluate(rows).integers())
                {
                    *flag = !is_null & (value != 0);
                }
            }
        }
    }
}

/// Returns a clause's tested expression, its bound and its strategy, if the clause can be a [`Test::Range`].
fn comparison(clause: Expr) -> Option<(Expr, Expr, Strategy)> {
    let ExprKind::Call(call) = clause.kind() else { return None };
    let strategy = Strategy::of_integers(call.function)?;
    match call.arguments[..] {
        _ if strategy == Strategy::Unequal || !is_simple(clause) => None,
        [left, right] if right.is_fixed() => Some((left, right, strategy)),
        [left, right] if left.is_fixed() => Some((right, left, strategy.commuted())),
        _ => None,
    }
}

/// Returns the least and the greatest integer that satisfy all the bounds, or `None` if no integer does.
fn range(bounds: &mut [Bound], rows: Rows<'_>) -> Option<(i64, i64)> {
    bounds.iter_mut().try_fold((i64::MIN, i64::MAX), |(low, high), bound| {
        let value = bound.value.first_integer(rows)?;
        let (low, high) = match bound.strategy {
            Strategy::Less => (low, high.min(value.checked_sub(1)?)),
            Strategy::LessOrEqual => (low, high.min(value)),
            Strategy::Equal => (low.max(value), high.min(value)),
            Strategy::GreaterOrEqual => (low.max(value), high),
            Strategy::Greater => (low.max(value.checked_add(1)?), high),
            Strategy::Unequal => unreachable!("an inequality is no bound"),
        };
        (low <= high).then_some((low, high))
    })
}
