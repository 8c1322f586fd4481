//! Evaluating an expression for many rows at once.

use pgrx::pg_sys::{self, Datum};

use super::{CompiledExpr, ExprSetup};
use crate::heap::{ColumnBuffer, ColumnVector, Rows};
use crate::nodes::{Expr, list};
use crate::{MemoryContext, Type, Value};

/// An expression that is evaluated for a batch of rows at a time, giving a [`ColumnVector`].
pub struct BatchExpr<'m> {
    strategy: Strategy<'m>,
    of_type: Type,
    results: ColumnBuffer,
}

enum Strategy<'m> {
    /// The expression is a `Var`, perhaps relabelled. These are the attribute's number and its own type.
    Var(i16, Type),
    Once(Once<'m>),
    EachRow(CompiledExpr<'m>),
}

/// An expression that has one value for a whole scan. It is not evaluated until a row needs it, because it may
/// raise an error.
struct Once<'m> {
    compiled: CompiledExpr<'m>,
    value: Option<Option<Value<'m>>>,
    memory: MemoryContext<'m>,
}

impl<'m> Once<'m> {
    fn value(&mut self, scratch: MemoryContext<'_>) -> Option<Value<'m>> {
        *self.value.get_or_insert_with(|| {
            self.compiled.run(&[], 0..1, usize::MAX, scratch).get(0).map(|it| it.copy(self.memory))
        })
    }
}

impl<'m> ExprSetup<'m> {
    /// Prepares `expr` with `ExecInitExpr`, unless it is a plain `Var`. With `is_fixed`, the expression must read
    /// no column, and is evaluated only once in a scan.
    pub fn expression(&self, expr: Expr<'m>, is_fixed: bool) -> BatchExpr<'m> {
        let of_type = expr.of_type();
        let strategy = match expr.var() {
            Some(var) => Strategy::Var(var.varattno, expr.without_relabel().of_type()),
            None => {
                // SAFETY: the expression, the `ExprContext` and the `ExprState` all live for `'m`.
                let compiled = unsafe {
                    let state = self.memory.run(|| pg!(ExecInitExpr(expr.raw.cast(), self.parent)));
                    CompiledExpr::of_state(state, self.context, expr, of_type)
                };
                match is_fixed {
                    true => Strategy::Once(Once { compiled, value: None, memory: self.memory }),
                    false => Strategy::EachRow(compiled),
                }
            }
        };
        BatchExpr { strategy, of_type, results: ColumnBuffer::default() }
    }

    /// Prepares the AND of `clauses` with `ExecInitQual`. Each row goes through them in order before the next row does.
    pub fn conjunction(&self, clauses: &[Expr<'m>]) -> BatchExpr<'m> {
        let of_type = Type::of(pg_sys::BOOLOID);
        assert!(!clauses.is_empty() && clauses.iter().all(|clause| clause.of_type() == of_type));
        // SAFETY: the clauses, the `ExprContext` and the `ExprState` all live for `'m`.
        let compiled = self.memory.run(|| unsafe {
            let clauses = list(clauses.iter().map(|clause| clause.raw));
            let state = pg!(ExecInitQual(clauses, self.parent));
            CompiledExpr::of_state(state, self.context, Expr::new(clauses, self.memory), of_type)
        });
        BatchExpr {
            strategy: Strategy::EachRow(compiled),
            of_type,
            results: ColumnBuffer::default(),
        }
    }
}

impl<'m> BatchExpr<'m> {
    pub fn of_type(&self) -> Type {
        self.of_type
    }

    /// Returns the expression's value for each row. If values have to be computed row by row, the result ends at
    /// the row that takes their total size over `budget` bytes.
    pub fn evaluate<'a>(&'a mut self, rows: Rows<'a>, budget: usize) -> ColumnVector<'a> {
        let (batch, memory) = (rows.batch, rows.memory());
        let indexes = rows.indexes.iter().map(|&index| usize::from(index));
        let (datums, nulls): (&[Datum], &[bool]) = match &mut self.strategy {
            _ if rows.is_empty() => (&[], &[]),
            Strategy::EachRow(compiled) => {
                let columns: Vec<_> =
                    compiled.inputs().map(|number| batch.column(number)).collect();
                return compiled.run(&columns, indexes, budget, memory);
            }
            Strategy::Var(number, stored_as) => {
                let (column, first) = (batch.column(*number), usize::from(rows.indexes[0]));
                assert!(column.of_type() == *stored_as);
                if usize::from(rows.indexes[rows.len() - 1]) + 1 == first + rows.len() {
                    (&column.datums[first..][..rows.len()], &column.nulls[first..])
                } else {
                    let (datums, nulls) = self.results.first_mut(rows.len());
                    for ((datum, is_null), index) in datums.iter_mut().zip(&mut *nulls).zip(indexes)
                    {
                        (*datum, *is_null) = (column.datums[index], column.nulls[index]);
                    }
                    (datums, nulls)
                }
            }
            Strategy::Once(once) => {
                let value = once.value(memory);
                let (datums, nulls) = self.results.first_mut(rows.len());
                datums.fill(value.map_or(Datum::null(), |value| value.datum));
                nulls.fill(value.is_none());
                (datums, nulls)
            }
        };
        // SAFETY: a column has the type of its `Var`, which is relabelled only to a binary-compatible type. The
        // values belong to the batch, or are our own copy.
        unsafe { ColumnVector::new(datums, nulls, self.of_type, memory) }
    }

    /// Evaluates an expression of at most one column, taking that column's value from the first row of `input`.
    pub fn evaluate_for<'a>(
        &'a mut self,
        input: ColumnVector<'a>,
        memory: MemoryContext<'a>,
    ) -> Option<Value<'a>> {
        match &mut self.strategy {
            Strategy::Var(..) => input.get(0),
            Strategy::Once(once) => once.value(memory),
            Strategy::EachRow(compiled) => compiled.run(&[input], 0..1, usize::MAX, memory).get(0),
        }
    }

    /// Discards the value of an expression that is evaluated once in a scan, since it may differ after a rescan.
    pub fn reset_cached_value(&mut self) {
        if let Strategy::Once(Once { value, .. }) = &mut self.strategy
            && let Some(value) = value.take().flatten().filter(|_| !self.of_type.is_by_value())
        {
            // SAFETY: the value is our own copy, and no `ColumnVector` borrows it.
            unsafe { pg!(pfree(value.datum.cast_mut_ptr())) }
        }
    }
}
