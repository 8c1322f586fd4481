//! Surcharges: the costs that we add to PostgreSQL's for each node of a plan.
//!
//! PostgreSQL charges the same for a row of a huge hash table as for a row of a tiny one, and costs an index
//! look-up mostly as a read from disk. Surcharges only correct PostgreSQL's costs, so the user's cost GUCs, the
//! costs of functions and every node that we don't know of count as before.

use hyperbit_core::join::prices::{self, HashTable, Pages};
use pg::backend::memory::hash_memory_limit;
use pg::planner::{Cost, CostSettings, IndexScan, JoinMethod, Path, PathKind};

use super::pruning::MinRowCosts;

/// Converts a startup cost and a run cost from multiples of `cpu_tuple_cost` to the planner's units.
fn cost(startup: f64, run: f64) -> Cost {
    let unit = CostSettings::current().cpu_tuple_cost;
    Cost { startup: unit * startup, run: unit * run }
}

/// Returns roughly how long a plan of this cost runs, in nanoseconds.
pub fn duration(cost: f64) -> f64 {
    const ROW: f64 = 25.0;
    ROW * cost / CostSettings::current().cpu_tuple_cost
}

/// Returns the lower bounds on per-row costs under the current cost GUCs.
pub fn min_row_costs() -> MinRowCosts {
    let CostSettings { cpu_tuple_cost, cpu_operator_cost, .. } = CostSettings::current();
    MinRowCosts {
        joined: prices::JOINED_ROW * cpu_tuple_cost,
        merged: prices::MERGED_ROW * cpu_tuple_cost + cpu_operator_cost,
        compared: prices::COMPARISON * cpu_tuple_cost + 2.0 * cpu_operator_cost,
    }
}

/// Returns the surcharge on a scan path. `buffered` is the fraction of the table's pages in shared buffers.
pub fn of_scan(path: Path, buffered: f64) -> Cost {
    let table = path.rel();
    let pages = |count| Pages { count, buffered };
    // Samples may have raised the path's rows above what the index's selectivity implies.
    let found = |selectivity: f64| {
        let own_part = if path.is_partial() { path.rows() / table.rows() } else { 1.0 };
        (selectivity * table.tuples() * own_part).max(path.rows())
    };
    match path.kind() {
        PathKind::IndexScan(IndexScan { selectivity, index_pages, heap_fraction, leading }) => {
            let (entries, rows) = (found(selectivity), found(selectivity) * heap_fraction);
            let correlation =
                leading.filter(|_| rows > 1.0).map_or(0.0, |it| table.planner.correlation(it));
            let fetching = pages(table.pages()).fetching(rows, correlation);
            cost(pages(index_pages).descent(), prices::INDEX_ENTRY * entries + fetching)
        }
        PathKind::BitmapScan { selectivity } => {
            let (index, heap) = (pages(table.index_pages()), pages(table.pages()));
            cost(index.descent(), heap.fetching_in_order(found(selectivity)))
        }
        _ => Cost::default(),
    }
}

/// Returns the surcharge on a join path, including any Hash, Sort, Memoize or unique-ifying node between the
/// join and its inputs.
pub fn of_join(path: Path) -> Cost {
    let PathKind::Join { method, outer, inner } = path.kind() else { return Cost::default() };
    let mut startup = of_unique_path(outer) + of_unique_path(inner);
    let mut run = prices::JOINED_ROW * path.rows();
    match method {
        JoinMethod::NestLoop => run += of_nested_loop(outer, inner),
        JoinMethod::Hash { rows, batches } => {
            let table = hash_table(rows, inner);
            let spilling = if batches > 1 { prices::SPILLED_ROW } else { 0.0 };
            startup += inner.rows() * (table.insertion() + spilling);
            run += outer.rows() * (table.probe() + spilling);
        }
        JoinMethod::Merge { sorts } => {
            for (side, is_sorted) in [outer, inner].into_iter().zip(sorts) {
                startup += if is_sorted { prices::sorting(side.rows()) } else { 0.0 };
                run += prices::MERGED_ROW * side.rows();
            }
        }
    }
    // With surcharges, a query a third as long would seem worth starting parallel workers for. So the lowest
    // join of a partial path pays `parallel_setup_cost` twice more.
    let is_first_to_share = path.is_partial() && outer.rel().is_base();
    let workers =
        if is_first_to_share { 2.0 * CostSettings::current().parallel_setup_cost } else { 0.0 };
    let cost = cost(startup, run);
    Cost { startup: cost.startup + workers, ..cost }
}

/// Returns the sum of the surcharges on all the joins in a path. If its scans were recosted, `buffered` is the
/// fraction of pages taken to be in shared buffers, and the scans' surcharges are included.
pub fn of_plan(path: Path, buffered: Option<f64>) -> f64 {
    match path.kind() {
        PathKind::Join { method, outer, inner } => {
            let loops = match inner.kind() {
                PathKind::Memoize { entries, .. } => entries.min(outer.rows()),
                _ if method == JoinMethod::NestLoop && inner.is_parameterized() => outer.rows(),
                _ => 1.0,
            };
            of_join(path).total() + of_plan(outer, buffered) + loops * of_plan(inner, buffered)
        }
        _ => {
            let own = buffered.map_or(0.0, |buffered| of_scan(path, buffered).total());
            own + path.inputs().into_iter().map(|input| of_plan(input, buffered)).sum::<f64>()
        }
    }
}

fn hash_table(rows: f64, of: Path) -> HashTable {
    HashTable::of(rows, of.width(), hash_memory_limit() as f64)
}

/// Returns the surcharge on a join input that is a hashed `UniquePath`, in multiples of `cpu_tuple_cost`.
fn of_unique_path(side: Path) -> f64 {
    let PathKind::HashUnique { input } = side.kind() else { return 0.0 };
    let table = hash_table(side.rows(), side);
    input.rows() * table.probe() + side.rows() * table.insertion()
}

/// Returns the surcharge that is specific to a nested loop, in multiples of `cpu_tuple_cost`. It leaves out a
/// parameterized inner path's own surcharge, which PostgreSQL has already multiplied by the number of loops.
fn of_nested_loop(outer: Path, inner: Path) -> f64 {
    match inner.kind() {
        PathKind::Memoize { entries, input } => {
            let cache = hash_table(entries * (1.0 + input.rows()), input);
            outer.rows() * cache.recall() + entries * cache.remembering(input.rows())
        }
        PathKind::IndexScan(IndexScan { index_pages, .. }) if inner.is_parameterized() => {
            let saved =
                Pages { count: index_pages, buffered: 1.0 }.descending_in_order(outer.rows());
            if saved > 0.0 { -saved * outer.order_correlation(inner) } else { 0.0 }
        }
        _ if inner.is_parameterized() => 0.0,
        _ => prices::COMPARED_PAIR * outer.rows() * inner.rows(),
    }
}
