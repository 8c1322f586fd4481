//! The conditions of a query.

use std::cmp::Ordering;
use std::ptr::{NonNull, null_mut};

use pgrx::pg_sys::{self, Oid, RestrictInfo};

use super::{ClassId, Planner, Rel, Relids};
use crate::pg::expr::Expr;
use crate::pg::nodes::{self, pointers};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Clause {
    planner: Planner,
    raw: NonNull<RestrictInfo>,
}

impl Clause {
    /// # Safety
    /// `list` must be null, or a list of this planner's clauses.
    pub(super) unsafe fn list(planner: Planner, list: *const pg_sys::List) -> Vec<Self> {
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

    pub fn expr(self) -> Expr {
        // SAFETY: see the parent module's comment.
        unsafe { Expr::new(self.get().clause) }
    }

    /// The class that it was derived from, if it is a join clause that was.
    pub fn class(self) -> Option<ClassId> {
        (!self.get().parent_ec.is_null()).then_some(ClassId(self.get().parent_ec))
    }

    /// Its operands and collation, if it is an equality that a B-tree knows.
    pub fn equality(self) -> Option<([Expr; 2], Oid)> {
        let operator = self
            .expr()
            .node::<pg_sys::OpExpr>()
            .filter(|_| !self.get().mergeopfamilies.is_null())?;
        // SAFETY: an operator's arguments are expressions.
        Some((unsafe { Expr::list(operator.args) }.try_into().ok()?, operator.inputcollid))
    }

    pub fn is_null_test(self) -> bool {
        self.expr().node::<pg_sys::NullTest>().is_some()
    }

    /// If it decides which rows an outer join or an anti-join matches, the side whose rows that keeps.
    pub fn preserved_side(self) -> Option<Relids> {
        (!self.get().is_pushed_down).then_some(Relids(self.get().outer_relids))
    }

    /// The relations that must have been joined before it can be applied.
    pub(super) fn needs(self) -> Relids {
        Relids(self.get().required_relids)
    }

    pub(super) fn is_applied_after(self, join: Rel) -> bool {
        self.get().is_pushed_down || self.needs().iter().any(|it| !join.relids().contains(it))
    }

    /// PostgreSQL's estimate of the share of a table's rows that pass all of some clauses, in which
    /// other tables' columns count as unknown constants.
    pub fn selectivity(clauses: &[Self], rel: Rel) -> f64 {
        let inner = pg_sys::JoinType::JOIN_INNER;
        // SAFETY: the list is of this planner's clauses.
        unsafe {
            pg!(clauselist_selectivity(
                rel.planner.raw(),
                Self::to_list(clauses),
                rel.place() as i32,
                inner,
                null_mut(),
            ))
        }
    }

    pub(super) fn to_list(clauses: &[Self]) -> *mut pg_sys::List {
        nodes::list(clauses.iter().map(|clause| clause.raw()))
    }

    /// The condition, with the present values of any stable functions and parameters, if it can be
    /// tried on any row without failing, leaking or having an effect.
    pub fn harmless(self) -> Option<Expr> {
        // Only what PostgreSQL's own estimate would evaluate is evaluated here.
        self.expr().is_harmless(true).then_some(())?;
        // SAFETY: the result is a new expression.
        let folded = unsafe {
            Expr::new(pg!(estimate_expression_value(self.planner.raw(), self.expr().raw())))
        };
        folded.is_harmless(false).then_some(folded)
    }
}

/// A comparison of a column with a constant, both of which are whole numbers, dates or times.
#[derive(Clone, Copy)]
pub struct Comparison {
    constant: i64,
    /// Whether it holds for a value below, at and above the constant.
    holds: [bool; 3],
}

impl Comparison {
    pub fn of(condition: Expr) -> Option<Self> {
        use pg_sys::{DATEOID, INT2OID, INT4OID, INT8OID, TIMESTAMPOID, TIMESTAMPTZOID};
        let operator = condition
            .node::<pg_sys::OpExpr>()
            .filter(|it| it.opno.to_u32() < pg_sys::FirstGenbkiObjectId)?;
        // SAFETY: an operator's arguments are expressions, and its name is a terminated string.
        let ([left, right], name) = unsafe {
            (
                Expr::list(operator.args).try_into().ok()?,
                crate::pg::text::owned(pg!(get_opname(operator.opno)))?,
            )
        };
        let constant = right.node::<pg_sys::Const>().filter(|constant| !constant.constisnull)?;
        let types = [left.type_oid(), constant.consttype];
        let are_alike = types.iter().all(|it| [INT2OID, INT4OID, INT8OID].contains(it))
            || types[0] == types[1] && [DATEOID, TIMESTAMPOID, TIMESTAMPTZOID].contains(&types[0]);
        let holds = match name.as_bytes() {
            b"<" => [true, false, false],
            b"<=" => [true, true, false],
            b"=" => [false, true, false],
            b"<>" => [true, false, true],
            b">=" => [false, true, true],
            b">" => [false, false, true],
            _ => return None,
        };
        let unused = 64 - 8 * constant.constlen.clamp(1, 8);
        let constant = (constant.constvalue.value() as i64) << unused >> unused;
        (left.var().is_some() && are_alike).then_some(Self { constant, holds })
    }

    #[inline]
    pub fn holds(&self, value: pg_sys::Datum) -> bool {
        self.holds[((value.value() as i64).cmp(&self.constant) as isize - Ordering::Less as isize)
            as usize]
    }
}
