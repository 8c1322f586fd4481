//! Which changes of type leave stored keys, states and hashes right.

use hyperbit_core::HashScheme;
use pg::Oid;
use pg::builtin::{
    FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID, TEXTOID, TIMEOID, TIMESTAMPOID,
    TIMESTAMPTZOID, TIMETZOID, VARBITOID, VARCHAROID,
};
use pg::catalog::{Function, is_built_in, is_user_defined};
use pg::nodes::{Aggref, DeclaredType, Expr};

use crate::hashing;
use crate::rollups::definition::Definition;

const INTEGERS: [Oid; 3] = [INT2OID, INT4OID, INT8OID];

/// `NUMERIC_MAX_PRECISION`.
const MOST_DIGITS: i32 = 1000;

/// `MAX_TIMESTAMP_PRECISION` and `MAX_TIME_PRECISION`.
const MOST_DIGITS_OF_SECONDS: i32 = 6;

/// `VARHDRSZ`, which is added to the typmod of a `numeric`.
const TYPMOD_OFFSET: i32 = 4;

/// Returns the scale that all the values of a `numeric` have, if they have one.
fn scale_of(of_type: DeclaredType) -> Option<i32> {
    let bits =
        Some(of_type.typmod - TYPMOD_OFFSET).filter(|&it| it >= 0 && of_type.oid == NUMERICOID)?;
    // The scale is a signed number of 11 bits.
    Some(((bits & 0x7ff) ^ 0x400) - 0x400)
}

/// Whether a cast gives each value an equal one, or else raises an error.
pub fn keeps_values(from: DeclaredType, to: DeclaredType) -> bool {
    let is_no_narrower = to.typmod < 0 || (0..=to.typmod).contains(&from.typmod);
    let scale = |it: DeclaredType| scale_of(it).unwrap_or(i32::MAX);
    let is_kept = match (from.oid, to.oid) {
        (INT2OID | INT4OID | INT8OID, INT2OID | INT4OID | INT8OID) | (FLOAT4OID, FLOAT8OID) => true,
        (INT2OID | INT4OID | INT8OID, NUMERICOID) => scale(to) >= 0,
        (NUMERICOID, NUMERICOID) => scale(to) >= scale(from),
        (TEXTOID | VARCHAROID, TEXTOID | VARCHAROID) => is_no_narrower,
        (VARBITOID, VARBITOID) => is_no_narrower,
        (TIMESTAMPOID | TIMESTAMPTZOID | TIMEOID | TIMETZOID, _) => {
            from.oid == to.oid && (is_no_narrower || to.typmod == MOST_DIGITS_OF_SECONDS)
        }
        _ => (from.oid, from.typmod) == (to.oid, to.typmod),
    };
    is_kept && from.collation == to.collation
}

/// Casts a stored number to the scale of a `numeric` that it stands for, or is a sum of. Leaves anything else as it is.
pub fn with_scale_of<'m>(stored: Expr<'m>, like: Expr<'_>) -> Expr<'m> {
    let typmod = |scale: i32| (MOST_DIGITS << 16 | scale & 0x7ff) + TYPMOD_OFFSET;
    scale_of(like.declared_type())
        .and_then(|it| stored.cast_to(NUMERICOID, typmod(it)))
        .unwrap_or(stored)
}

/// Whether two arguments of a sketch's aggregate hash equal values alike.
pub fn hash_alike(a: Expr<'_>, b: Expr<'_>, scheme: HashScheme) -> bool {
    let family = |it: Expr<'_>| hashing::family(it.type_oid(), it.collation());
    let hashes_bytes = ![HashScheme::Xxh3, HashScheme::DataSketches].contains(&scheme);
    let form = |it: Expr<'_>| (it.of_type().fixed_size(), scale_of(it.declared_type()));
    family(a) == family(b) && (!hashes_bytes || form(a) == form(b))
}

/// Whether a query computes the same values after one of its columns has had a change that [`keeps_values`]. An equal
/// number of another type may not do: `7 / 2` is 3, and `7.0 / 2` is not.
pub fn computes_alike(
    old: &Definition<'_>,
    new: &Definition<'_>,
    attnum: i16,
    [from, to]: [DeclaredType; 2],
) -> bool {
    let is_number =
        |oid| INTEGERS.contains(&oid) || [NUMERICOID, FLOAT4OID, FLOAT8OID].contains(&oid);
    // A user's function may be overloaded for the new type.
    let old_functions = functions_of(old);
    if functions_of(new).iter().any(|it| is_user_defined(*it) && !old_functions.contains(it)) {
        return false;
    }
    if !is_number(to.oid)
        || from.oid == to.oid && scale_of(to).is_none_or(|it| scale_of(from) == Some(it))
    {
        return true;
    }
    let is_changed = |it: &Expr| {
        is_number(it.of_type().oid()) && it.vars().iter().any(|it| it.varattno == attnum)
    };
    let is_alike = |node: Expr| {
        let operands = node.operands();
        if !operands.iter().any(is_changed) {
            return true;
        }
        let types: Vec<_> = operands.iter().map(|it| it.of_type().oid()).collect();
        let functions: Vec<_> = node.functions().into_iter().filter_map(Function::get).collect();
        match INTEGERS.contains(&to.oid) {
            true => functions
                .iter()
                .all(|it| is_exact(it) || old_functions.contains(&it.oid) && it.takes(&types)),
            false => {
                node.of_type().oid() == pg::builtin::BOOLOID && functions.iter().all(is_comparison)
            }
        }
    };
    // What is done with an aggregate's result is done anew whenever the view is read.
    let inputs = new
        .calls
        .iter()
        .flat_map(|it| it.aggregate.arguments().into_iter().chain(it.aggregate.filter()));
    !inputs
        .chain(new.keys.iter().copied())
        .chain(new.condition)
        .any(|it| it.any(|node| !is_alike(node)))
}

/// Returns the functions, other than aggregates, that a query calls.
fn functions_of(definition: &Definition<'_>) -> Vec<Oid> {
    let mut functions = Vec::new();
    for expression in definition.expressions() {
        expression.walk(|node| {
            functions.extend(node.functions().into_iter().filter(|_| Aggref::of(node).is_none()));
            true
        });
    }
    functions
}

/// Returns what follows the type in the name of a built-in function of numbers, such as `eq` for `int48eq`.
fn operation_of(function: &Function) -> Option<&str> {
    let name = function.name.to_str().ok().filter(|_| is_built_in(function.oid))?;
    let rest = ["int", "float", "numeric"].into_iter().find_map(|it| name.strip_prefix(it));
    Some(rest.map_or(name, |it| it.trim_start_matches(['2', '4', '8', '_'])))
}

fn is_comparison(function: &Function) -> bool {
    operation_of(function).is_some_and(|it| ["eq", "ne", "lt", "le", "gt", "ge"].contains(&it))
}

/// Whether a function of integers is the same for each width, as far as it doesn't overflow. A cast has no operation.
fn is_exact(function: &Function) -> bool {
    const OPERATIONS: [&str; 12] =
        ["", "pl", "mi", "mul", "div", "mod", "um", "abs", "and", "or", "out", "textin"];
    is_comparison(function) || operation_of(function).is_some_and(|it| OPERATIONS.contains(&it))
}
