//! Expressions in join keys, such as `lower(email)`.
//!
//! An expression appears in its key as a column with a negative attribute number, which is a hash of the
//! expression. So the planner can match a query's expression to a key without parsing or reading anything, and
//! a hash collision at worst misestimates a join. The expression's text is kept only to be sampled again, shown
//! and dumped.

use std::ffi::{CStr, CString};

use hyperbit_core::hash::{self, Sequence};
use pg::backend::settings::{self, CANONICAL};
use pg::backend::transaction;
use pg::catalog::{Attribute, Function, Table, TypeKind, is_built_in, is_superuser, type_exists};
use pg::fmgr::Row;
use pg::nodes::{Expr, ExprKind, ParseContext};
use pg::{MemoryContext, Oid};

use super::catalog::InternalTables;
use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_UNDEFINED_COLUMN, Result, SqlError};

pub fn is_computed(attnum: i16) -> bool {
    attnum < 0
}

/// Returns the number that stands for an expression in a key: a column's attribute number (0 for a system
/// column), or else a negative hash. The expression must be constant-folded, and reference only one table.
pub fn number_of(expression: Expr) -> i16 {
    if let Some(column) = expression.var() {
        return column.varattno.max(0);
    }
    let mut sequence = Sequence::new();
    expression.walk(|node| {
        // `kind` looks through a `RelabelType` to its argument, which the walk visits next. Hash it only then.
        if node.relabel().is_none() {
            sequence = sequence.then(hash_of_node(node));
        }
        true
    });
    sequence.finish() as i16 | i16::MIN
}

/// Hashes one node, without its arguments. A function is hashed by name, since `pg_upgrade` changes its OID.
fn hash_of_node(node: Expr) -> u64 {
    match node.kind() {
        ExprKind::Var(column) => hash::integer(column.varattno.into()),
        ExprKind::Const(Some(value)) if value.of_type().is_by_value() => {
            hash::integer(value.integer())
        }
        ExprKind::Const(Some(value)) => hash::bytes(value.bytes()),
        _ => {
            let functions = node.functions().into_iter().filter_map(Function::get);
            functions.map(|it| hash::bytes(it.name.as_bytes())).fold(0, u64::wrapping_add)
        }
    }
}

/// Checks that an expression may be in a key. It will be evaluated as the table's owner, who need not have
/// written the query that it comes from. So it may call only that role's functions, or a superuser's.
fn check(expression: Expr, table: &Table) -> Result<()> {
    let is_trusted = |function| {
        Function::get(function).is_some_and(|it| it.owner == table.owner || is_superuser(it.owner))
    };
    // A constant's text is parsed again at each refresh, which for a domain runs its constraints.
    let may_run_checks = |node: Expr| {
        let is_simple = || {
            node.of_type().oid() == node.type_oid()
                && matches!(node.of_type().kind(), TypeKind::Scalar | TypeKind::Enum)
        };
        matches!(node.kind(), ExprKind::Const(_)) && !is_built_in(node.type_oid()) && !is_simple()
    };
    let reason = if !table.is_owned_by_user() {
        "can be sampled only by the table's owner"
    } else if expression.any(|node| !node.is_plain_computation() || may_run_checks(node))
        || expression.vars().iter().any(|column| column.varattno <= 0)
    {
        "holds a parameter, a subquery or something else that can't be computed from a row"
    } else if expression.is_mutable() {
        "is not immutable"
    } else if expression.any(|node| !node.functions().into_iter().all(is_trusted)) {
        "calls a function that belongs to neither the table's owner nor a superuser"
    } else {
        return Ok(());
    };
    let message = format!("an expression of {table} {reason}");
    Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message))
}

fn simplify<'m>(expression: Expr<'m>, table: &Table) -> Result<Expr<'m>> {
    check(expression, table)?;
    Ok(transaction::as_role(table.owner, || settings::with(&CANONICAL, || expression.simplified())))
}

/// Checks an expression, and returns the pseudo-column that stands for it in a key, named by its deparsed text.
pub fn pseudo_column(expression: Expr, table: &Table) -> Result<Attribute> {
    let expression = expression.without_relabel();
    let attnum = number_of(simplify(expression, table)?);
    let name = settings::with(&CANONICAL, || expression.deparse(table));
    let (type_oid, collation) = (expression.type_oid(), expression.collation());
    // The expression may have been simplified to a plain column.
    Ok(table.column(attnum).unwrap_or(Attribute {
        attnum,
        name,
        type_oid,
        collation,
        is_virtual: false,
        is_not_null: false,
    }))
}

pub fn parse<'m>(text: &CStr, table: &Table, memory: MemoryContext<'m>) -> Result<Expr<'m>> {
    let parse = || Expr::parse(text, table, ParseContext::IndexExpression, memory);
    transaction::as_role(table.owner, || settings::with(&CANONICAL, parse))
}

/// Returns the expression that computes one column or pseudo-column of a key. The table must be locked.
pub fn expression<'m>(
    part: &Attribute,
    table: &Table,
    memory: MemoryContext<'m>,
) -> Result<Expr<'m>> {
    if !is_computed(part.attnum) {
        return Ok(Expr::of_column(part, memory));
    }
    let expression = simplify(parse(&part.name, table, memory)?, table)?;
    if number_of(expression) != part.attnum {
        let message = "its columns or functions have changed since it was first sampled";
        return Err(SqlError::new(ERRCODE_UNDEFINED_COLUMN, message));
    }
    Ok(expression)
}

fn read(row: &Row<'_>) -> Attribute {
    Attribute {
        attnum: row.get("number"),
        name: row.get::<CString>("expression"),
        type_oid: row.get("type_oid"),
        collation: row.get("collation_oid"),
        is_virtual: false,
        is_not_null: false,
    }
}

/// Returns the stored pseudo-column with this number, unless its type has been dropped.
pub fn find(internal: InternalTables, table: Oid, attnum: i16) -> Option<Attribute> {
    let store = internal.computed?;
    let parts = store.if_readable(|| store.rows(Some(table), read))?;
    parts.into_iter().find(|it| it.attnum == attnum && type_exists(it.type_oid))
}

/// Stores a pseudo-column, replacing any that has the same number. Ignores a plain column. The table's keys
/// must be locked.
pub fn record(internal: InternalTables, table: Oid, part: &Attribute) {
    let Some(store) = internal.computed.filter(|_| is_computed(part.attnum)) else { return };
    store.delete(Some(table), |row| read(row).attnum == part.attnum);
    store.insert(&[
        ("relid", &table),
        ("number", &part.attnum),
        ("expression", &part.name),
        ("type_oid", &part.type_oid),
        ("collation_oid", &part.collation),
    ]);
}
