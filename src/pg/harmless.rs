//! Which conditions may be tried on sampled rows while a query is planned.
//!
//! A sample may hold a row that has since been deleted, or that the query would never have reached.
//! So a condition must not be able to fail on any value, nor tell of one, nor have any effect.

use pgrx::pg_sys::{self, Oid};

use super::expr::Expr;
use super::privilege::may_call;
use super::{FromDatum, nodes};

/// Built-in functions that aren't marked leakproof, but fail on no value of a sample's size.
const TOTAL: [u32; 12] = [
    pg_sys::F_LOWER_TEXT,
    pg_sys::F_UPPER_TEXT,
    pg_sys::F_BTRIM_TEXT,
    pg_sys::F_LENGTH_TEXT,
    pg_sys::F_TEXT_BPCHAR,
    pg_sys::F_DATE_TIMESTAMP,
    pg_sys::F_NUMERIC_INT2,
    pg_sys::F_NUMERIC_INT4,
    pg_sys::F_NUMERIC_INT8,
    pg_sys::F_FLOAT8_INT2,
    pg_sys::F_FLOAT8_INT4,
    pg_sys::F_FLOAT8_INT8,
];

/// These fail only for a pattern that ends in an escape, or under a nondeterministic collation.
const LIKE: [u32; 8] = [
    pg_sys::F_TEXTLIKE,
    pg_sys::F_TEXTNLIKE,
    pg_sys::F_TEXTICLIKE,
    pg_sys::F_TEXTICNLIKE,
    pg_sys::F_BPCHARLIKE,
    pg_sys::F_BPCHARNLIKE,
    pg_sys::F_BPCHARICLIKE,
    pg_sys::F_BPCHARICNLIKE,
];

impl Expr {
    /// With `will_be_folded`, an operand that mentions no column is taken to become a constant where
    /// PostgreSQL's own estimate would evaluate it: in a comparison that is under nothing but AND, OR
    /// and NOT.
    pub(super) fn is_harmless(self, will_be_folded: bool) -> bool {
        let is_harmless = |part: &Self| part.is_harmless(false);
        // SAFETY: each node's arguments are expressions. This raises an error if the stack is too deep.
        unsafe {
            pg!(check_stack_depth());
            let call = |operator: Oid, function: Oid, collation: Oid, arguments| {
                let arguments = Self::list(arguments);
                let is_estimated = will_be_folded && pg!(get_oprrest(operator)) != Oid::INVALID;
                let is_folded = |it: &Self| is_estimated && it.vars().is_empty();
                !arguments.iter().all(is_folded)
                    && arguments.iter().all(|it| is_folded(it) || is_harmless(it))
                    && is_harmless_call(operator, function, collation, &arguments, will_be_folded)
            };
            if let Some(var) = self.var() {
                var.number > 0
            } else if let Some(it) = self.node::<pg_sys::OpExpr>() {
                call(it.opno, pg!(get_opcode(it.opno)), it.inputcollid, it.args)
            } else if let Some(it) = self.node::<pg_sys::ScalarArrayOpExpr>() {
                call(it.opno, pg!(get_opcode(it.opno)), it.inputcollid, it.args)
            } else if let Some(it) = self.node::<pg_sys::FuncExpr>() {
                call(Oid::INVALID, it.funcid, it.inputcollid, it.args)
            } else if let Some(it) = self.node::<pg_sys::BoolExpr>() {
                Self::list(it.args).iter().all(|part| part.is_harmless(will_be_folded))
            } else if let Some(it) = self.node::<pg_sys::CoalesceExpr>() {
                Self::list(it.args).iter().all(is_harmless)
            } else if let Some(it) = self.node::<pg_sys::NullTest>() {
                is_harmless(&Self::new(it.arg))
            } else if let Some(it) = self.node::<pg_sys::BooleanTest>() {
                is_harmless(&Self::new(it.arg))
            } else if let Some(it) = self.node::<pg_sys::RelabelType>() {
                is_harmless(&Self::new(it.arg))
            } else {
                self.node::<pg_sys::Const>().is_some()
            }
        }
    }
}

fn is_harmless_call(
    operator: Oid,
    function: Oid,
    collation: Oid,
    arguments: &[Expr],
    will_be_folded: bool,
) -> bool {
    if collation == Oid::INVALID && arguments.iter().any(|it| it.collation() != Oid::INVALID) {
        return false;
    }
    // SAFETY: the function and the operator exist, and a pattern is a text.
    unsafe {
        if LIKE.contains(&function.to_u32()) {
            let pattern = arguments[1]
                .node::<pg_sys::Const>()
                .filter(|it| !it.constisnull && it.consttype == pg_sys::TEXTOID);
            let is_whole =
                |it: &pg_sys::Const| !<&[u8]>::from_datum(it.constvalue).ends_with(b"\\");
            return collation != Oid::INVALID
                && pg!(get_collation_isdeterministic(collation))
                && (will_be_folded || pattern.is_some_and(is_whole));
        }
        // A sample holds no container, so a built-in comparison has nothing to fail on.
        let is_comparison = || {
            (1..pg_sys::FirstGenbkiObjectId).contains(&operator.to_u32()) && is_ordering(operator)
        };
        (TOTAL.contains(&function.to_u32()) || pg!(get_func_leakproof(function)) || is_comparison())
            && pg!(func_volatile(function)) as u8 != pg_sys::PROVOLATILE_VOLATILE
            && may_call(function)
    }
}

/// Whether a B-tree knows the operator or its negation.
fn is_ordering(operator: Oid) -> bool {
    // SAFETY: any OID may be asked about, and the result is a list of pointers.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        let uses = pg!(get_op_btree_interpretation(operator));
        #[cfg(feature = "pg18")]
        let uses = pg!(get_op_index_interpretation(operator));
        nodes::pointers::<()>(uses).next().is_some()
    }
}
