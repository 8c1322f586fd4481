//! Offering the planner the best of a table's roll-ups, and telling EXPLAIN why the others are not used.

use std::rc::Rc;

use pg::backend::error::try_in_subtransaction;
use pg::backend::settings::{BoolGuc, GucDescription};
use pg::backend::transaction;
use pg::catalog::Table;
use pg::nodes::{Aggref, Expr, ExprKind};
use pg::planner::{FinalAggregate, Grouping, Leaf, NodePlan, Rel, ScanCost, explain};

use super::cost::{CHANGED, Estimate, TableScan};
use super::from_parts::PartsQuery;
use super::run::{PROVIDER, RollupScanPlan};
use super::translate::Unfit;
use crate::exprs::ExprProperties;
use crate::rollups::{OpenRollup, Rollup, trust};
use crate::scan::{self, MOST_QUALS, count_groups, is_harmless_qual, is_infallible, plan};

pub static ENABLED: BoolGuc = BoolGuc::new(
    true,
    GucDescription {
        name: c"hyperbit.enable_rollups",
        summary: c"Enables the planner's use of roll-ups to answer queries of their tables.",
        detail: c"The answers are those that the tables would give.",
    },
);

/// The most nodes in one of a query's expressions. Matching compares each with each of the roll-up's keys.
const MOST_NODES: usize = 1000;

const COSTLIER: &str = "reading the table is expected to cost less";

/// Considers the roll-ups of each table that a query aggregates. `query` is `None` if its aggregates can't be split.
pub fn propose<'p>(input: Rel<'p>, query: Option<&Grouping<'p>>) {
    if !(ENABLED.is_on() && query.is_some() || explain::is_wanted()) {
        return;
    }
    for rel in input.relids().iter().filter_map(|relid| input.planner.base_rel(relid)) {
        let Some(table) = rel.table().and_then(|it| Table::get(it.0)).filter(|it| it.has_triggers)
        else {
            continue;
        };
        let rollups: Vec<_> =
            Rollup::recorded().iter().filter(|it| it.table == table.oid).cloned().collect();
        if rollups.is_empty() {
            continue;
        }
        let verdicts = offer_best(query, rel, &rollups)
            .unwrap_or_else(|reason| vec![Some(reason); rollups.len()]);
        for (rollup, reason) in rollups.iter().zip(verdicts).filter(|_| explain::is_wanted()) {
            reason.into_iter().for_each(|reason| {
                explain::note_unused(rel.planner, format!("{rollup} is not used, since {reason}."))
            });
        }
    }
}

/// Adds paths for the cheapest roll-up that can answer a query. Returns for each roll-up why it is not used, or one
/// reason for all.
fn offer_best<'p>(
    query: Option<&Grouping<'p>>,
    rel: Rel<'p>,
    rollups: &[Rc<Rollup>],
) -> Result<Vec<Option<Unfit>>, Unfit> {
    require(ENABLED.is_on(), "hyperbit.enable_rollups is off")?;
    require(!transaction::is_serializable(), "the transaction is serializable")?;
    require(!transaction::is_in_parallel_mode(), "a parallel plan is running")?;
    let mut query = query.cloned().ok_or("the query is not made of aggregates that can be merged, as an exact count(DISTINCT) is not")?;
    let leaves = Leaf::all_of(rel, &[])
        .ok_or("the query reads none of the table's rows, or not by PostgreSQL's own scans")?;
    let (scan, cost_to_beat) = (TableScan::new(rel, &leaves), query.cost_to_beat());
    let is_hopeless = scan.start_cost() >= cost_to_beat;
    require(!is_hopeless || explain::is_wanted(), COSTLIER)?;
    require(query.find_outputs(), "the query needs more of each group than keys and aggregates")?;
    if query.input.is_join() {
        scan::move_below_joins(&mut query, rel)
            .ok_or("the table can't be aggregated before it is joined")?;
    }
    let whole = Leaf::whole(rel);
    let methods = scan::state_methods(&query, &[(&whole, 0.0)])
        .filter(|_| can_be_evaluated_early(&query, &whole, &leaves));
    let methods =
        methods.ok_or("the query has an aggregate or an expression that must see each row")?;

    let estimates: Vec<_> = rollups.iter().map(|it| estimate(it, &query, &whole, &scan)).collect();
    let fitting = rollups
        .iter()
        .zip(&estimates)
        .filter_map(|(rollup, estimate)| Some((rollup, estimate.as_ref().ok()?)));
    let best = fitting.min_by(|a, b| a.1.cost.total_cmp(&b.1.cost)).filter(|_| !is_hopeless);
    if let Some((rollup, &Estimate { cost, parts, ref untrusted, .. })) = best {
        let rows = count_groups(rel, &query.keys()).min(parts).max(1.0).ceil();
        let groups = count_groups(query.input, &query.final_keys())
            .min(rows * (query.input.rows() / rel.rows()).max(1.0))
            .ceil();
        let bytes = &plan::encode(&RollupScanPlan {
            view: rollup.view.to_u32(),
            table: rollup.table.to_u32(),
            leaves: leaves.iter().filter_map(|it| Some(it.rel().table()?.0.to_u32())).collect(),
            untrusted: untrusted.ranges().to_vec(),
            methods,
        });
        let plan = NodePlan { provider: &PROVIDER, bytes, is_parallel_safe: false };
        let finish = FinalAggregate { workers: 0, groups, may_sort: true };
        query.add_scan_paths(&[ScanCost { table: &whole, bitmap: None, cost, rows }], finish, plan);
        query.planner.depend_on_relation(rollup.view);
    }
    let winner = best.filter(|_| query.cost_to_beat() < cost_to_beat).map(|it| it.0);
    let verdict =
        |(rollup, estimate): (&Rc<Rollup>, &Result<Estimate, Unfit>)| match (estimate, winner) {
            (Err(reason), _) => Some(reason.clone()),
            (_, Some(winner)) => {
                (winner.view != rollup.view).then(|| format!("{winner} is expected to cost less"))
            }
            (Ok(estimate), None) if estimate.is_mostly_changed => Some(CHANGED.into()),
            (_, None) => Some(COSTLIER.into()),
        };
    Ok(rollups.iter().zip(&estimates).map(verdict).collect())
}

fn require(condition: bool, reason: &str) -> Result<(), Unfit> {
    condition.then_some(()).ok_or_else(|| reason.into())
}

fn expressions<'p>(query: &Grouping<'p>) -> impl Iterator<Item = Expr<'p>> {
    query.keys().into_iter().chain(query.aggregates().iter().map(|it| it.expr()))
}

/// Whether the node may evaluate the query's parameters before any row, and its quals on other rows than PostgreSQL's
/// scan would fetch.
fn can_be_evaluated_early<'p>(query: &Grouping<'p>, table: &Leaf<'p>, leaves: &[Leaf<'p>]) -> bool {
    let quals = table.quals();
    if quals.len() > MOST_QUALS
        || expressions(query)
            .chain(quals.clone())
            .any(|it| it.is_volatile() || it.is_larger_than(MOST_NODES))
    {
        return false;
    }
    // An InitPlan or a function of a parameter may fail. An index scan evaluates those before any row too, but only in
    // a comparison with a column. Anywhere else, an OR or a CASE may be guarding them.
    let is_comparison = |it: &Expr| {
        matches!(it.kind(), ExprKind::Call(_) | ExprKind::ScalarArrayOp { .. })
            && it.operands().iter().all(|it| it.var().is_some() || it.is_fixed())
    };
    let may_fail_early =
        |node: Expr| node.is_fixed() && node.any(Expr::is_parameter) && !is_infallible(node);
    let mut others =
        expressions(query).chain(quals.iter().copied().filter(|it| !is_comparison(it)));
    let sees_every_row = matches!(leaves, [only] if !only.is_child() && only.is_seq_scanned());
    !others.any(|it| it.any(may_fail_early))
        && (sees_every_row || quals.iter().filter(|&&it| !is_harmless_qual(it)).count() <= 1)
}

fn estimate<'p>(
    rollup: &Rc<Rollup>,
    query: &Grouping<'p>,
    table: &Leaf<'p>,
    scan: &TableScan<'_, 'p>,
) -> Result<Estimate, Unfit> {
    // A roll-up that is broken must not fail its table's queries.
    const BROKEN: &str = "its query can't be prepared";
    let quals = table.quals();
    let read = OpenRollup::columns_read_by(rollup).or(Err(BROKEN))?;
    let mut needed = query.keys().into_iter().chain(quals.iter().copied()).flat_map(Expr::vars);
    if let Some(column) = needed
        .find(|it| !read.contains(&it.varattno))
        .and_then(|it| Table::get(rollup.table)?.column(it.varattno))
    {
        return Err(format!("the query needs column {column}, which is not one of its keys"));
    }
    trust::obstacle(rollup).map_or(Ok(()), Err)?;
    let rollup = try_in_subtransaction(|| OpenRollup::new(rollup, None, query.planner.memory()))
        .or(Err(BROKEN))?;
    let [quals, keys] =
        [quals, query.keys()].map(|all| Vec::from_iter(all.into_iter().map(|it| it.with_varno(1))));
    let aggregates: Vec<_> =
        query.aggregates().iter().filter_map(|it| Aggref::of(it.expr().with_varno(1))).collect();
    scan.estimate(&PartsQuery::new(&rollup, &quals, &keys, &aggregates)?)
}
