//! Deciding whether the fused scan may be used, and adding its paths. No path is added where it could give a
//! different answer from the ordinary plan.

use pg::builtin;
use pg::catalog::{TypeKind, is_deterministic};
use pg::nodes::{Aggref, Expr};
use pg::planner::{FinalAggregate, Grouping, Leaf, NodePlan};

use super::access::Access;
use super::cost::{ScanEstimate, setup_cost};
use super::early;
use super::fitness::{MOST_QUALS, state_methods};
use super::plan::{self, FusedScanPlan};
use super::run::PROVIDER;
use crate::extension::aggregates::built_in_name;
use crate::extension::functions::own_symbol;
use crate::grouping::method::{StateMethod, takes_floats};
use crate::neighbours::{CUSTOM_APPENDS, is_chunk};
use crate::rewrite::has_plain_count;

/// With fewer tuples, planning and starting the node takes longer than it saves.
const FEWEST_TUPLES: f64 = 2000.0;
/// The same for the tuples that an index finds, each of which takes longer.
const FEWEST_FETCHED: f64 = 500.0;

/// Adds serial and parallel paths that use the fused scan to a query's grouping relation, if that is safe. Without
/// `takes_plain_aggregates`, the query must have one of our aggregates, or have had a distinct count.
pub fn propose(mut query: Grouping, takes_plain_aggregates: bool) {
    let is_wanted =
        |function| takes_plain_aggregates || has_plain_count() || own_symbol(function).is_some();
    if !query.transition_functions().any(is_wanted) {
        return;
    }
    let is_join = query.input.is_join();
    if is_join
        && (!query.find_outputs()
            || early::aggregated_table(&query)
                .and_then(|it| early::move_below_joins(&mut query, it))
                .is_none())
    {
        return;
    }
    let Some(tables) = Leaf::all_of(query.table, CUSTOM_APPENDS) else { return };
    let tuples: f64 = tables.iter().map(|it| it.rel().tuples()).sum();
    if tuples < FEWEST_TUPLES || tables.iter().any(|table| table.quals().len() > MOST_QUALS) {
        return;
    }
    let accesses = tables.iter().map(Access::choose);
    let Some(accesses) = accesses.collect::<Option<Vec<_>>>() else { return };
    let costs: Vec<_> = accesses.iter().map(|it| (&it.table, it.reading_cost)).collect();
    let reading_cost: f64 = costs.iter().map(|it| it.1).sum();
    let fetched: f64 = accesses.iter().map(|it| it.tuples).sum();
    if fetched < FEWEST_FETCHED && !accesses.iter().any(|it| it.is_guess)
        || reading_cost >= query.cost_to_beat()
        || !(is_join || query.find_outputs())
        || reading_cost + setup_cost(&query, &accesses) >= query.cost_to_beat()
        || may_skip_chunks(&tables)
    {
        return;
    }
    let Some(methods) = state_methods(&query, &costs) else { return };
    // Uniting sketches takes far longer than passing them to an aggregate, so there is little to gain. And one
    // row can make a union as large as any sketch, so a few groups could fill the memory.
    if methods.iter().any(StateMethod::is_union) && !query.keys().is_empty() {
        return;
    }
    let estimate = ScanEstimate::new(&query, &accesses, &methods);
    let offer = |workers, keeps_order: bool| {
        let finish = FinalAggregate { workers, groups: estimate.groups(), may_sort: !keeps_order };
        let bytes = &plan::encode(&FusedScanPlan { methods: methods.clone(), keeps_order });
        let plan = NodePlan { provider: &PROVIDER, bytes, is_parallel_safe: true };
        query.add_scan_paths(&estimate.scans(finish.processes(), keeps_order), finish, plan);
    };

    // A sum of floats rounds differently if it is made of partial sums. PostgreSQL accepts that in a parallel
    // plan, and so do we, but a serial plan must give exactly what it would without the fused scan.
    let rounds = query.aggregates().iter().any(|&aggregate| adds_floats(aggregate));
    let has_whole_groups = || {
        tables.len() == 1
            && query.has_same_groups()
            && query.keys().into_iter().all(has_bytewise_equality)
    };
    if !rounds || has_whole_groups() {
        offer(0, rounds);
    }
    // PostgreSQL never aggregates grouping sets in workers, so with those we must add none of a parallel plan's quirks.
    let is_quirky = query.has_grouping_sets() && (rounds || reads_initplan(&query));
    if let Some(workers) = workers(&query, &accesses).filter(|_| !is_quirky) {
        offer(workers, false);
    }
}

/// Whether a key or an aggregate uses an InitPlan's result. A Gather runs such InitPlans as it starts, and so
/// raises their errors even if no row needs them.
fn reads_initplan(query: &Grouping) -> bool {
    let mut exprs = query.keys().into_iter().chain(query.aggregates().iter().map(|it| it.expr()));
    exprs.any(|expr| expr.any(|node| node.is_parameter() && !node.is_external_parameter()))
}

/// Whether TimescaleDB may exclude over half of a hypertable's pages at run time, where we would read them all.
/// The planner's row estimates reflect the values of stable functions, but not those of parameters.
fn may_skip_chunks(tables: &[Leaf]) -> bool {
    let may_be_skipped = |table: &&Leaf| {
        let is_thought_empty = table.rel().rows() < 2.0 + table.rel().tuples() / 100.0;
        let rules_out =
            |it: &Expr| it.any(Expr::is_parameter) || it.is_mutable() && is_thought_empty;
        is_chunk(table) && table.quals().iter().any(rules_out)
    };
    let pages = |table: &Leaf| table.rel().pages();
    tables.iter().filter(may_be_skipped).map(pages).sum::<f64>() * 2.0
        > tables.iter().map(pages).sum()
}

fn adds_floats(aggregate: Aggref) -> bool {
    matches!(built_in_name(aggregate).as_deref(), Some(b"sum" | b"avg")) && takes_floats(aggregate)
}

/// Whether a key's equal values have the same bytes. The numerics 1.0 and 1.00 do not, so the node
/// makes two groups of them, for the final aggregate to merge.
fn has_bytewise_equality(key: Expr) -> bool {
    use builtin::*;
    const NUMBERS: [Oid; 5] = [BOOLOID, INT2OID, INT4OID, INT8OID, OIDOID];
    const OTHERS: [Oid; 6] = [DATEOID, TIMEOID, TIMESTAMPOID, TIMESTAMPTZOID, UUIDOID, BYTEAOID];
    let key_type = key.of_type();
    match key_type.oid() {
        TEXTOID | VARCHAROID | NAMEOID => is_deterministic(key.collation()),
        base => {
            NUMBERS.contains(&base) || OTHERS.contains(&base) || key_type.kind() == TypeKind::Enum
        }
    }
}

/// Returns how many parallel workers to plan for, or `None` if the scan can't be parallel.
fn workers(query: &Grouping, accesses: &[Access]) -> Option<i32> {
    let wanted: Option<Vec<_>> = accesses.iter().map(|it| it.table.workers(it.pages)).collect();
    wanted?.into_iter().max().filter(|&workers| workers > 0 && query.may_run_in_parallel())
}
