//! Our aggregates on Citus; see `docs/citus.md`.
//!
//! Citus can't split an aggregate whose state is `internal`, so it would fetch every row. But it
//! knows a few aggregates by name: it runs `bit_or` on each shard, and then `bit_or` again over the
//! results. Our `bit_or(sketch)` is a union, so a query that reads a distributed table is rewritten
//! to unite a sketch of each row. With `empty` for an empty sketch that gives the shape:
//!
//! ```text
//! as written:       hll_agg(x)
//! split:            COALESCE(bit_or(hyperbit_split_row(empty, x)), empty)
//! sent to a shard:  bit_or(hyperbit_split_row(empty, x))
//! restored there:   hll_agg(x)
//! ```
//!
//! A shard is an ordinary table, so the same hook on the worker restores the plain aggregate, which is faster.
//! To read `empty`, the worker's parser loads this library, so the hook is there in time even if the library
//! wasn't preloaded. A call that is not restored gives the same bytes.
//!
//! Citus also splits any aggregate whose state has a real type, such as `sketch`. We don't use that,
//! because such a query fails under `EXPLAIN ANALYZE` and under `auto_explain.log_analyze`.

use std::ffi::CStr;

use hyperbit_core::{HashScheme, Shape, Sketch, Stored};
use pg::builtin::{self, ANYCOMPATIBLEOID, DEFAULT_COLLATION_OID, INT4OID};
use pg::catalog::{Function, is_user_defined};
use pg::nodes::{Aggref, Expr, ExprKind, QueryContents, Relabel};
use pg::planner::Statement;
use pg::{Oid, Type};

use crate::extension::aggregates::OwnAggregate;
use crate::extension::functions::{callable, is_ours, may_call, sketch_type};
use crate::neighbours;
use crate::sketch::{HYPERBIT, has_parsed_a_sketch};

const UNION: &CStr = c"bit_or";
const ROW: &CStr = c"hyperbit_split_row";

/// The declared arguments of an aggregate that builds a sketch: the value, and perhaps the precision.
const BUILDER_ARGUMENTS: [Oid; 2] = [ANYCOMPATIBLEOID, INT4OID];

/// Whether any query could need splitting or restoring.
pub(super) fn may_apply() -> bool {
    has_parsed_a_sketch() || neighbours::has_citus()
}

pub(super) fn rewrite<'m>(statement: &Statement<'m>, contents: &QueryContents<'m>) {
    let mut reads_shards = None;
    for slot in &contents.aggregates {
        let is_candidate =
            |it: &Aggref| is_user_defined(it.function()) && !it.belongs_to_outer_query();
        let Some(call) = slot.call().filter(is_candidate) else { continue };
        let Some(function) = Function::get(call.function()) else { continue };
        let reads_shards = *reads_shards.get_or_insert_with(|| {
            contents.tables.iter().any(|&it| neighbours::is_distributed(it))
        });
        let change = if reads_shards { split } else { restore };
        if let Some(new) = change(statement, call, &function) {
            slot.replace(new);
        }
    }
}

/// Returns an equivalent expression that Citus can split, if the call is of one of our aggregates that can merge.
fn split<'m>(statement: &Statement<'m>, call: Aggref<'m>, function: &Function) -> Option<Expr<'m>> {
    let own = OwnAggregate::of(function)?;
    // The rewrite must not let a user past a privilege that the aggregate itself would check.
    if !may_call(statement, function) {
        return None;
    }
    // Citus would deparse such an expression with another type or collation, so the workers would hash differently.
    if call.expr().any(mixes_cast_and_collation) {
        return None;
    }
    let sketch = sketch_type()?;
    match own {
        OwnAggregate::Union => Some(
            unite(statement, call, *call.arguments().first()?)?
                .coalesce(empty(statement, sketch, HYPERBIT)),
        ),
        OwnAggregate::Estimate => {
            let cardinality = callable(statement, c"cardinality", &[sketch.oid()])?;
            let built = split_builder(statement, call, empty(statement, sketch, HYPERBIT))?;
            Some(Expr::call(&cardinality, &[built], Oid::INVALID))
        }
        OwnAggregate::Sketch(shape) => {
            // DISTINCT and ORDER BY don't change a sketch, unless its hash tells apart equal values, as
            // postgresql-hll's does 1.0 and 1.00. DISTINCT would keep only one of those.
            if shape.scheme() != HashScheme::Xxh3 && call.is_distinct() {
                return None;
            }
            split_builder(statement, call, empty(statement, sketch, shape))
        }
    }
}

fn split_builder<'m>(
    statement: &Statement<'m>,
    call: Aggref<'m>,
    empty: Expr<'m>,
) -> Option<Expr<'m>> {
    let (sketch, arguments) = (empty.type_oid(), call.arguments());
    let unite_rows = |arguments: &[Expr<'m>]| {
        let row =
            callable(statement, ROW, &[&[sketch], &BUILDER_ARGUMENTS[..arguments.len()]].concat())?;
        unite(
            statement,
            call,
            Expr::call(&row, &[&[empty.copy()], arguments].concat(), call.collation()),
        )
    };
    match arguments[..] {
        [value] => Some(unite_rows(&[value])?.coalesce(empty)),
        [value, given] => {
            let precision = as_precision(statement, given)?;
            let united = unite_rows(&[value, precision])?;
            // A precision that may vary must be the same on all the shards, as in all the rows.
            let [lowest, highest] =
                [builtin::F_MIN_INT4, builtin::F_MAX_INT4].map(|extreme| match precision.copy() {
                    fixed
                        if !fixed.has_column() && !fixed.is_mutable() && !fixed.has_subquery() =>
                    {
                        Some(fixed)
                    }
                    varying => Function::get(extreme.into())
                        .map(|extreme| call.over_same_rows(&extreme, &[varying], Oid::INVALID)),
                });
            let result =
                callable(statement, c"hyperbit_split_result", &[sketch, sketch, INT4OID, INT4OID])?;
            Some(Expr::call(&result, &[empty, united, lowest?, highest?], Oid::INVALID))
        }
        _ => None,
    }
}

/// Returns an aggregate's second argument as an integer precision. An overload may take another form, such as
/// an error rate, and can be split only if a function `hyperbit_precision` converts that form.
fn as_precision<'m>(statement: &Statement<'m>, given: Expr<'m>) -> Option<Expr<'m>> {
    if given.type_oid() == INT4OID {
        return Some(given);
    }
    let convert = callable(statement, c"hyperbit_precision", &[given.type_oid()])?;
    Some(Expr::call(&convert, &[given], Oid::INVALID))
}

fn unite<'m>(statement: &Statement<'m>, call: Aggref<'m>, sketches: Expr<'m>) -> Option<Expr<'m>> {
    let sketch = sketch_type()?.oid();
    // To unite the shards' results, Citus takes the first function named `bit_or` whose argument type fits, in
    // any schema. So we don't split if somebody else has defined such a function.
    let fits =
        |other: &&Function| [[sketch], [builtin::ANYELEMENTOID]].iter().any(|it| other.takes(it));
    if Function::named(UNION).iter().filter(fits).count() != 1 {
        return None;
    }
    Some(call.over_same_rows(&callable(statement, UNION, &[sketch])?, &[sketches], Oid::INVALID))
}

fn empty<'m>(statement: &Statement<'m>, sketch: Type, shape: Shape) -> Expr<'m> {
    Expr::of_value(&Sketch::with_shape(shape).to_bytes(), sketch, statement.query.memory())
}

/// Whether a node is `COLLATE "default"`, or a binary-compatible cast, such as `citext::text`, under another
/// collation. The planner merges a cast and a collation into one `RelabelType`, and SQL that is deparsed from
/// that node keeps only one of them.
fn mixes_cast_and_collation(node: Expr) -> bool {
    match node.relabel() {
        Some(Relabel::Collate { value, collation }) => {
            collation == DEFAULT_COLLATION_OID
                || matches!(value.relabel(), Some(Relabel::Cast { .. }))
        }
        Some(Relabel::Cast { is_implicit, collation }) => {
            !is_implicit && ![Oid::INVALID, DEFAULT_COLLATION_OID].contains(&collation)
        }
        None => false,
    }
}

/// Undoes [`split`] on a worker: returns the plain aggregate that is equivalent to a union of each row's sketch.
fn restore<'m>(
    statement: &Statement<'m>,
    call: Aggref<'m>,
    function: &Function,
) -> Option<Expr<'m>> {
    let is = |function: &Function, name| function.name.as_c_str() == name && is_ours(function);
    if !is(function, UNION) {
        return None;
    }
    let ExprKind::Call(row) = call.arguments().first()?.kind() else { return None };
    if !is(&Function::get(row.function)?, ROW) {
        return None;
    }
    let (empty, arguments) = row.arguments.split_first()?;
    let shape = Stored::new(empty.constant()?.bytes()).ok()?.shape();
    let name = OwnAggregate::Sketch(shape).name()?;
    let builder = callable(statement, name, BUILDER_ARGUMENTS.get(..arguments.len())?)?;
    Some(call.over_same_rows(&builder, arguments, row.collation))
}
