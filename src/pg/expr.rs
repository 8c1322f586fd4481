//! Expressions, and their evaluation outside any plan.

use std::ffi::CStr;
use std::ptr::{NonNull, null_mut};

use pgrx::pg_sys::{self, Node, Oid};

use super::batch::Values;
use super::nodes::{Tagged, cast, pointers};
use super::relation::Column;

/// A node of an expression tree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Expr(NonNull<Node>);

/// A column of one of a query's relations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Var {
    /// The relation's place in the range table.
    pub relation: u32,
    /// 0 for the whole row, and negative for a system column.
    pub number: i16,
}

impl Expr {
    /// # Safety
    /// `node` must be an expression that outlives every use of the result.
    pub(super) unsafe fn new<T>(node: *mut T) -> Self {
        Self(NonNull::new(node.cast()).expect("an expression is not null"))
    }

    /// # Safety
    /// `list` must be null, or a list of such expressions.
    pub(super) unsafe fn list(list: *const pg_sys::List) -> Vec<Self> {
        // SAFETY: the caller vouches for the list.
        unsafe { pointers::<Node>(list).map(|node| Self::new(node)).collect() }
    }

    /// A column of relation 1, in the current memory context.
    pub fn of_column(column: &Column) -> Self {
        let Column { number, type_oid, collation, .. } = *column;
        // SAFETY: the node is new.
        unsafe { Self::new(pg_sys::makeVar(1, number, type_oid, -1, collation, 0)) }
    }

    pub(super) fn raw(self) -> *mut Node {
        self.0.as_ptr()
    }

    pub(super) fn node<'a, T: Tagged>(self) -> Option<&'a T> {
        // SAFETY: see `new`.
        unsafe { cast(self.raw()) }
    }

    pub fn type_oid(self) -> Oid {
        // SAFETY: see `new`.
        unsafe { pg_sys::exprType(self.raw()) }
    }

    pub fn collation(self) -> Oid {
        // SAFETY: see `new`.
        unsafe { pg_sys::exprCollation(self.raw()) }
    }

    /// The expression without the casts that change only its type's name.
    pub fn unlabelled(self) -> Self {
        // SAFETY: a relabelling wraps another expression.
        self.node()
            .map_or(self, |it: &pg_sys::RelabelType| unsafe { Self::new(it.arg) }.unlabelled())
    }

    /// The column of this query level that this is, if it is one, perhaps relabelled.
    pub fn var(self) -> Option<Var> {
        let var = self.unlabelled().node::<pg_sys::Var>().filter(|var| var.varlevelsup == 0)?;
        Some(Var { relation: var.varno as u32, number: var.varattno })
    }

    /// The columns that it mentions, each once.
    pub fn vars(self) -> Vec<Var> {
        let flags = pg_sys::PVC_RECURSE_AGGREGATES
            | pg_sys::PVC_RECURSE_WINDOWFUNCS
            | pg_sys::PVC_RECURSE_PLACEHOLDERS;
        // SAFETY: the result is a list of parts of this expression.
        let found = unsafe { Self::list(pg_sys::pull_var_clause(self.raw(), flags as i32)) };
        let mut vars: Vec<_> = found.into_iter().filter_map(Self::var).collect();
        vars.sort_unstable();
        vars.dedup();
        vars
    }

    /// The tree as text, which is the same for equal expressions in one release of PostgreSQL.
    pub fn serialized(self) -> Vec<u8> {
        // SAFETY: the result is a terminated string.
        unsafe { CStr::from_ptr(pg_sys::nodeToString(self.raw().cast())) }.to_bytes().to_vec()
    }
}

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
            let relation = pg_sys::table_open(table, pg_sys::NoLock as i32);
            let descriptor = pg_sys::CreateTupleDescCopy((*relation).rd_att);
            pg_sys::table_close(relation, pg_sys::NoLock as i32);
            assert!(columns.iter().all(|&it| (1..=(*descriptor).natts).contains(&it.into())));
            let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &pg_sys::TTSOpsVirtual);
            (*slot).tts_isnull.write_bytes(1, (*descriptor).natts as usize);
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_scantuple = pg_sys::ExecStoreVirtualTuple(slot);
            let planned = pg_sys::expression_planner(expression.raw().cast());
            Self { state: pg_sys::ExecInitExpr(planned, null_mut()), context, columns }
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
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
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
            unsafe { pg_sys::FreeExprContext(self.context, true) }
        }
    }
}
