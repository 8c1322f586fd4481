//! The calls that are known to raise no error, whatever the values of their arguments.
//!
//! We sometimes evaluate a query's expressions on rows that PostgreSQL never would: on a sample, or on rows
//! that a join or an index would have skipped. Only the calls listed here may be evaluated on such rows.

use pg::catalog::{Function, TypeKind, is_btree_comparison, is_built_in, is_deterministic};
use pg::nodes::{Expr, FunctionCall};
use pg::{Oid, builtin};

/// Built-in functions that aren't marked leakproof, but raise no error for any value.
const INFALLIBLE: [u32; 15] = [
    builtin::F_LOWER_TEXT,
    builtin::F_UPPER_TEXT,
    builtin::F_BTRIM_TEXT,
    builtin::F_LENGTH_TEXT,
    builtin::F_TEXT_BPCHAR,
    builtin::F_DATE_TIMESTAMP,
    builtin::F_NUMERIC_INT2,
    builtin::F_NUMERIC_INT4,
    builtin::F_NUMERIC_INT8,
    builtin::F_FLOAT8_INT2,
    builtin::F_FLOAT8_INT4,
    builtin::F_FLOAT8_INT8,
    builtin::F_JSONB_OBJECT_FIELD,
    builtin::F_JSONB_OBJECT_FIELD_TEXT,
    builtin::F_JSONB_EXISTS,
];

/// Integer division and remainder, which fail only for a divisor of 0 or -1.
const DIVISIONS: [u32; 7] = [
    builtin::F_INT2MOD,
    builtin::F_INT4MOD,
    builtin::F_INT8MOD,
    builtin::F_INT24DIV,
    builtin::F_INT4DIV,
    builtin::F_INT84DIV,
    builtin::F_INT8DIV,
];

/// The `LIKE` functions. They fail only for a pattern that ends in an escape, or under a nondeterministic
/// collation.
const LIKE: [u32; 8] = [
    builtin::F_TEXTLIKE,
    builtin::F_TEXTNLIKE,
    builtin::F_TEXTICLIKE,
    builtin::F_TEXTICNLIKE,
    builtin::F_BPCHARLIKE,
    builtin::F_BPCHARNLIKE,
    builtin::F_BPCHARICLIKE,
    builtin::F_BPCHARICNLIKE,
];

/// Whether a call is one of the `LIKE` operators, which are infallible only with a known pattern.
pub fn is_like(call: &FunctionCall) -> bool {
    LIKE.contains(&call.function.to_u32())
}

/// Whether a call has no side effects and can't fail. The caller must check the argument expressions separately.
pub fn is_infallible_call(call: &FunctionCall) -> bool {
    let FunctionCall { function, operator, ref arguments, collation } = *call;
    if !arguments.iter().all(|&it| has_known_collation(it, collation)) {
        return false;
    }
    if is_like(call) {
        let pattern = arguments[1].constant_of(&[builtin::TEXTOID]);
        let has_no_trailing_escape = pattern.is_some_and(|it| !it.bytes().ends_with(b"\\"));
        return has_no_trailing_escape && collation != Oid::INVALID && is_deterministic(collation);
    }
    if DIVISIONS.contains(&function.to_u32()) {
        let integers = [builtin::INT2OID, builtin::INT4OID, builtin::INT8OID];
        return arguments[1].constant_of(&integers).is_some_and(|it| it.integer() > 0);
    }
    // Comparing arrays or rows fails if their elements or fields can't be compared.
    let compares_scalars = || {
        operator.is_some_and(|it| is_built_in(it) && is_btree_comparison(it))
            && matches!(
                arguments[0].without_relabel().of_type().kind(),
                TypeKind::Scalar | TypeKind::Enum
            )
    };
    Function::get(function).is_some_and(|it| {
        !it.is_volatile
            && (it.is_leakproof || INFALLIBLE.contains(&function.to_u32()) || compares_scalars())
    })
}

/// Whether a function with this input collation can compare a value: either the value is not collatable, or the
/// parser has determined a collation.
pub fn has_known_collation(value: Expr, collation: Oid) -> bool {
    value.collation() == Oid::INVALID || collation != Oid::INVALID
}
