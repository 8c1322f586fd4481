//! The quals of a query, as the planner holds them.

use std::ptr::{NonNull, null_mut};

use pgrx::pg_sys::{self, Oid, RestrictInfo};

use super::{ClassId, Planner, Rel, Relids};
use crate::nodes::{self, Expr, pointers};

/// A `RestrictInfo`, with the planner of its query level.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Clause<'p> {
    pub(super) planner: Planner<'p>,
    raw: NonNull<RestrictInfo>,
}

impl<'p> Clause<'p> {
    /// # Safety
    /// `list` must be null, or a list of this planner's clauses.
    pub(super) unsafe fn list(planner: Planner<'p>, list: *const pg_sys::List) -> Vec<Self> {
        // SAFETY: the caller vouches for the list.
        unsafe {
            pointers(list).filter_map(NonNull::new).map(|raw| Self { planner, raw }).collect()
        }
    }

    fn get(&self) -> &RestrictInfo {
        // SAFETY: see the parent module's comment.
        unsafe { self.raw.as_ref() }
    }

    pub(super) fn raw(self) -> *mut RestrictInfo {
        self.raw.as_ptr()
    }

    pub fn expr(self) -> Expr<'p> {
        // SAFETY: see the parent module's comment.
        unsafe { Expr::new(self.get().clause, self.planner.memory) }
    }

    /// Returns `parent_ec`, if this is a join clause that was derived from an equivalence class.
    pub fn class(self) -> Option<ClassId> {
        (!self.get().parent_ec.is_null()).then_some(ClassId(self.get().parent_ec))
    }

    /// Returns the operands and the input collation, if the clause is a mergejoinable equality (`mergeopfamilies`).
    pub fn equality(self) -> Option<([Expr<'p>; 2], Oid)> {
        let operator = self
            .expr()
            .node::<pg_sys::OpExpr>()
            .filter(|_| !self.get().mergeopfamilies.is_null())?;
        // SAFETY: an operator's arguments are expressions.
        Some((
            unsafe { Expr::all(operator.args, self.planner.memory) }.try_into().ok()?,
            operator.inputcollid,
        ))
    }

    /// Whether the clause has no `Var` of this query level and no volatile function, and so is tested only once.
    pub(super) fn is_pseudoconstant(self) -> bool {
        self.get().pseudoconstant
    }

    pub fn is_null_test(self) -> bool {
        self.expr().node::<pg_sys::NullTest>().is_some()
    }

    /// Returns `outer_relids`, the non-nullable side, if this is a join qual of an outer join or an anti-join
    /// and not a pushed-down qual.
    pub fn preserved_side(self) -> Option<Relids<'p>> {
        (!self.get().is_pushed_down).then_some(Relids::new(self.get().outer_relids))
    }

    /// Returns `required_relids`, the relations that must have been joined before the clause can be applied.
    pub(super) fn required_relids(self) -> Relids<'p> {
        Relids::new(self.get().required_relids)
    }

    /// Whether the clause filters an outer join's result, rather than deciding which rows match
    /// (`RINFO_IS_PUSHED_DOWN`).
    pub(super) fn is_pushed_down(self, join: Rel<'p>) -> bool {
        self.get().is_pushed_down || !self.required_relids().is_subset(join.relids())
    }

    /// Returns the selectivity of some clauses on one table (`clauselist_selectivity`). Other tables' columns
    /// count as unknown constants.
    pub fn selectivity(clauses: &[Self], rel: Rel<'p>) -> f64 {
        let inner = pg_sys::JoinType::JOIN_INNER;
        // SAFETY: the list is of this planner's clauses.
        unsafe {
            pg!(clauselist_selectivity(
                rel.planner.raw(),
                Self::to_list(clauses),
                rel.relid() as i32,
                inner,
                null_mut(),
            ))
        }
    }

    pub(super) fn to_list(clauses: &[Self]) -> *mut pg_sys::List {
        nodes::list(clauses.iter().map(|clause| clause.raw()))
    }

    /// Returns the clause after `estimate_expression_value`, which substitutes the current values of stable
    /// functions and parameters. Evaluating those may raise an error.
    pub fn folded(self) -> Expr<'p> {
        let fold = || {
            // SAFETY: the clause is this planner's.
            unsafe { pg!(estimate_expression_value(self.planner.raw(), self.expr().raw)) }
        };
        // SAFETY: the result is a new expression.
        unsafe { Expr::build(self.planner.memory, fold) }
    }
}
