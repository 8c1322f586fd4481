//! An expression that the node evaluates for many rows at once.

use pg::Type;
use pg::executor::{BatchExpr, ExprSetup};
use pg::heap::{ColumnVector, Rows};
use pg::nodes::Expr;

use crate::buckets::{Bucket, KeyValues, Stretches};
use crate::exprs::ExprProperties;

pub enum Input<'m> {
    Plain(BatchExpr<'m>),
    Remembered(Box<Stretches<'m>>),
}

impl<'m> Input<'m> {
    pub fn new(setup: &ExprSetup<'m>, expr: Expr<'m>) -> Self {
        match Bucket::of(expr) {
            Some(bucket) => Self::Remembered(Box::new(Stretches::new(setup, expr, bucket))),
            None => Self::Plain(setup.expression(expr, expr.is_fixed())),
        }
    }

    pub fn of_type(&self) -> Type {
        match self {
            Self::Plain(expression) => expression.of_type(),
            Self::Remembered(stretches) => stretches.of_type(),
        }
    }

    pub fn evaluate<'a>(&'a mut self, rows: Rows<'a>) -> ColumnVector<'a> {
        self.compute(rows, usize::MAX)
    }

    /// Its values in the first of the rows, up to the one with which they take over `budget` bytes.
    pub fn evaluate_within<'a>(&'a mut self, rows: Rows<'a>, budget: usize) -> ColumnVector<'a> {
        self.compute(rows, budget).within(budget)
    }

    /// The same for a key.
    pub fn evaluate_key<'a>(&'a mut self, rows: Rows<'a>, budget: usize) -> KeyValues<'a> {
        match self {
            Self::Remembered(stretches) => stretches.evaluate_key(rows, budget),
            plain => KeyValues::Plain(plain.evaluate_within(rows, budget)),
        }
    }

    fn compute<'a>(&'a mut self, rows: Rows<'a>, budget: usize) -> ColumnVector<'a> {
        match self {
            Self::Plain(expression) => expression.evaluate(rows, budget),
            Self::Remembered(stretches) => stretches.evaluate(rows, budget),
        }
    }

    /// Its value in the first of the rows, as a signed number, unless that is NULL.
    pub fn first_integer(&mut self, rows: Rows<'_>) -> Option<i64> {
        let (value, is_null) = self.evaluate(rows.take(1)).integers().next()?;
        (!is_null).then_some(value)
    }

    /// Forgets what it has remembered of this scan.
    pub fn forget(&mut self) {
        match self {
            Self::Plain(expression) => expression.forget(),
            Self::Remembered(stretches) => stretches.forget(),
        }
    }
}
