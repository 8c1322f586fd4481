//! Making a query's partial groups from the rows of its table, in the times that a roll-up has not answered.

use hyperbit_core::RangeSet;
use pg::catalog::{Attribute, Table};
use pg::executor::ExprSetup;
use pg::heap::{BatchBuilder, RowStore, Snapshot, TableQuery};
use pg::nodes::Expr;
use pg::{MemoryContext, Type, Value};

use crate::buckets::{NULL_POSITION, position_of, values_at};
use crate::error::Result;
use crate::grouping::filter::Filter;
use crate::grouping::grouper::Grouper;
use crate::grouping::method::StateMethod;
use crate::scan::{is_harmless_qual, usable_memory};

/// Filters and groups the table's rows as a fused scan does.
pub struct RowGrouper<'m> {
    filter: Filter<'m>,
    grouper: Grouper<'m>,
    attnums: Vec<i16>,
}

/// Which rows of a table to read.
pub struct Reading<'a, 'm> {
    pub table: &'a Table,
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

impl Reading<'_, '_> {
    /// Calls `visit` with some columns of each row that has one of the times and may pass the quals. The planner is given
    /// only the quals that can't fail or leak a value, so it may test them in any order.
    fn for_each(
        &self,
        columns: &[Attribute],
        mut visit: impl FnMut(&[Option<Value<'_>>]) -> Result<()>,
    ) {
        let Self { table, snapshot, memory, .. } = *self;
        let time_column = self.times.as_ref().map(|it| &it.0);
        let outputs: Vec<_> =
            columns.iter().chain(time_column).map(|it| Expr::of_column(it, memory)).collect();
        let quals: Vec<_> = self.quals.iter().copied().filter(|&it| is_harmless_qual(it)).collect();
        let plan = |more: &[Expr<'_>], range| {
            let quals: Vec<_> = quals.iter().chain(more).map(|it| it.copy_into(memory)).collect();
            TableQuery::plan(table, &outputs, &quals, range, snapshot, memory)
        };
        let Some((column, times)) = &self.times else { return plan(&[], None).run(None, visit) };
        let (time, ranges) = (outputs[columns.len()], values_at(times, column.of_type()));
        let has_null = times.overlaps([NULL_POSITION; 2]);

        // Each range is read by itself if the table has an index for that. Otherwise one pass serves for all.
        let widest = ranges.iter().copied().max_by_key(|[first, last]| last.abs_diff(*first));
        let by_range = widest.map(|range| plan(&[], Some((time, range))));
        let of_null = has_null.then(|| plan(&[time.null_test(true)], None));
        let runs: Vec<_> = ranges
            .iter()
            .filter_map(|&range| Some((by_range.as_ref()?, Some(range))))
            .chain(of_null.iter().map(|it| (it, None)))
            .collect();
        let hull = ranges
            .first()
            .zip(ranges.last())
            .filter(|_| !has_null)
            .map(|(first, last)| [first[0], last[1]]);
        let at_once = (runs.len() > 1).then(|| plan(&[], hull.map(|it| (time, it))));
        match at_once.filter(|it| it.cost() < runs.iter().map(|run| run.0.cost()).sum()) {
            Some(plan) => plan.run(hull, |values| {
                match times.overlaps([position_of(values[columns.len()]); 2]) {
                    true => visit(values),
                    false => Ok(()),
                }
            }),
            None => runs.into_iter().for_each(|(plan, range)| plan.run(range, &mut visit)),
        }
    }
}
