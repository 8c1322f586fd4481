//! Evaluating an expression outside any plan.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::Expr;
use crate::pg::batch::Values;
use crate::pg::bridge::protect;

/// An expression of one table's columns, ready to be evaluated. It lives in the memory context in
/// which it was made.
pub struct Program {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    /// The numbers of the columns that it needs, in rising order.
    pub columns: Vec<i16>,
}

impl Program {
    /// `table` must be locked, and the expression must mention only its ordinary columns.
    pub fn new(table: Oid, expression: Expr) -> Self {
        let columns: Vec<_> = expression.vars().iter().map(|var| var.number).collect();
        // SAFETY: the slot has its own copy of the descriptor, and a place for each column.
        unsafe {
            let relation = pg!(table_open(table, pg_sys::NoLock as i32));
            let descriptor = pg!(CreateTupleDescCopy((*relation).rd_att));
            pg!(table_close(relation, pg_sys::NoLock as i32));
            assert!(columns.iter().all(|&it| (1..=(*descriptor).natts).contains(&it.into())));
            let slot = pg!(MakeSingleTupleTableSlot(descriptor, &pg_sys::TTSOpsVirtual));
            (*slot).tts_isnull.write_bytes(1, (*descriptor).natts as usize);
            let context = pg!(CreateStandaloneExprContext());
            (*context).ecxt_scantuple = pg!(ExecStoreVirtualTuple(slot));
            let planned = pg!(expression_planner(expression.raw().cast()));
            Self { state: pg!(ExecInitExpr(planned, null_mut())), context, columns }
        }
    }

    /// Evaluates it for some rows of `columns`, which must be those that it needs, in their order.
    /// The results are in the current memory context.
    pub fn run(&self, columns: &[&Values], rows: impl Iterator<Item = usize>) -> Values {
        let rows: Vec<_> = rows.collect();
        assert_eq!(columns.len(), self.columns.len());
        assert!(columns.iter().all(|it| rows.iter().all(|&row| row < it.datums.len())));
        let (datums, nulls) = (vec![pg_sys::Datum::null(); rows.len()], vec![true; rows.len()]);
        let mut results = Values { datums, nulls, has_nulls: true };
        // SAFETY: the values are of the columns' types. One guard serves all the rows, since the loop
        // neither panics nor owns anything.
        unsafe {
            let slot = (*self.context).ecxt_scantuple;
            protect(|| {
                for (i, &row) in rows.iter().enumerate() {
                    for (values, &number) in columns.iter().zip(&self.columns) {
                        *(*slot).tts_values.add(number as usize - 1) = values.datums[row];
                        *(*slot).tts_isnull.add(number as usize - 1) = values.nulls[row];
                    }
                    if let Some(evaluate) = (*self.state).evalfunc {
                        results.datums[i] =
                            evaluate(self.state, self.context, &mut results.nulls[i]);
                    }
                }
            });
        }
        results
    }

    /// As [`Self::run`], for a condition.
    pub fn test(&self, columns: &[&Values], rows: impl Iterator<Item = usize>) -> Vec<bool> {
        let results = self.run(columns, rows);
        (0..results.datums.len())
            .map(|row| results.get(row).is_some_and(|it| it.value() != 0))
            .collect()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // This releases what the expression has pinned. After an error, the transaction does that.
        if !std::thread::panicking() {
            // SAFETY: the context is ours, and its memory has not been reset.
            unsafe { pg!(FreeExprContext(self.context, true)) }
        }
    }
}
