//! Evaluating an expression for many rows at once.

use pgrx::pg_sys::{self, Datum, ExprContext, ExprState};

use super::{Column, Expr, Rows, Setup, Type, list};
use crate::pg::Context;
use crate::pg::batch::Values;
use crate::pg::bridge::protect;

pub struct Expression {
    way: Way,
    of_type: Type,
    results: Values,
}

enum Way {
    /// It is this column of the batch.
    Read(usize),
    /// It is the same for every row, and is evaluated when the first needs it. Not before then,
    /// because it may raise an error.
    Once {
        program: Program,
        value: Option<Option<Datum>>,
        memory: Context,
    },
    EachRow(Program),
}

/// An expression as PostgreSQL evaluates it.
struct Program {
    state: *mut ExprState,
    /// For each column that it reads: the index in the batch, and the index in the table.
    columns: Vec<(usize, usize)>,
}

impl Program {
    /// Evaluates it for the row whose value in each column of the batch `input` gives. The result
    /// is copied, since a subquery or a function may use the same memory for the next.
    ///
    /// # Safety
    /// The inputs must be live and of their columns' types, and the caller must guard against errors.
    #[inline(always)]
    unsafe fn run(
        &self,
        context: *mut ExprContext,
        of_type: Type,
        input: impl Fn(usize) -> (Datum, bool),
    ) -> Option<Datum> {
        // SAFETY: the context's scan tuple has the table's columns, as the program expects.
        unsafe {
            if (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
                super::ProcessInterrupts();
            }
            let slot = (*context).ecxt_scantuple;
            for &(in_batch, in_table) in &self.columns {
                (*(*slot).tts_values.add(in_table), *(*slot).tts_isnull.add(in_table)) =
                    input(in_batch);
            }
            let mut is_null = false;
            let result =
                (*self.state).evalfunc.unwrap_unchecked()(self.state, context, &mut is_null);
            (!is_null).then(|| of_type.copy(result))
        }
    }
}

impl Setup<'_> {
    pub fn expression(&self, expr: Expr) -> Expression {
        let way = if let Some(number) = expr.column_number() {
            Way::Read(self.index_of(number))
        } else {
            // SAFETY: the expression belongs to the node's plan.
            let state = unsafe { pg!(ExecInitExpr(expr.0.cast(), self.node.cast())) };
            let program = self.program(state, expr);
            match expr.is_fixed() {
                true => Way::Once { program, value: None, memory: Context::current() },
                false => Way::EachRow(program),
            }
        };
        Expression { way, of_type: expr.result_type(), results: Values::default() }
    }

    /// Whether all the clauses are true. Each row goes through them in order before the next does.
    pub fn conjunction(&self, clauses: &[Expr]) -> Expression {
        assert!(!clauses.is_empty());
        let clauses = list(clauses.iter().map(|clause| clause.0));
        // SAFETY: the clauses belong to the node's plan.
        let state = unsafe { pg!(ExecInitQual(clauses, self.node.cast())) };
        let way = Way::EachRow(self.program(state, Expr(clauses.cast())));
        Expression { way, of_type: Type::of(pg_sys::BOOLOID), results: Values::default() }
    }

    fn program(&self, state: *mut ExprState, expr: Expr) -> Program {
        let numbers = expr.columns().into_iter().filter_map(Expr::column_number);
        Program { state, columns: numbers.map(|it| (self.index_of(it), it as usize - 1)).collect() }
    }

    fn index_of(&self, number: i16) -> usize {
        self.source.batch.numbers().binary_search(&number).expect("the plan's columns are read")
    }
}

impl Expression {
    pub fn of_type(&self) -> Type {
        self.of_type
    }

    pub fn evaluate<'a>(&'a mut self, rows: Rows<'a>) -> Column<'a> {
        let (len, of_type) = (rows.len(), self.of_type);
        let (batch, context) = (&rows.source.batch, rows.source.expression_context());
        if let (Way::Read(index), &[first, .., last]) = (&self.way, rows.places)
            && usize::from(last - first) + 1 == len
        {
            let (values, range) = (&batch.columns[*index], first.into()..usize::from(last) + 1);
            return Column {
                datums: &values.datums[range.clone()],
                nulls: &values.nulls[range],
                of_type,
            };
        }
        let Values { datums, nulls, .. } = &mut self.results;
        datums.resize(len.max(datums.len()), Datum::null());
        nulls.resize(datums.len(), true);
        let (datums, nulls) = (&mut datums[..len], &mut nulls[..len]);
        let results =
            rows.places.iter().map(|&it| usize::from(it)).zip(datums.iter_mut().zip(&mut *nulls));
        let split = |value: Option<Datum>| (value.unwrap_or(Datum::null()), value.is_none());
        match &mut self.way {
            _ if len == 0 => {}
            Way::Read(index) => {
                let Values { datums, nulls, .. } = &batch.columns[*index];
                results
                    .for_each(|(row, result)| (*result.0, *result.1) = (datums[row], nulls[row]));
            }
            Way::Once { program, value, memory } => {
                // SAFETY: it reads no column, and the guard catches errors.
                let value = split(*value.get_or_insert_with(|| unsafe {
                    protect(|| {
                        let value = program.run(context, of_type, |_| (Datum::null(), true));
                        value.map(|value| memory.run(|| of_type.copy(value)))
                    })
                }));
                datums.fill(value.0);
                nulls.fill(value.1);
            }
            // SAFETY: the inputs are the table's own, and the loop has nothing to drop.
            Way::EachRow(program) => unsafe {
                protect(|| {
                    for (row, result) in results {
                        let input = |index: usize| {
                            (batch.columns[index].datums[row], batch.columns[index].nulls[row])
                        };
                        (*result.0, *result.1) = split(program.run(context, of_type, input));
                    }
                })
            },
        }
        Column { datums, nulls, of_type }
    }

    /// The value that it would have in a row whose one column that it reads held `input`. That
    /// column, like the result, must be of a type that is passed by value.
    pub fn evaluate_for(&self, rows: Rows<'_>, column: &Self, input: Option<i64>) -> Option<Datum> {
        let (Way::EachRow(program), &Way::Read(index)) = (&self.way, &column.way) else {
            panic!("an expression of a column was expected");
        };
        assert!(matches!(program.columns[..], [(only, _)] if only == index));
        assert!(column.of_type.is_by_value() && self.of_type.is_by_value());
        let input = (Datum::from(input.unwrap_or(0) as usize), input.is_none());
        let context = rows.source.expression_context();
        // SAFETY: the input is no pointer, and the guard catches errors.
        unsafe { protect(|| program.run(context, self.of_type, |_| input)) }
    }

    /// Forgets a value that may be different in the next scan.
    pub fn forget(&mut self) {
        if let Way::Once { value, .. } = &mut self.way
            && let Some(value) = value.take().flatten().filter(|_| !self.of_type.is_by_value())
        {
            // SAFETY: the value is our own copy, and no column borrows it.
            unsafe { pg!(pfree(value.cast_mut_ptr())) }
        }
    }
}
