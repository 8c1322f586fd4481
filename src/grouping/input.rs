//! Evaluating a key, an argument or an operand of a qual for a batch of rows.

use pg::Type;
use pg::executor::{BatchExpr, ExprSetup};
use pg::heap::{ColumnVector, Rows};
use pg::nodes::Expr;

use crate::buckets::{Bucket, KeyValues, Stretches};
use crate::exprs::ExprProperties;

/// An expression that is evaluated a batch at a time. If it is a bucket, its results are cached by stretch.
pub enum BatchInput<'m> {
    Plain(BatchExpr<'m>),
    Cached(Box<Stretches<'m>>),
}

impl<'m> BatchInput<'m> {
    pub fn new(setup: &ExprSetup<'m>, expr: Expr<'m>) -> Self {
        match Bucket::of(expr) {
            Some(bucket) => Self::Cached(Box::new(Stretches::new(setup, expr, bucket))),
            None => Self::Plain(setup.expression(expr, expr.is_fixed())),
        }
    }

    pub fn of_type(&self) -> Type {
        match self {
            Self::Plain(expression) => expression.of_type(),
            Self::Cached(stretches) => stretches.of_type(),
        }
    }

    pub fn evaluate<'a>(&'a mut self, rows: Rows<'a>) -> ColumnVector<'a> {
        self.compute(rows, usize::MAX)
    }

    /// Returns the expression's values in the leading rows, up to and including the row that takes their total
    /// size over `budget` bytes.
    pub fn evaluate_within<'a>(&'a mut self, rows: Rows<'a>, budget: usize) -> ColumnVector<'a> {
        self.compute(rows, budget).within_budget(budget)
    }

    /// Like [`Self::evaluate_within`], but for a grouping key, whose rows can share a bucket's cached results.
    pub fn evaluate_key<'a>(&'a mut self, rows: Rows<'a>, budget: usize) -> KeyValues<'a> {
        match self {
            Self::Cached(stretches) => stretches.evaluate_key(rows, budget),
            plain => KeyValues::Plain(plain.evaluate_within(rows, budget)),
        }
    }

    fn compute<'a>(&'a mut self, rows: Rows<'a>, budget: usize) -> ColumnVector<'a> {
        match self {
            Self::Plain(expression) => expression.evaluate(rows, budget),
            Self::Cached(stretches) => stretches.evaluate(rows, budget),
        }
    }

    /// Returns the expression's value in the first row as a signed integer, or `None` if it is NULL or there is
    /// no row.
    pub fn first_integer(&mut self, rows: Rows<'_>) -> Option<i64> {
        let (value, is_null) = self.evaluate(rows.take(1)).integers().next()?;
        (!is_null).then_some(value)
    }

    /// Discards cached values, which may be different in the next scan.
    pub fn forget(&mut self) {
        match self {
            Self::Plain(expression) => expression.reset_cached_value(),
            Self::Cached(stretches) => stretches.forget(),
        }
    }
}
