//! Aggregating one table before it is joined (Yan and Larson, VLDB 1995).
//!
//! If the aggregates read only one table, its rows can first be grouped by everything that the joins and GROUP
//! BY need from them. A group then matches what each of its rows would, and its states are merged once for each
//! match. So counts and sums grow with the matches, and sketches stay as they are.
//!
//! This also takes in rows that a join would have dropped; see `extra_rows`.

use pg::nodes::{Expr, ExprKind, Var};
use pg::planner::{Grouping, Rel};

use crate::buckets::Bucket;
use crate::exprs::ExprProperties;

/// Returns a table that the aggregates read, if they read any. They may read others too.
pub fn aggregated_table<'p>(query: &Grouping<'p>) -> Option<Rel<'p>> {
    query.planner.base_rel(aggregated_columns(query).next()?.varno)
}

fn aggregated_columns(query: &Grouping) -> impl Iterator<Item = Var> {
    query.aggregates().iter().flat_map(|it| it.expr().vars())
}

/// Moves the partial aggregate below the joins, to one table. Returns `None` if that is not possible.
pub fn move_below_joins<'p>(query: &mut Grouping<'p>, table: Rel<'p>) -> Option<()> {
    let relid = table.relid();
    if aggregated_columns(query).any(|it| it.varno != relid) {
        return None;
    }
    let joins = query.joins_from(table)?;
    let mut keys = Vec::new();
    for later in joins.iter().flat_map(|join| join.quals()).chain(query.final_keys()) {
        // The expression will be evaluated once for each partial group, rather than for each row.
        if later.is_volatile() || later.returns_set() {
            return None;
        }
        later.walk(|part| {
            let is_key = is_early_key(part, relid);
            keys.extend(Some(part).filter(|it| is_key && !keys.contains(it)));
            !is_key
        });
    }
    query.aggregate_early(table, &keys, joins);
    Some(())
}

/// Whether an expression can be a key of the partial aggregate: a column of the table, or an infallible bucket
/// of a column, which has far fewer values.
fn is_early_key(expr: Expr, relid: u32) -> bool {
    let column = match expr.kind() {
        _ if expr.relabel().is_some() => None,
        ExprKind::Var(column) => Some(column),
        _ => Bucket::infallible(expr).and_then(|it| it.column.var()),
    };
    column.is_some_and(|it| it.varno == relid)
}
