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
//! A shard is an ordinary table, so the same hook on the worker restores the plain aggregate, which
//! is faster. To read `empty`, the worker's parser loads this library, so the hook is there in time
//! even if it wasn't preloaded. A call that is not restored gives the same bytes.
//!
//! Citus also splits any aggregate whose state has a real type, such as `sketch`. We don't use that,
//! because such a query fails under `EXPLAIN ANALYZE` and under `auto_explain.log_analyze`.

use std::ffi::CStr;

use hyperbit_core::{Shape, Sketch, Stored};
use pgrx::pg_sys::{self, ANYCOMPATIBLEOID, INT4OID, Oid};

use super::{callable, sketch_type};
use crate::aggregates::{HLL, HYPERBIT, PGHLL};
use crate::pg::query::{Aggregate, Expr, Function, Query, is_distributed};

const UNION: &CStr = c"bit_or";
const ROW: &CStr = c"hyperbit_split_row";

/// The aggregates that build a sketch, each with the shape that it has if no precision is given.
const BUILDERS: [(&CStr, Shape); 3] =
    [(c"hyperbit_agg", HYPERBIT), (c"hll_agg", HLL), (c"pghll_agg", PGHLL)];

/// The declared arguments of a builder: the value, and perhaps the precision.
const BUILDER_ARGUMENTS: [Oid; 2] = [ANYCOMPATIBLEOID, INT4OID];

pub(super) fn rewrite(query: &Query) {
    let mut reads_shards = None;
    for call in query.aggregates() {
        if call.function().to_u32() < pg_sys::FirstNormalObjectId || call.belongs_to_outer_query() {
            continue;
        }
        let Some(function) = Function::get(call.function()) else { continue };
        let reads_shards = *reads_shards
            .get_or_insert_with(|| query.tables().iter().any(|&table| is_distributed(table)));
        let change = if reads_shards { split } else { restore };
        if let Some(new) = change(query, &call, &function) {
            call.replace(new);
        }
    }
}

/// What Citus can split, in the place of a call of one of our aggregates that can merge.
fn split(query: &Query, call: &Aggregate, function: &Function) -> Option<Expr> {
    // The rewrite must not let a user past a privilege that the aggregate itself would check.
    if !function.is_ours() || !query.may_call(function) {
        return None;
    }
    // Citus would send the workers another type or collation, and so they would hash differently.
    if call.mixes_cast_and_collation() {
        return None;
    }
    let sketch = sketch_type()?;
    match function.name().to_bytes() {
        b"sketch_union_agg" => {
            Some(unite(query, call, *call.arguments().first()?)?.or_else(empty(sketch, HYPERBIT)))
        }
        b"approx_count_distinct" => {
            let cardinality = callable(query, c"cardinality", &[sketch])?;
            let built = split_builder(query, call, empty(sketch, HYPERBIT))?;
            Some(Expr::call(&cardinality, &[built], Oid::INVALID))
        }
        _ => {
            let (_, shape) = BUILDERS.into_iter().find(|(name, _)| *name == function.name())?;
            // DISTINCT and ORDER BY change no sketch, but for one case: postgresql-hll's hash tells
            // 1.0 from 1.00, of which DISTINCT keeps only one.
            if shape == PGHLL && call.is_distinct() {
                return None;
            }
            split_builder(query, call, empty(sketch, shape))
        }
    }
}

fn split_builder(query: &Query, call: &Aggregate, empty: Expr) -> Option<Expr> {
    let (sketch, arguments) = (empty.type_oid(), call.arguments());
    let unite_rows = |arguments: &[Expr]| {
        let row =
            callable(query, ROW, &[&[sketch], &BUILDER_ARGUMENTS[..arguments.len()]].concat())?;
        unite(
            query,
            call,
            Expr::call(&row, &[&[empty.copy()], arguments].concat(), call.collation()),
        )
    };
    match arguments[..] {
        [value] => Some(unite_rows(&[value])?.or_else(empty)),
        [value, given] => {
            let precision = as_precision(query, given)?;
            let united = unite_rows(&[value, precision])?;
            // A precision that may vary must be the same on all the shards, as in all the rows.
            let [lowest, highest] =
                [pg_sys::F_MIN_INT4, pg_sys::F_MAX_INT4].map(|extreme| match precision.copy() {
                    fixed if fixed.is_immutable_value() => Some(fixed),
                    varying => Function::get(extreme.into())
                        .map(|extreme| call.over_same_rows(&extreme, &[varying], Oid::INVALID)),
                });
            let result =
                callable(query, c"hyperbit_split_result", &[sketch, sketch, INT4OID, INT4OID])?;
            Some(Expr::call(&result, &[empty, united, lowest?, highest?], Oid::INVALID))
        }
        _ => None,
    }
}

/// An overload may take its precision in another form, such as an error rate. It is split if there
/// is a function `hyperbit_precision` that converts that form.
fn as_precision(query: &Query, given: Expr) -> Option<Expr> {
    if given.type_oid() == INT4OID {
        return Some(given);
    }
    let convert = callable(query, c"hyperbit_precision", &[given.type_oid()])?;
    Some(Expr::call(&convert, &[given], Oid::INVALID))
}

fn unite(query: &Query, call: &Aggregate, sketches: Expr) -> Option<Expr> {
    let sketch = sketch_type()?;
    // To unite the shards' results, Citus takes the first function of this name that fits, in any
    // schema. It must not find one that somebody else has defined.
    let fits =
        |other: &&Function| [[sketch], [pg_sys::ANYELEMENTOID]].iter().any(|it| other.takes(it));
    if Function::named(UNION).iter().filter(fits).count() != 1 {
        return None;
    }
    Some(call.over_same_rows(&callable(query, UNION, &[sketch])?, &[sketches], Oid::INVALID))
}

fn empty(sketch: Oid, shape: Shape) -> Expr {
    Expr::bytes(sketch, &Sketch::with_shape(shape).to_bytes())
}

/// The plain aggregate, in the place of a union of each row's sketch.
fn restore(query: &Query, call: &Aggregate, function: &Function) -> Option<Expr> {
    let is = |function: &Function, name| function.name() == name && function.is_ours();
    if !is(function, UNION) {
        return None;
    }
    let (row, arguments, collation) = call.arguments().first()?.as_call()?;
    if !is(&Function::get(row)?, ROW) {
        return None;
    }
    let (empty, arguments) = arguments.split_first()?;
    let shape = Stored::new(empty.as_bytes()?).ok()?.shape();
    let (name, _) = BUILDERS.into_iter().find(|(_, default)| *default == shape)?;
    let builder = callable(query, name, BUILDER_ARGUMENTS.get(..arguments.len())?)?;
    Some(call.over_same_rows(&builder, arguments, collation))
}
