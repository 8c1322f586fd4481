//! Executing the node `HyperbitRollup`.
//!
//! It matches the query with the roll-up again as it runs, when the parameters and the session's settings are known.
//! What it reads depends on those and on the marks, so it plans those readings then too. If anything stands in the way,
//! it reads the table.

use foldhash::HashSet;
use hyperbit_core::RangeSet;
use pg::backend::lock::{self, LockMode};
use pg::backend::{invalidation, memory, transaction};
use pg::catalog::Table;
use pg::executor::{
    CustomNode, CustomScanProvider, ExprSetup, NodeExplanation, OutputRow, PageSource,
};
use pg::heap::{RowStore, Snapshot};
use pg::nodes::{Aggref, Expr};
use pg::{MemoryContext, Oid, Type};
use serde::{Deserialize, Serialize};

use super::from_parts::{Outcome, PartsQuery};
use super::from_table::{Reading, RowGrouper};
use crate::error::Result;
use crate::grouping::method::StateMethod;
use crate::rollups::{OpenRollup, Rollup, trust};
use crate::scan::plan;

pub static PROVIDER: CustomScanProvider = CustomScanProvider {
    name: c"HyperbitRollup",
    begin: |plan, setup| Box::new(RollupScan::new(plan, setup)),
};

/// Reading this many rows takes longer than planning a session's statements again is likely to.
const MANY_ROWS: u64 = 20_000;

/// The node's private data in a plan.
#[derive(Serialize, Deserialize)]
pub struct RollupScanPlan {
    /// The OIDs of the roll-up's view and of its table.
    pub view: u32,
    pub table: u32,
    /// The partitions that the planner saw. One that is attached while the query runs is not part of it.
    pub leaves: Vec<u32>,
    /// The times that the planner expected to read from the table, for want of trust.
    pub untrusted: Vec<[i64; 2]>,
    /// How to build the state of each of the node's aggregates from the table's rows.
    pub methods: Vec<StateMethod>,
}

/// The executor state of a `HyperbitRollup` node.
struct RollupScan<'m> {
    view: Oid,
    table: Oid,
    leaves: HashSet<Oid>,
    untrusted: RangeSet,
    setup: ExprSetup<'m>,
    types: Vec<Type>,
    rows: RowGrouper<'m>,
    /// The partial groups, which are all made when the first is asked for.
    groups: Option<RowStore<'m>>,
    /// The totals for EXPLAIN ANALYZE.
    parts_read: u64,
    rows_in_parts: i64,
    rows_read: u64,
}

impl<'m> RollupScan<'m> {
    fn new(plan: &[u8], setup: &ExprSetup<'m>) -> Self {
        let RollupScanPlan { view, table, leaves, untrusted, methods } = plan::decode(plan);
        Self {
            view: view.into(),
            table: table.into(),
            leaves: leaves.into_iter().map(Oid::from).collect(),
            untrusted: untrusted.into_iter().collect(),
            setup: setup.clone(),
            types: setup.output_types(),
            rows: RowGrouper::new(setup, methods),
            groups: None,
            parts_read: 0,
            rows_in_parts: 0,
            rows_read: 0,
        }
    }

    fn make_groups(
        &mut self,
        snapshot: &Snapshot,
        memory: MemoryContext<'_>,
    ) -> Result<RowStore<'m>> {
        let mut store = RowStore::new(&self.types, self.setup.memory);
        let table = Table::get(self.table).expect("the plan has locked it");
        let quals: Vec<_> = self.setup.quals.iter().map(|&it| self.resolved(it, memory)).collect();
        let rollup = Rollup::recorded().iter().find(|it| it.view == self.view).cloned();
        let from_parts = |parts| {
            lock::if_readable(parts, || self.read_parts(&quals, snapshot, &mut store, memory))
        };
        let outcome =
            rollup.as_ref().map(|it| it.parts).and_then(from_parts).transpose()?.flatten();

        let (mut times, mut rows_in_parts) = (None, 0);
        if let Some(Outcome { parts, rows, remaining }) = outcome {
            self.parts_read += parts;
            self.rows_in_parts += rows;
            if remaining.is_empty() {
                return Ok(store);
            }
            rows_in_parts = rows as u64;
            times = rollup
                .as_ref()
                .and_then(|it| it.time_column_in(&table))
                .map(|column| (column, remaining));
        }
        let reading =
            Reading { table: &table, leaves: &self.leaves, quals: &quals, times, snapshot, memory };
        let rows_read = self.rows.run(&reading, &self.types, &mut store)?;
        self.rows_read += rows_read;

        // A mark invalidates no plan. If new ones have made this plan a bad one, the session plans its statements
        // again.
        let has_new_marks = |it: &Rollup| {
            trust::untrusted_times(it, &table.inheritance_tree(None), None) != self.untrusted
        };
        if rows_read > rows_in_parts.max(MANY_ROWS) && rollup.is_some_and(|it| has_new_marks(&it)) {
            invalidation::reset_plan_cache();
        }
        Ok(store)
    }

    fn read_parts<'a>(
        &self,
        quals: &[Expr<'a>],
        snapshot: &Snapshot,
        store: &mut RowStore<'m>,
        memory: MemoryContext<'a>,
    ) -> Result<Option<Outcome>> {
        let rollup = Rollup::recorded().iter().find(|it| it.view == self.view).cloned();
        let Some(rollup) =
            rollup.filter(|it| trust::obstacle(it).is_none() && !transaction::is_serializable())
        else {
            return Ok(None);
        };
        // The groups may point into the parts' TOAST table.
        lock::relation(rollup.parts, LockMode::AccessShare);
        let keys: Vec<_> = self.setup.keys.iter().map(|&it| self.resolved(it, memory)).collect();
        let aggregates: Vec<_> = self
            .setup
            .aggregates()
            .iter()
            .filter_map(|it| Aggref::of(self.resolved(it.expr(), memory)))
            .collect();
        let rollup = OpenRollup::new(&rollup, Some(snapshot), memory)?;
        PartsQuery::new(&rollup, quals, &keys, &aggregates)
            .map_or(Ok(None), |query| query.run(snapshot, &self.types, store))
    }

    /// Returns one of the node's expressions with the present values of its parameters, and its table as varno 1.
    fn resolved<'a>(&self, expr: Expr<'m>, memory: MemoryContext<'a>) -> Expr<'a> {
        self.setup.with_present_parameters(expr, memory).with_varno(1)
    }
}

impl<'m> CustomNode<'m> for RollupScan<'m> {
    fn next(&mut self, _: &mut PageSource<'m>, row: &mut OutputRow<'_>) -> Result<bool> {
        if self.groups.is_none() {
            let setup = self.setup.clone();
            self.groups = Some(setup.with_snapshot(|snapshot| {
                memory::scratch(|memory| self.make_groups(snapshot, memory))
            })?);
        }
        let group = self.groups.as_mut().and_then(RowStore::next_row);
        Ok(group.map(|values| values.for_each(|value| row.push(&value))).is_some())
    }

    fn restart(&mut self) {
        self.groups.take().into_iter().for_each(RowStore::end);
    }

    fn explain(&self, output: &NodeExplanation) {
        Table::get(self.view).inspect(|view| output.text(c"Roll-up", &view.name));
        output.count(c"Parts Read", self.parts_read as f64);
        output.count(c"Rows from Roll-up", self.rows_in_parts as f64);
        output.count(c"Rows from Table", self.rows_read as f64);
    }
}
