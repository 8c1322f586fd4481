//! Whether a query's groups can be built in batches at all, by the fused scan or by a node that reads a roll-up.

use pg::builtin;
use pg::nodes::Expr;
use pg::planner::{Grouping, Leaf};

use super::extra_rows;
use crate::exprs::ExprProperties;
use crate::grouping::method::StateMethod;

/// The node outputs its keys and states as one tuple, which can't have more attributes than this. An ordinary
/// plan has no such limit, since it never puts its states in a tuple.
const MOST_OUTPUTS: usize = builtin::MaxTupleAttributeNumber as usize;

/// The most quals on one table. `set_plan_references` compares each of the node's quals with all the others,
/// and can't be interrupted.
pub const MOST_QUALS: usize = 256;

/// Returns how to build each aggregate's state, or `None` if that could give another answer or error than the ordinary
/// plan. `tables` has each table with the cost of reading it.
pub fn state_methods<'p>(
    query: &Grouping<'p>,
    tables: &[(&Leaf<'p>, f64)],
) -> Option<Vec<StateMethod>> {
    let is_fit = most_columns(query) <= MOST_OUTPUTS
        && can_be_batched(query, &Vec::from_iter(tables.iter().map(|it| it.0.clone())))
        && extra_rows::cannot_raise_errors(query, tables)
        && !may_keep_large_values(query);
    is_fit.then(|| (0..query.aggregates().len()).map(|index| method(query, index)).collect())?
}

/// Returns the most attributes that a tuple of a partial group has, on its way up through any joins.
fn most_columns(query: &Grouping) -> usize {
    query.keys().len() + query.aggregates().len() + query.joined_columns()
}

/// Whether evaluating each expression for a whole batch gives the same results as evaluating all the
/// expressions for one row at a time.
fn can_be_batched<'p>(query: &Grouping<'p>, tables: &[Leaf<'p>]) -> bool {
    let mut outputs = query.keys();
    for aggregate in query.aggregates() {
        outputs.extend(aggregate.arguments().into_iter().chain(aggregate.filter()));
    }
    // The columns of a UNION ALL stand for each branch's expressions.
    if query.table.table().is_none() {
        let in_branch = |table: &Leaf<'p>| outputs.iter().map(|&it| table.translate(it)).collect();
        outputs = tables.iter().flat_map::<Vec<_>, _>(in_branch).collect();
    }
    let quals: Vec<_> = tables.iter().flat_map(Leaf::quals).collect();
    // A volatile qual runs for a whole page before the outputs do, so they must not be able to see its effects.
    let has_effects = quals.iter().any(|qual| qual.is_volatile());
    outputs.iter().chain(&quals).all(|expr| expr.needs_only_columns())
        && !outputs.iter().any(|output| output.is_volatile() || has_effects && output.is_mutable())
}

/// Whether each group may keep a value of any size, as for `max(document)`. A flush would copy all those
/// values, and the estimated width of an expression or of a compressed column doesn't tell how large they are.
fn may_keep_large_values<'p>(query: &Grouping<'p>) -> bool {
    /// The width in bytes that ANALYZE counts for a value that is stored out of line, which is a TOAST pointer's.
    const TOAST_POINTER_BYTES: f64 = 18.0;
    let may_be_large = |value: Expr<'p>| {
        let is_short_column = || {
            value.var().is_some()
                && query.planner.width_of(value.without_relabel()) < TOAST_POINTER_BYTES
        };
        value.of_type().is_varlena()
            && value.of_type().oid() != builtin::NUMERICOID
            && !is_short_column()
    };
    let keepers = query.aggregates().iter().filter(|it| it.has_state_of_argument_type());
    !query.keys().is_empty() && keepers.flat_map(|it| it.arguments()).any(may_be_large)
}

fn method(query: &Grouping, index: usize) -> Option<StateMethod> {
    let aggregate = query.aggregates()[index];
    let earlier = &query.aggregates()[..index];
    if let Some(same) = earlier.iter().position(|it| it.aggtransno() == aggregate.aggtransno()) {
        return Some(StateMethod::SameAs(same));
    }
    StateMethod::of(aggregate)
}
