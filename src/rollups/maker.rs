//! Turning a table's rows into a roll-up's parts, and storing those.

use foldhash::HashSet;
use pg::backend::lock::LockMode;
use pg::backend::memory::{self, work_mem};
use pg::catalog::{Attribute, Table};
use pg::executor::{ExprSetup, OutputRow};
use pg::heap::{BatchBuilder, Heap, Snapshot};
use pg::nodes::{Aggref, Expr};
use pg::{ContextOwned, Oid, Type};

use super::aggregates::Kind;
use super::definition::Definition;
use super::folding;
use super::objects::Rollup;
use super::part::{COUNTS, Effect, KEY, Merger};
use crate::error::Result;
use crate::extension::functions::own_function;
use crate::grouping::filter::Filter;
use crate::grouping::grouper::Grouper;
use crate::grouping::method::StateMethod;

/// All that it does with rows must be done inside its roll-up's context.
pub struct Maker<'m> {
    pub table: Table,
    pub feed: BatchBuilder<'m>,
    /// The tables that are known to be that one, or its partitions.
    members: HashSet<Oid>,
    filter: Filter<'m>,
    grouper: Grouper<'m>,
    pub store: Store<'m>,
}

impl ContextOwned for Maker<'static> {
    type In<'m> = Maker<'m>;
}

/// The table of parts.
pub struct Store<'m> {
    rollup: Rollup,
    /// Those of a group's keys, its number of rows, and its states.
    types: Vec<Type>,
    pub merger: Merger<'m>,
    /// Whether its rows may be changed here. On a subscriber, they are the publisher's to change.
    is_ours: bool,
}

impl<'m> Store<'m> {
    pub fn new(rollup: &Rollup, definition: &Definition<'m>) -> Result<Self> {
        let (counts, keys) = (COUNTS.len(), definition.keys.len());
        let sketch = own_function(c"sketch_union").ok_or_else(|| rollup.damaged())?.result();
        let bigint = Type::of(pg::builtin::INT8OID);
        let of_keys: Vec<_> = definition.keys.iter().map(|key| key.of_type()).collect();
        let states = definition.states.iter();
        let of_states = states
            .map(|it| if it.kind == Kind::Sketch { sketch } else { it.aggregate.expr().of_type() });
        let of_states: Vec<_> = of_states.collect();

        let expected = [&vec![bigint; counts][..], &of_keys, &of_states].concat();
        let column =
            |(number, of_type)| rollup.parts.column(number).filter(|it| it.of_type() == of_type);
        let columns: Option<Vec<Attribute>> = (1..).zip(expected).map(column).collect();
        let columns = columns.ok_or_else(|| rollup.damaged())?;
        let like = columns[counts + keys..].iter().map(|it| Expr::of_column(it, definition.memory));
        Ok(Self {
            rollup: rollup.clone(),
            types: [of_keys, vec![bigint], of_states].concat(),
            merger: Merger::new(keys, definition.states.iter().copied().zip(like)),
            is_ours: !rollup.parts.is_subscribed(),
        })
    }

    pub fn open<R>(
        &mut self,
        snapshot: &Snapshot,
        work: impl FnOnce(&Heap<'_>, &mut Self) -> Result<R>,
    ) -> Result<R> {
        let outcome =
            Heap::open(self.rollup.parts.oid, KEY, LockMode::RowExclusive, snapshot, |heap| {
                work(heap, self)
            });
        outcome.unwrap_or_else(|| Err(self.rollup.damaged()))
    }

    fn may_fold(&self) -> bool {
        self.is_ours && self.rollup.try_lock_for_folding()
    }

    /// Stores a part for each of the groups, and drops them.
    fn take(&mut self, grouper: &mut Grouper<'_>, effect: Effect) -> Result<()> {
        if grouper.groups() > 0 {
            let may_fold = self.may_fold();
            let write = |heap: &Heap<'_>, Self { types, merger, .. }: &mut Self| {
                for group in 0..grouper.groups() {
                    pg::backend::check_for_interrupts();
                    memory::scratch(|memory| {
                        let values =
                            OutputRow::collect(types, memory, |row| grouper.write(group, row));
                        let part = merger.make(values, effect, memory);
                        if may_fold {
                            folding::add(heap, &part, merger)
                        } else {
                            heap.insert(&part.columns())
                        }
                    });
                }
                Ok(())
            };
            Snapshot::of_transaction(|snapshot| self.open(snapshot, write))?;
        }
        grouper.clear();
        Ok(())
    }

    /// Leaves each group one part, but for those that somebody is changing.
    pub fn fold(&mut self) -> Result<()> {
        /// Each pass leaves one part in some hundreds.
        const MOST_PASSES: usize = 4;
        for _ in 0..if self.may_fold() { MOST_PASSES } else { 0 } {
            let pass =
                |heap: &Heap<'_>, store: &mut Self| folding::fold_all(heap, &mut store.merger);
            if !Snapshot::of_transaction(|snapshot| self.open(snapshot, pass))? {
                break;
            }
        }
        Ok(())
    }
}

/// Folds all of a roll-up's parts.
pub fn fold(rollup: &Rollup) -> Result<()> {
    rollup
        .context()?
        .enter(|| memory::scratch(|memory| Store::new(rollup, &rollup.definition(memory)?)?.fold()))
}

impl<'m> Maker<'m> {
    /// With a `condition` on the table's columns, it passes over the rows that don't meet that too.
    pub fn new(
        rollup: &Rollup,
        definition: &Definition<'m>,
        condition: Option<Expr<'m>>,
    ) -> Result<Self> {
        let (table, memory) = (definition.table.clone(), definition.memory);
        let conditions = definition.condition.into_iter().chain(condition);
        let filters = conditions.flat_map(|it| it.simplified().conjuncts()).collect();
        let keys = definition.keys.iter().map(|key| key.simplified()).collect();
        let states =
            definition.states.iter().filter_map(|it| Aggref::of(it.aggregate.expr().simplified()));
        let aggregates: Vec<_> =
            [Aggref::count_of_rows(memory)].into_iter().chain(states).collect();
        let methods: Option<Vec<_>> = aggregates.iter().map(|&it| StateMethod::of(it)).collect();

        let feed = BatchBuilder::new(&table, definition.columns(), memory);
        let setup = ExprSetup::of_table(&table, [filters, keys], aggregates, memory);
        // An update has two makers at work.
        let grouper =
            Grouper::new(&setup, methods.ok_or_else(|| rollup.damaged())?, work_mem() / 8 * 3);
        let (filter, store) = (Filter::of_table(&setup), Store::new(rollup, definition)?);
        Ok(Self { members: HashSet::from_iter([table.oid]), table, feed, filter, grouper, store })
    }

    /// Whether a table's rows belong in the roll-up.
    pub fn counts(&mut self, table: Oid) -> bool {
        let parent = |it: &Table| it.parents().pop();
        let is_member = self.members.contains(&table)
            || std::iter::successors(Table::get(table), parent).any(|it| it.oid == self.table.oid);
        self.members.extend(is_member.then_some(table));
        is_member
    }

    /// Empties the feed into the groups, and those into parts whenever they fill the memory.
    pub fn digest(&mut self, effect: Effect) -> Result<()> {
        self.feed.drain(|rows| {
            let mut rows = self.filter.apply(rows);
            while !rows.is_empty() {
                match self.grouper.rows_that_fit() {
                    Some(room) => {
                        rows = rows.skip(self.grouper.add(rows.take(room.min(rows.len())), false)?)
                    }
                    None => self.store.take(&mut self.grouper, effect)?,
                }
            }
            Ok(())
        })
    }

    /// Stores all that it has been fed.
    pub fn finish(&mut self, effect: Effect) -> Result<()> {
        self.digest(effect)?;
        self.store.take(&mut self.grouper, effect)
    }
}
