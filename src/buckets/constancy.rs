//! Proving that an expression keeps one value over a whole range of its column.
//!
//! Usually its witnesses agree at the range's ends. But a month has many stretches, and so has a day on which the
//! clocks change. Such a range is halved until each piece is one stretch, and the expression must agree across each
//! cut.

use pg::Type;
use pg::backend::{check_for_interrupts, memory};
use pg::executor::{BatchExpr, ExprSetup};
use pg::heap::ColumnVector;
use pg::nodes::Expr;

use super::Bucket;
use super::witness::{self, Witness};
use crate::exprs::ExprProperties;

/// How many times one expression's ranges may be halved, in all. A cut between two days takes about 40.
const MOST_HALVINGS: usize = 100_000;

/// Tests ranges of a column for one bucket.
pub struct Constancy<'m> {
    witnesses: Vec<Witness<BatchExpr<'m>>>,
    /// The bucket itself, if it is safe to evaluate at values that no row has.
    expression: Option<BatchExpr<'m>>,
    column_type: Type,
    halvings: usize,
    /// The probe at the end of the last range that was tested.
    latest: Option<Probe>,
}

/// A value of the column, with the witnesses' values there.
type Probe = (i64, Vec<u8>);

impl<'m> Constancy<'m> {
    /// Returns tests that together prove an expression constant, or `None` if it is not a bucket.
    pub fn all_of(expr: Expr<'m>, setup: &ExprSetup<'m>) -> Option<Vec<Self>> {
        if expr.is_fixed() {
            return Some(Vec::new());
        }
        let bucket = Bucket::of(expr)?;
        let is_safe = bucket.monotone_under.is_some() || !bucket.can_fail;
        // An expression that may fail can still be made of buckets that are safe.
        let of_operands = || {
            let tests = expr.operands().into_iter().map(|it| Self::all_of(it, setup));
            let tests: Vec<_> = tests.collect::<Option<Vec<_>>>()?.into_iter().flatten().collect();
            tests.iter().all(|it| it.expression.is_some()).then_some(tests)
        };
        (!is_safe).then(of_operands).flatten().or_else(|| {
            Some(vec![Self {
                witnesses: bucket.witnesses.into_iter().map(|it| it.prepare(setup)).collect(),
                expression: is_safe.then(|| setup.expression(expr, false)),
                column_type: bucket.column.of_type(),
                halvings: 0,
                latest: None,
            }])
        })
    }

    /// Whether the bucket is sure to have one value from `first` to `last`.
    pub fn holds_over(&mut self, [first, last]: [i64; 2]) -> bool {
        if first == last {
            return true;
        }
        let Some(high) = self.probe(last) else { return false };
        // Ranges that come in order mostly lie in the stretch where the last one ended.
        let continues = self.latest.as_ref().is_some_and(|it| it.0 <= first && it.1 == high.1);
        let holds =
            continues || self.probe(first).is_some_and(|low| self.holds_between(&low, &high));
        self.latest = Some(high);
        holds
    }

    fn holds_between(&mut self, low: &Probe, high: &Probe) -> bool {
        check_for_interrupts();
        if low.1 == high.1 {
            return true;
        }
        self.halvings += 1;
        if self.halvings > MOST_HALVINGS || !self.agrees_at([low.0, high.0]) {
            return false;
        }
        low.0 + 1 == high.0
            || self
                .probe(low.0.midpoint(high.0))
                .is_some_and(|it| self.holds_between(low, &it) && self.holds_between(&it, high))
    }

    fn probe(&mut self, value: i64) -> Option<Probe> {
        memory::scratch(|memory| {
            Some((
                value,
                witness::evaluate_all(&mut self.witnesses, value, self.column_type, memory)?,
            ))
        })
    }

    fn agrees_at(&mut self, values: [i64; 2]) -> bool {
        let Some(expression) = &mut self.expression else { return false };
        memory::scratch(|memory| {
            let results = values.map(|value| {
                let values = [value];
                let column = ColumnVector::of_integers(&values, &[false], self.column_type, memory);
                expression.evaluate_for(column, memory).map(|it| it.copy(memory))
            });
            matches!(results, [Some(a), Some(b)] if a.is_same_as(b))
        })
    }
}
