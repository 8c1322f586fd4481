//! What each node of a plan costs beyond PostgreSQL's price.
//!
//! PostgreSQL takes a row of a huge hash table to cost what one of a tiny table does, and a look-up in an
//! index to be mostly a read from disk. These are corrections, so the user's settings, the costs of
//! functions and every node that we don't know of count as before.

use hyperbit_core::join::prices::{self, HashTable, Pages};
use pg::backend::memory::hash_memory_limit;
use pg::planner::{Cost, CostSettings, IndexScan, JoinMethod, Path, PathKind};

use super::pruning::Floors;

/// Some prices of the model, which are in rows of a sequential scan, in the planner's units.
fn cost(startup: f64, run: f64) -> Cost {
    let unit = CostSettings::current().cpu_tuple_cost;
    Cost { startup: unit * startup, run: unit * run }
}

/// About how long some cost takes, in nanoseconds.
pub fn duration(cost: f64) -> f64 {
    const ROW: f64 = 25.0;
    ROW * cost / CostSettings::current().cpu_tuple_cost
}

pub fn floors() -> Floors {
    let CostSettings { cpu_tuple_cost: tuple, cpu_operator_cost: operator, .. } =
        CostSettings::current();
    Floors {
        joined: prices::JOINED_ROW * tuple,
        merged: prices::MERGED_ROW * tuple + operator,
        compared: prices::COMPARISON * tuple + 2.0 * operator,
    }
}

/// The surcharge on a scan of a table, of which a share is `buffered`.
pub fn of_scan(path: Path, buffered: f64) -> Cost {
    let table = path.rel();
    let pages = |count| Pages { count, buffered };
    // Samples may know of more rows than the index is thought to find.
    let found = |share: f64| {
        let own_part = if path.is_partial() { path.rows() / table.rows() } else { 1.0 };
        (share * table.tuples() * own_part).max(path.rows())
    };
    match path.kind() {
        PathKind::IndexScan(IndexScan { share, index_pages, heap_share, leading }) => {
            let (entries, rows) = (found(share), found(share) * heap_share);
            let correlation =
                leading.filter(|_| rows > 1.0).map_or(0.0, |it| table.planner.correlation(it));
            let fetching = pages(table.pages()).fetching(rows, correlation);
            cost(pages(index_pages).descent(), prices::INDEX_ENTRY * entries + fetching)
        }
        PathKind::BitmapScan { share } => {
            let (index, heap) = (pages(table.index_pages()), pages(table.pages()));
            cost(index.descent(), heap.fetching_in_order(found(share)))
        }
        _ => Cost::default(),
    }
}

/// The surcharge on a join, with the nodes that PostgreSQL puts between it and its sides.
pub fn of_join(path: Path) -> Cost {
    let PathKind::Join { method, outer, inner } = path.kind() else { return Cost::default() };
    let mut startup = making_distinct(outer) + making_distinct(inner);
    let mut run = prices::JOINED_ROW * path.rows();
    match method {
        JoinMethod::NestLoop => run += looping(outer, inner),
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
    // At our prices, a query would seem worth starting workers for at a third of the time.
    let is_first_to_share = path.is_partial() && outer.rel().is_base();
    let workers =
        if is_first_to_share { 2.0 * CostSettings::current().parallel_setup_cost } else { 0.0 };
    let cost = cost(startup, run);
    Cost { startup: cost.startup + workers, ..cost }
}

/// The surcharges on all of a plan's joins, and on its scans if they were recosted with a `buffered` share.
pub fn of_plan(path: Path, buffered: Option<f64>) -> f64 {
    match path.kind() {
        PathKind::Join { method, outer, inner } => {
            let loops = match inner.kind() {
                PathKind::Memoize { keys, .. } => keys.min(outer.rows()),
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

fn making_distinct(side: Path) -> f64 {
    let PathKind::HashDistinct { input } = side.kind() else { return 0.0 };
    let table = hash_table(side.rows(), side);
    input.rows() * table.probe() + side.rows() * table.insertion()
}

/// Look-ups have their own surcharge, which PostgreSQL has multiplied by their number.
fn looping(outer: Path, inner: Path) -> f64 {
    match inner.kind() {
        PathKind::Memoize { keys, input } => {
            let cache = hash_table(keys * (1.0 + input.rows()), input);
            outer.rows() * cache.recall() + keys * cache.remembering(input.rows())
        }
        PathKind::IndexScan(IndexScan { index_pages, .. }) if inner.is_parameterized() => {
            let saved =
                Pages { count: index_pages, buffered: 1.0 }.descending_in_order(outer.rows());
            if saved > 0.0 { -saved * outer.order_for(inner) } else { 0.0 }
        }
        _ if inner.is_parameterized() => 0.0,
        _ => prices::COMPARED_PAIR * outer.rows() * inner.rows(),
    }
}
