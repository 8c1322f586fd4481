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

/// An `ExprState` for an expression over one table's columns, with the `ExprContext` in which it is evaluated.
pub struct CompiledExpr<'m> {
    state: *mut ExprState,
    /// Its `ecxt_scantuple` is a virtual slot with all of the table's attributes.
    context: *mut ExprContext,
    row_memory: PerTupleMemory<'m>,
    /// The numbers and types of the attributes that the expression reads, in ascending order.
    inputs: Vec<(i16, Type)>,
    of_type: Type,
    results: ColumnBuffer,
}

/// A per-tuple memory context: an `ExprContext`'s `ecxt_per_tuple_memory`.
#[derive(Clone, Copy)]
pub(super) struct PerTupleMemory<'m>(pub MemoryContext<'m>);

impl PerTupleMemory<'_> {
    /// Calls `step` with each row, in this memory context, until `step` returns false. Each call is preceded by a
    /// check for interrupts, and followed by a reset of the context.
    ///
    /// # Safety
    /// An error longjmps over `step`, so `step` must have nothing to drop. It must keep nothing that is allocated
    /// in this memory context.
    #[inline(always)]
    pub unsafe fn for_each<T>(
        self,
        mut rows: impl Iterator<Item = T>,
        mut step: impl FnMut(T) -> bool,
    ) {
        let mut one_row = |row| {
            check_for_interrupts();
            let goes_on = step(row);
            // SAFETY: `step` keeps nothing that is allocated in this context.
            unsafe { self.0.reset() };
            goes_on
        };
        // SAFETY: the caller vouches for `step`, and the closure only borrows the iterator, so it has nothing to drop.
        self.0.run(|| unsafe { protect(|| rows.all(&mut one_row)) });
    }
}

impl<'m> CompiledExpr<'m> {
    /// Prepares an expression outside any plan, with `expression_planner` and `ExecInitExpr`. The expression may
    /// refer only to the user columns of `table`.
    pub fn new(table: &Table, expr: Expr<'_>, memory: MemoryContext<'m>) -> Self {
        // SAFETY: the slot has its own copy of the descriptor, and the `ExprState` its own copy of the expression.
        // `Drop` shuts the `ExprContext` down before its memory is freed.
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
    /// `state` must evaluate `expr` to a value of `of_type`, and `context` must have a virtual scan tuple. Both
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
            (table, PerTupleMemory(MemoryContext::from_raw((*context).ecxt_per_tuple_memory)))
        };
        let type_of = |number: i16| Type::of(table.attributes()[number as usize - 1].atttypid);
        let inputs = expr.vars().iter().map(|var| (var.varattno, type_of(var.varattno))).collect();
        Self { state, context, row_memory, inputs, of_type, results: ColumnBuffer::default() }
    }

    /// Returns the numbers of the attributes that the expression reads, in ascending order.
    pub fn inputs(&self) -> impl Iterator<Item = i16> {
        self.inputs.iter().map(|&(number, _)| number)
    }

    /// Evaluates the expression for one row, whose columns `value_of` gives by attribute number.
    pub fn evaluate<'a, 'v>(
        &mut self,
        value_of: impl Fn(i16) -> Option<Value<'v>>,
        memory: MemoryContext<'a>,
    ) -> Option<Value<'a>> {
        let cell = |&(attnum, of_type): &(i16, Type)| {
            let value = value_of(attnum).inspect(|it| assert_eq!(it.of_type(), of_type));
            ([value.map_or(Datum::null(), |it| it.datum)], [value.is_none()], of_type)
        };
        let (cells, of_type) = (Vec::from_iter(self.inputs.iter().map(cell)), self.of_type);
        // SAFETY: each datum has been checked to be of its type, and `run` copies the result into `memory`.
        unsafe {
            let columns: Vec<_> =
                cells.iter().map(|it| ColumnVector::new(&it.0, &it.1, it.2, memory)).collect();
            let result = self.run(&columns, 0..1, usize::MAX, memory).get(0)?;
            Some(Value::new(result.datum, of_type, memory))
        }
    }

    /// Evaluates the expression for `rows` of `columns`, which must match [`Self::inputs`], and copies the results
    /// into `memory`. Stops after the row that takes their total size over `budget` bytes.
    pub fn run<'a>(
        &'a mut self,
        columns: &[ColumnVector<'_>],
        rows: impl ExactSizeIterator<Item = usize>,
        budget: usize,
        memory: MemoryContext<'a>,
    ) -> ColumnVector<'a> {
        assert!(columns.iter().map(|it| it.of_type()).eq(self.inputs.iter().map(|it| it.1)));
        let (datums, nulls) = self.results.first_mut(rows.len());
        let (mut len, mut total) = (0, 0);
        // SAFETY: the inputs are of their attributes' types, and the closure has nothing to drop. Each result is
        // copied, since a subquery or a function may reuse its memory for the next result.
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
        // SAFETY: the context is live, and is freed only if no executor owns it. `FreeExprContext` releases what the
        // expression has pinned. After an error, the transaction's abort does that.
        unsafe {
            if (*self.context).ecxt_estate.is_null() && !std::thread::panicking() {
                pg!(FreeExprContext(self.context, true));
            }
        }
    }
}
