//! Evaluating an expression for many rows at once.

use pgrx::pg_sys::{self, Datum, ExprContext, ExprState};

use super::{Column, Expr, Rows, Setup, Type, list};
use crate::pg::Context;
use crate::pg::batch::Values;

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
    /// lasts only until the next, since a subquery or a function may use the same memory again.
    ///
    /// # Safety
    /// The inputs must be live and of their columns' types, and the caller must guard against errors.
    #[inline(always)]
    unsafe fn run(
        &self,
        context: *mut ExprContext,
        input: impl Fn(usize) -> (Datum, bool),
    ) -> Option<Datum> {
        // SAFETY: the context's scan tuple has the table's columns, as the program expects.
        unsafe {
            let slot = (*context).ecxt_scantuple;
            for &(in_batch, in_table) in &self.columns {
                (*(*slot).tts_values.add(in_table), *(*slot).tts_isnull.add(in_table)) =
                    input(in_batch);
            }
            let mut is_null = false;
            let result =
                (*self.state).evalfunc.unwrap_unchecked()(self.state, context, &mut is_null);
            (!is_null).then_some(result)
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

    /// Its values in the rows. If they have to be computed and take more than `budget` bytes, it
    /// stops at the row with which they do.
    pub fn evaluate<'a>(&'a mut self, rows: Rows<'a>, budget: usize) -> Column<'a> {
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
        let split = |value: Option<Datum>| (value.unwrap_or(Datum::null()), value.is_none());
        let mut evaluated = len;
        match &mut self.way {
            _ if len == 0 => {}
            Way::Read(index) => {
                let read = &batch.columns[*index];
                for ((datum, is_null), &place) in
                    datums.iter_mut().zip(&mut *nulls).zip(rows.places)
                {
                    let place = usize::from(place);
                    (*datum, *is_null) = (read.datums[place], read.nulls[place]);
                }
            }
            Way::Once { program, value, memory } => {
                if value.is_none() {
                    // SAFETY: it reads no column, and the step has nothing to drop.
                    unsafe {
                        rows.take(1).for_each(|_| {
                            let result = program.run(context, |_| (Datum::null(), true));
                            *value = Some(result.map(|it| memory.run(|| of_type.copy(it))));
                            true
                        })
                    }
                }
                let (datum, is_null) = split(value.flatten());
                datums.fill(datum);
                nulls.fill(is_null);
            }
            Way::EachRow(program) => {
                let (scratch, mut total) = (rows.source.scratch, 0);
                // SAFETY: the inputs are the table's own, and the step has nothing to drop.
                unsafe {
                    rows.for_each(|row| {
                        let place = usize::from(rows.places[row]);
                        let input = |index: usize| {
                            (batch.columns[index].datums[place], batch.columns[index].nulls[place])
                        };
                        let mut result = program.run(context, input);
                        if let Some(value) = result.as_mut().filter(|_| !of_type.is_by_value()) {
                            *value = scratch.run(|| of_type.copy(*value));
                            total += of_type.size_of(*value);
                        }
                        (datums[row], nulls[row]) = split(result);
                        evaluated = row + 1;
                        total <= budget
                    })
                }
            }
        }
        Column { datums, nulls, of_type }.take(evaluated)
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
        let mut result = None;
        // SAFETY: the input is no pointer, and the step has nothing to drop.
        unsafe {
            rows.take(1).for_each(|_| {
                result = program.run(context, |_| input);
                true
            })
        }
        result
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
