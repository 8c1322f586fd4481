//! Expressions of queries, plans and catalogs.

mod build;
mod calls;
mod form;
mod program;
mod strategy;

pub use calls::Invocation;
pub use form::{Form, FunctionCall};
pub use program::Program;
pub use strategy::Strategy;

use std::ffi::CStr;

use pgrx::pg_sys::{self, Node, Oid};

use super::nodes::{Tagged, cast, pointers};
use super::relation::Column;

/// A node of an expression tree. Every method rests on its being live.
#[derive(Clone, Copy)]
pub struct Expr(pub(super) *mut Node);

/// A column of one of a query's relations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Var {
    /// The relation's place in the range table.
    pub relation: u32,
    /// 0 for the whole row, and negative for a system column.
    pub number: i16,
}

impl PartialEq for Expr {
    fn eq(&self, other: &Self) -> bool {
        // SAFETY: both are live nodes.
        unsafe { pg!(equal(self.raw().cast(), other.raw().cast())) }
    }
}

impl Expr {
    /// # Safety
    /// `node` must be an expression that outlives every use of the result.
    pub(super) unsafe fn new<T>(node: *mut T) -> Self {
        assert!(!node.is_null());
        Self(node.cast())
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
        unsafe { Self::new(pg!(makeVar(1, number, type_oid, -1, collation, 0))) }
    }

    pub(super) fn raw(self) -> *mut Node {
        self.0
    }

    pub(super) fn node<'a, T: Tagged>(self) -> Option<&'a T> {
        // SAFETY: see `new`.
        unsafe { cast(self.raw()) }
    }

    pub fn type_oid(self) -> Oid {
        // SAFETY: see `new`.
        unsafe { pg!(exprType(self.raw())) }
    }

    pub fn collation(self) -> Oid {
        // SAFETY: see `new`.
        unsafe { pg!(exprCollation(self.raw())) }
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
        let found = unsafe { Self::list(pg!(pull_var_clause(self.raw(), flags as i32))) };
        let mut vars: Vec<_> = found.into_iter().filter_map(Self::var).collect();
        vars.sort_unstable();
        vars.dedup();
        vars
    }

    /// The tree as text, which is the same for equal expressions in one release of PostgreSQL.
    pub fn serialized(self) -> Vec<u8> {
        // SAFETY: the result is a terminated string.
        unsafe { CStr::from_ptr(pg!(nodeToString(self.raw().cast()))) }.to_bytes().to_vec()
    }
}
