//! Making a query's partial groups from the rows of its table, in the times that a roll-up has not answered.

use foldhash::HashSet;
use hyperbit_core::RangeSet;
use pg::catalog::{Attribute, Table};
use pg::executor::ExprSetup;
use pg::heap::{BatchBuilder, RowStore, Snapshot, TableQuery};
use pg::nodes::Expr;
use pg::{MemoryContext, Oid, Type, Value};

use crate::buckets::{NULL_POSITION, position_of, values_at};
use crate::error::Result;
use crate::grouping::filter::Filter;
use crate::grouping::grouper::Grouper;
use crate::grouping::method::StateMethod;
use crate::scan::{is_harmless_qual, usable_memory};

/// Up to this many ranges each get a plan of their own, for which the planner can prune the partitions.
const FEW_RANGES: usize = 4;
/// If reading the ranges one by one costs less than this, it is not worth planning another way.
const CHEAP: f64 = 1000.0;

/// Filters and groups the table's rows as a fused scan does.
pub struct RowGrouper<'m> {
    filter: Filter<'m>,
    grouper: Grouper<'m>,
    attnums: Vec<i16>,
}

/// Which rows of a table to read.
pub struct Reading<'a, 'm> {
    pub table: &'a Table,
    /// The partitions whose rows count, if the table is partitioned.
    pub leaves: &'a HashSet<Oid>,
    /// The query's quals, without parameters and with the table as varno 1.
    pub quals: &'a [Expr<'m>],
    /// A column and the positions that it must have, unless any row will do.
    pub times: Option<(Attribute, RangeSet)>,
    pub snapshot: &'a Snapshot,
    pub memory: MemoryContext<'m>,
}

impl<'m> RowGrouper<'m> {
    pub fn new(setup: &ExprSetup<'m>, methods: Vec<StateMethod>) -> Self {
        let (filter, grouper) =
            (Filter::of_quals(setup, &setup.quals), Grouper::new(setup, methods, usable_memory()));
        Self { filter, grouper, attnums: setup.columns() }
    }

    /// Adds the groups of some rows to `store`, whose columns have these `types`. Returns how many rows it read.
    pub fn run(
        &mut self,
        reading: &Reading<'_, '_>,
        types: &[Type],
        store: &mut RowStore<'_>,
    ) -> Result<u64> {
        let Self { filter, grouper, attnums } = self;
        filter.forget();
        grouper.forget();
        let (mut feed, mut rows) =
            (BatchBuilder::new(reading.table, attnums.clone(), reading.memory), 0);
        let mut store_groups =
            |grouper: &mut Grouper<'_>| grouper.drain(types, |values, _| store.push(&values));
        let mut digest = |feed: &mut BatchBuilder<'_>| {
            feed.drain(|rows| grouper.add_all(filter.apply(rows), &mut store_groups))
        };
        let columns: Vec<_> = feed.columns().filter_map(|it| reading.table.column(it.0)).collect();
        reading.for_each(&columns, |values| {
            rows += 1;
            feed.push(|index| values[index]);
            if feed.is_full() { digest(&mut feed) } else { Ok(()) }
        });
        digest(&mut feed)?;
        store_groups(grouper);
        Ok(rows)
    }
}

impl<'a, 'm: 'a> Reading<'a, 'm> {
    /// Calls `visit` with some columns of each row that has one of the times and may pass the quals.
    fn for_each(
        &self,
        columns: &[Attribute],
        mut visit: impl FnMut(&[Option<Value<'_>>]) -> Result<()>,
    ) {
        let time = self.times.as_ref().map(|it| Expr::of_column(&it.0, self.memory));
        let tableoid = self.table.is_partitioned().then(|| Expr::tableoid(self.memory));
        let outputs: Vec<_> = columns
            .iter()
            .map(|it| Expr::of_column(it, self.memory))
            .chain(time)
            .chain(tableoid)
            .collect();
        let mut visit_wanted = |values: &[Option<Value<'_>>]| {
            let is_in_time = |(_, times): &(_, RangeSet)| {
                times.overlaps([position_of(values[columns.len()]); 2])
            };
            let is_in_leaf =
                |_| values[values.len() - 1].is_some_and(|it| self.leaves.contains(&it.get()));
            if self.times.as_ref().is_none_or(is_in_time) && tableoid.is_none_or(is_in_leaf) {
                visit(values)
            } else {
                Ok(())
            }
        };
        for (plan, ranges) in self.passes(&outputs) {
            match &ranges[..] {
                [] => plan.run(None, &mut visit_wanted),
                _ => ranges.iter().for_each(|&range| plan.run(Some(range), &mut visit_wanted)),
            }
        }
    }

    /// Returns plans that together find each of the rows once, each with any ranges for which it is to be run. The
    /// ranges are read one by one if the table has an index for that, and otherwise in one pass.
    fn passes(&self, outputs: &[Expr<'m>]) -> Vec<(TableQuery<'a>, Vec<[i64; 2]>)> {
        let Some((column, times)) = &self.times else {
            return vec![(self.plan(outputs, &[], None), Vec::new())];
        };
        let (time, ranges) =
            (Expr::of_column(column, self.memory), values_at(times, column.of_type()));
        let around =
            |ranges: &[[i64; 2]]| time.between([ranges[0][0], ranges[ranges.len() - 1][1]]);
        let has_null = times.overlaps([NULL_POSITION; 2]);

        let mut passes = Vec::from_iter(
            has_null.then(|| (self.plan(outputs, &[time.null_test(true)], None), Vec::new())),
        );
        if ranges.len() <= FEW_RANGES {
            passes.extend(
                ranges
                    .iter()
                    .map(|&range| (self.plan(outputs, &time.between(range), None), Vec::new())),
            );
        } else {
            let widest = ranges
                .iter()
                .max_by_key(|[first, last]| last.abs_diff(*first))
                .map(|&it| (time, it));
            passes.push((self.plan(outputs, &around(&ranges), widest), ranges.clone()));
        }
        let cost: f64 =
            passes.iter().map(|(plan, ranges)| plan.cost() * ranges.len().max(1) as f64).sum();
        if ranges.len() + usize::from(has_null) > 1 && cost > CHEAP {
            let at_once = self.plan(
                outputs,
                &if has_null { Vec::new() } else { around(&ranges).into() },
                None,
            );
            if at_once.cost() < cost {
                return vec![(at_once, Vec::new())];
            }
        }
        passes
    }

    /// The planner is given only those of the query's quals that can't fail or leak a value, so it may test them in any
    /// order.
    fn plan(
        &self,
        outputs: &[Expr<'m>],
        more: &[Expr<'m>],
        range: Option<(Expr<'m>, [i64; 2])>,
    ) -> TableQuery<'a> {
        let quals: Vec<_> =
            self.quals.iter().filter(|&&it| is_harmless_qual(it)).chain(more).copied().collect();
        TableQuery::plan(self.table, outputs, &quals, range, self.snapshot, self.memory)
    }
}
