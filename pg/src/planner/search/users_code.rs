//! Proving that making a query level's paths runs no user's code.
//!
//! To estimate a qual, the planner evaluates its stable functions, and applies its operators to the values
//! in a column's statistics. So every function in a qual must be known to do nothing but compute.

use pgrx::pg_sys::{self, Oid};

use crate::catalog::{Function, TypeKind, is_built_in};
use crate::nodes::{Expr, ExprKind};
use crate::planner::Planner;

/// Whether the planner may call a function that could run SQL or change a setting.
pub(super) fn may_run(planner: Planner) -> bool {
    let predicates = planner.rels().into_iter().flat_map(|rel| rel.index_predicates());
    let mut exprs = planner.scan_and_join_exprs().into_iter().chain(predicates);
    exprs.any(|expr| expr.any(|node| !only_computes(node)))
}

fn only_computes(node: Expr) -> bool {
    let mut functions = node.functions();
    if let ExprKind::Call(call) | ExprKind::ScalarArrayOp { call, .. } = node.kind() {
        functions.extend(call.operator.into_iter().flat_map(related_functions));
    }
    if functions.is_empty() {
        return true;
    }
    let values = [vec![node], node.operands()].concat();
    functions.into_iter().filter_map(Function::get).all(|function| {
        match (function.is_immutable, is_built_in(function.oid)) {
            // The functions of a composite type or a user's range type call those of its fields or subtype.
            (true, _) => {
                function.is_compiled && values.iter().all(|&it| has_no_nested_user_types(it))
            }
            // The text and JSON forms of a user's type can run its casts and constraints, and the
            // functions that make XML of tables run queries. `pg_input_is_valid` runs a domain's checks.
            (false, true) => {
                !function.name.as_bytes().starts_with(b"pg_")
                    && values.iter().all(|it| {
                        is_built_in(it.type_oid())
                            && it.type_oid() != pg_sys::XMLOID
                            && has_no_nested_user_types(*it)
                    })
            }
            (false, false) => false,
        }
    })
}

/// Returns the functions of a user-defined operator's commutator and negator, which selectivity estimators
/// may call instead of the operator's own.
fn related_functions(operator: Oid) -> Vec<Oid> {
    if is_built_in(operator) {
        return Vec::new();
    }
    // SAFETY: each of these gives the invalid OID for an operator that doesn't exist.
    unsafe {
        let (commutator, negator) = (pg!(get_commutator(operator)), pg!(get_negator(operator)));
        [commutator, negator, pg!(get_negator(commutator)), pg!(get_commutator(negator))]
            .map(|it| pg!(get_opcode(it)))
            .into()
    }
}

/// Whether the functions of a value's type, or of its element type, can't call those of a user's type nested in it.
fn has_no_nested_user_types(value: Expr) -> bool {
    let of_type = value.of_type();
    let element = of_type.element().unwrap_or(of_type);
    match element.kind() {
        TypeKind::Scalar | TypeKind::Enum => true,
        TypeKind::Range | TypeKind::Multirange => is_built_in(element.oid()),
        TypeKind::Pseudo => element.oid() == pg_sys::ANYENUMOID,
        TypeKind::Array | TypeKind::Row => false,
    }
}
