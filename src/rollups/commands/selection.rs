//! Choosing some of a roll-up's groups by a condition on their keys, and reading their rows and their parts.

use std::rc::Rc;

use hyperbit_core::RangeSet;
use pg::backend::memory::maintenance_work_mem;
use pg::catalog::Table;
use pg::heap::{HeapRow, Snapshot};
use pg::nodes::Expr;

use crate::buckets::Preimage;
use crate::error::{
    ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_INVALID_COLUMN_REFERENCE, Result, SqlError,
};
use crate::rollups::definition::{Definition, Stored, column_of, has_aggregate};
use crate::rollups::writing::builder::PartBuilder;
use crate::rollups::writing::folding::{Folder, PartsTable};

/// Some of a roll-up's groups.
#[derive(Default)]
pub struct Selection<'m> {
    /// The condition as quals on the table's columns, and as quals on the parts' columns.
    on_rows: Vec<Expr<'m>>,
    on_parts: Vec<Expr<'m>>,
    /// Quals that the planner is given to find the rows by. They may let other rows through too.
    hints: Vec<Expr<'m>>,
    /// The positions in the time column at which every group is selected.
    pub whole_times: RangeSet,
}

impl<'m> Selection<'m> {
    pub fn everything() -> Self {
        Self { whole_times: RangeSet::all(), ..Self::default() }
    }

    pub fn is_everything(&self) -> bool {
        self.on_rows.is_empty()
    }

    /// Selects the groups that meet a condition on the columns of the view.
    pub fn of_condition(
        condition: Expr<'m>,
        table: &PartsTable<'m>,
        definition: &Definition<'m>,
    ) -> Result<Self> {
        if condition.has_subquery() || condition.has_volatile_function() {
            let message = "a rebuild's condition cannot have a subquery or a volatile function";
            return Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message)
                .hint("Give it the values instead."));
        }
        let key_of = |attnum: i16| {
            let &(_, output) = definition.outputs.get(usize::try_from(attnum - 1).ok()?)?;
            (!has_aggregate(output)).then_some(output)
        };
        if condition.vars().iter().any(|column| key_of(column.varattno).is_none()) {
            let message =
                format!("a rebuild's condition can name only the keys of {}", table.rollup.view()?);
            return Err(SqlError::new(ERRCODE_INVALID_COLUMN_REFERENCE, message)
                .hint("Those are its columns that have no aggregate."));
        }
        let stored = |stored, _| {
            let Stored::Key(index) = stored else { unreachable!("a key has no aggregate") };
            Expr::of_column(&table.layout.keys[index], definition.memory)
        };
        let key_at = |node| column_of(node).and_then(key_of);
        let on_rows = condition.rewritten(|node| key_at(node).map(Expr::copy));
        let on_parts =
            condition.rewritten(|node| Some(definition.in_terms_of(key_at(node)?, stored)));
        Ok(Self::new(on_rows.simplified().conjuncts(), vec![on_parts], table, definition))
    }

    /// Selects the groups in which the key at `index`, which must be stored as an integer, is within a range.
    pub fn of_range(
        index: usize,
        range: [i64; 2],
        table: &PartsTable<'m>,
        definition: &Definition<'m>,
    ) -> Self {
        let on_rows = definition.keys[index].between(range).map(Expr::simplified);
        let on_parts = Expr::of_column(&table.layout.keys[index], definition.memory).between(range);
        Self::new(on_rows.into(), on_parts.into(), table, definition)
    }

    /// Selects all the groups that may have rows in a range of the time column, and as few others as it can.
    pub fn of_times(range: [i64; 2], table: &PartsTable<'m>, definition: &Definition<'m>) -> Self {
        let around = match table.timeline.keys_in(range) {
            Some((index, [Some(first), Some(last)])) => {
                Self::of_range(index, [first, last], table, definition)
            }
            _ => return Self::everything(),
        };
        let is_covered = RangeSet::from_iter([range]).difference(&around.whole_times).is_empty();
        if is_covered { around } else { Self::everything() }
    }

    fn new(
        on_rows: Vec<Expr<'m>>,
        on_parts: Vec<Expr<'m>>,
        table: &PartsTable<'m>,
        definition: &Definition<'m>,
    ) -> Self {
        if on_rows.is_empty() {
            return Self::everything();
        }
        // The planner may evaluate quals in any order, and a key may fail for a row that the query's condition leaves
        // out.
        let is_safe = |qual: &Expr| {
            definition.condition.is_none()
                || qual.operands().iter().all(|it| it.var().is_some() || !it.has_column())
        };
        let mut hints: Vec<_> = on_rows
            .iter()
            .copied()
            .filter(is_safe)
            .chain(definition.condition.map(Expr::simplified))
            .collect();
        let mut whole_times = RangeSet::default();
        if let Some(column) = table.rollup.time_column_in(&definition.table) {
            let preimage = Preimage::of_all(&on_rows, &definition.table, &column);
            hints.extend(preimage.quals(Expr::of_column(&column, definition.memory)));
            whole_times = preimage.certain;
        }
        Self { on_rows, on_parts, hints, whole_times }
    }

    /// Returns a builder that takes only the selected groups' rows, and may use `maintenance_work_mem`.
    pub fn builder(
        &self,
        table: &Rc<PartsTable<'m>>,
        definition: &Definition<'m>,
    ) -> Result<PartBuilder<'m>> {
        PartBuilder::new(table, definition, &self.on_rows, maintenance_work_mem())
    }

    /// Feeds a builder the rows that `snapshot` sees in `from`, and returns how many it read. That must be the
    /// roll-up's table or, if every group is selected, one of its partitions.
    pub fn read_rows(
        &self,
        builder: &mut PartBuilder<'m>,
        definition: &Definition<'m>,
        from: &Table,
        snapshot: &Snapshot,
    ) -> u64 {
        assert!(self.is_everything() || from.oid == definition.table.oid);
        // A partition has its parent's columns, but perhaps under other numbers.
        let column =
            |&attnum: &i16| from.column_named(definition.table.column(attnum)?.name.as_bytes());
        let columns =
            definition.attnums.iter().map(|it| column(it).expect("both tables are locked"));
        let (outputs, mut rows) =
            (Vec::from_iter(columns.map(|it| Expr::of_column(&it, definition.memory))), 0);
        snapshot.select(from, &outputs, &self.hints, |values| {
            rows += 1;
            builder.feed.push(|index| values[index]);
            if builder.feed.is_full() { builder.digest() } else { Ok(()) }
        });
        rows
    }

    /// Calls `visit` with each of the selected groups' parts.
    pub fn read_parts(&self, folder: &Folder<'_, '_>, visit: impl FnMut(HeapRow<'_>)) {
        folder.for_each_where(&self.on_parts, visit);
    }
}
