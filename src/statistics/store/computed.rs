//! The parts of keys that are expressions, such as `lower(email)`.
//!
//! Such a part stands in its key as a column with a negative number, which is a hash of the expression. So
//! the planner can tell which part a query's expression is without parsing or reading anything, and at
//! worst misjudges a join. The text is kept only to be sampled again, shown and dumped.

use std::ffi::{CStr, CString};

use hyperbit_core::hash::{self, Sequence};
use pg::backend::settings::{self, SAFE_SEARCH_PATH};
use pg::backend::transaction;
use pg::catalog::{Attribute, Function, Table, TypeKind, is_built_in, is_superuser, type_exists};
use pg::fmgr::Row;
use pg::nodes::{Expr, ExprKind, ParseContext};
use pg::{MemoryContext, Oid};

use super::catalog::InternalTables;
use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_UNDEFINED_COLUMN, Result, SqlError};

/// The settings that the text of an expression depends on.
const CANONICAL: [(&CStr, &CStr); 5] = [
    SAFE_SEARCH_PATH,
    (c"standard_conforming_strings", c"on"),
    (c"DateStyle", c"ISO"),
    (c"IntervalStyle", c"postgres"),
    (c"extra_float_digits", c"1"),
];

pub fn is_computed(number: i16) -> bool {
    number < 0
}

/// The number of the key part that a simplified expression of one table's columns is.
pub fn number_of(expression: Expr) -> i16 {
    if let Some(column) = expression.var() {
        return column.varattno.max(0);
    }
    let mut sequence = Sequence::new();
    expression.walk(|node| {
        // A relabelling has the form of what is under it, which comes next.
        if node.relabel().is_none() {
            sequence = sequence.then(hash_of_node(node));
        }
        true
    });
    sequence.finish() as i16 | i16::MIN
}

/// A function counts by its name, since `pg_upgrade` gives it another OID.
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

/// An expression is evaluated as the table's owner, who need not have written the query that it is from.
/// So it may run only that role's code, or a superuser's.
fn check(expression: Expr, table: &Table) -> Result<()> {
    let is_trusted = |function| {
        Function::get(function).is_some_and(|it| it.owner == table.owner || is_superuser(it.owner))
    };
    // The text of a constant is read again at each refresh, which for a domain runs its constraints.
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

/// The part that an expression of a table would be, with its text for a name.
pub fn part(expression: Expr, table: &Table) -> Result<Attribute> {
    let expression = expression.without_relabel();
    let number = number_of(simplify(expression, table)?);
    let name = settings::with(&CANONICAL, || expression.deparse(table));
    let (type_oid, collation) = (expression.type_oid(), expression.collation());
    // It may have come down to a column.
    Ok(table.column(number).unwrap_or(Attribute {
        attnum: number,
        name,
        type_oid,
        collation,
        is_virtual: false,
    }))
}

pub fn parse<'m>(text: &CStr, table: &Table, memory: MemoryContext<'m>) -> Result<Expr<'m>> {
    let parse = || Expr::parse(text, table, ParseContext::Key, memory);
    transaction::as_role(table.owner, || settings::with(&CANONICAL, parse))
}

/// The expression for any part of a locked table's key.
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
    }
}

/// A part that has been recorded, unless its type has been dropped.
pub fn find(internal: InternalTables, table: Oid, number: i16) -> Option<Attribute> {
    let store = internal.computed?;
    let parts = store.if_readable(|| store.rows(Some(table), read))?;
    parts.into_iter().find(|it| it.attnum == number && type_exists(it.type_oid))
}

/// Records a part, in place of any that has its number. The table's keys must be locked.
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
