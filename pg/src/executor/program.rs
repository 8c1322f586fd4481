//! Evaluating an expression a row at a time, as PostgreSQL's own nodes do.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, ExprContext, ExprState};

use crate::backend::bridge::protect;
use crate::backend::check_for_interrupts;
use crate::catalog::Table;
use crate::fmgr::TupleDescriptor;
use crate::heap::{ColumnBuffer, ColumnVector};
use crate::nodes::Expr;
use crate::{MemoryContext, Type, Value};

/// An expression of one table's columns, ready to be evaluated.
pub struct CompiledExpr<'m> {
    state: *mut ExprState,
    /// Its scan tuple has a place for each of the table's columns.
    context: *mut ExprContext,
    row_memory: RowMemory<'m>,
    /// The numbers and types of the columns that it needs, in rising order.
    inputs: Vec<(i16, Type)>,
    of_type: Type,
    results: ColumnBuffer,
}

/// The context for what is needed only while one row is worked on.
#[derive(Clone, Copy)]
pub(super) struct RowMemory<'m>(pub MemoryContext<'m>);

impl RowMemory<'_> {
    /// Calls `step` with each row, until it returns false. What one call allocates is freed before
    /// the next, and a cancellation acts between them.
    ///
    /// # Safety
    /// An error jumps over `step`, so it must have nothing to drop. It must keep nothing that is
    /// in this memory.
    #[inline(always)]
    pub unsafe fn for_each<T>(
        self,
        mut rows: impl Iterator<Item = T>,
        mut step: impl FnMut(T) -> bool,
    ) {
        let mut one_row = |row| {
            check_for_interrupts();
            let goes_on = step(row);
            // SAFETY: the caller keeps nothing there.
            unsafe { self.0.reset() };
            goes_on
        };
        // SAFETY: the caller vouches for `step`, and the rest is only borrowed.
        self.0.run(|| unsafe { protect(|| rows.all(&mut one_row)) });
    }
}

impl<'m> CompiledExpr<'m> {
    /// For an expression that is in no plan, and mentions only ordinary columns of a table.
    pub fn new(table: &Table, expr: Expr<'_>, memory: MemoryContext<'m>) -> Self {
        // SAFETY: the slot has its own copy of the descriptor, and the state its own of the
        // expression. The context is shut down before its memory goes; see `Drop`.
        memory.run(|| unsafe {
            let descriptor = pg!(CreateTupleDescCopy(table.open().descriptor().raw()));
            let slot = pg!(MakeSingleTupleTableSlot(descriptor, &pg_sys::TTSOpsVirtual));
            let context = pg!(CreateStandaloneExprContext());
            (*context).ecxt_scantuple = pg!(ExecStoreAllNullTuple(slot));
            let planned = pg!(expression_planner(pg!(copyObjectImpl(expr.raw.cast())).cast()));
            Self::of_state(pg!(ExecInitExpr(planned, null_mut())), context, expr, expr.of_type())
        })
    }

    /// # Safety
    /// `state` must evaluate `expr` to that type, in a context that has a virtual scan tuple. Both
    /// must live for `'m`.
    pub(super) unsafe fn of_state(
        state: *mut ExprState,
        context: *mut ExprContext,
        expr: Expr<'_>,
        of_type: Type,
    ) -> Self {
        // SAFETY: the caller vouches for the context.
        let (table, row_memory) = unsafe {
            let table = TupleDescriptor::new((*(*context).ecxt_scantuple).tts_tupleDescriptor);
            (table, RowMemory(MemoryContext::from_raw((*context).ecxt_per_tuple_memory)))
        };
        let type_of = |number: i16| Type::of(table.attributes()[number as usize - 1].atttypid);
        let inputs = expr.vars().iter().map(|var| (var.varattno, type_of(var.varattno))).collect();
        Self { state, context, row_memory, inputs, of_type, results: ColumnBuffer::default() }
    }

    /// The numbers of the columns that it needs, in rising order.
    pub fn inputs(&self) -> impl Iterator<Item = i16> {
        self.inputs.iter().map(|&(number, _)| number)
    }

    /// Its values in some rows of those columns, which it puts in `memory`. It stops at the row with
    /// which they take more than `budget` bytes.
    pub fn run<'a>(
        &'a mut self,
        columns: &[ColumnVector<'_>],
        rows: impl ExactSizeIterator<Item = usize>,
        budget: usize,
        memory: MemoryContext<'a>,
    ) -> ColumnVector<'a> {
        assert!(columns.iter().map(|it| it.of_type()).eq(self.inputs.iter().map(|it| it.1)));
        let (datums, nulls) = self.results.places(rows.len());
        let (mut len, mut total) = (0, 0);
        // SAFETY: the inputs are of their columns' types, and the step has nothing to drop. A result
        // is copied, since a subquery or a function may use the same memory for the next.
        unsafe {
            let slot = (*self.context).ecxt_scantuple;
            self.row_memory.for_each(rows, |row| {
                for (column, &(number, _)) in columns.iter().zip(&self.inputs) {
                    *(*slot).tts_values.add(number as usize - 1) = column.datums[row];
                    *(*slot).tts_isnull.add(number as usize - 1) = column.nulls[row];
                }
                let evaluate = (*self.state).evalfunc.unwrap_unchecked();
                let result: Datum = evaluate(self.state, self.context, &mut nulls[len]);
                if !nulls[len] {
                    let kept = Value::new(result, self.of_type, self.row_memory.0).copy(memory);
                    (datums[len], total) = (kept.datum, total + kept.size());
                }
                len += 1;
                total <= budget
            });
            ColumnVector::new(&datums[..len], nulls, self.of_type, memory)
        }
    }
}

impl Drop for CompiledExpr<'_> {
    fn drop(&mut self) {
        // This releases what the expression has pinned. In a plan the executor does that, and after
        // an error the transaction.
        // SAFETY: the context lives as long as we do, and is ours if it has no executor.
        unsafe {
            if (*self.context).ecxt_estate.is_null() && !std::thread::panicking() {
                pg!(FreeExprContext(self.context, true));
            }
        }
    }
}
