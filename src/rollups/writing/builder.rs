//! Grouping a table's rows into parts, one for each group.
//!
//! Groups are kept in memory while they fit. Whenever they no longer do, their parts go into a sort, which spills to
//! disk. At the end the sort brings each group's parts together, in the order of the table's indexes. So however the
//! rows are interleaved, a group is written once.

use std::rc::Rc;

use pg::backend::memory;
use pg::builtin::{BOOLOID, INT8OID};
use pg::executor::ExprSetup;
use pg::heap::{BatchBuilder, Sorted, Sorter};
use pg::nodes::{Aggref, Expr};
use pg::{ContextOwned, MemoryContext, Oid, Type, Value};

use super::folding::PartsTable;
use super::layout::{Layout, index_of, state_types};
use super::part::{Part, hash_of};
use crate::error::Result;
use crate::grouping::filter::Filter;
use crate::grouping::grouper::Grouper;
use crate::grouping::method::StateMethod;
use crate::rollups::definition::{Definition, built_in_aggregate};

/// Makes parts from rows. All that it does with them must be done in the roll-up's context.
pub struct PartBuilder<'m> {
    /// Takes the rows, as values of the columns in [`Definition::attnums`].
    pub feed: BatchBuilder<'m>,
    pub table: Rc<PartsTable<'m>>,
    filter: Filter<'m>,
    groups: GroupedRows<'m>,
}

impl ContextOwned for PartBuilder<'static> {
    type In<'m> = PartBuilder<'m>;
}

/// The groups that are in memory, and those that have been spilled.
struct GroupedRows<'m> {
    grouper: Grouper<'m>,
    /// The types of the grouper's output: the keys, the number of rows, the states, and any bounds.
    types: Vec<Type>,
    spilled: Spill<'m>,
}

/// A sort of parts, which is begun when it is first needed.
struct Spill<'m> {
    /// Each row is a part as it is stored, and then a flag that says whether it came from the table of parts.
    sorter: Option<Sorter<'m>>,
    sort_bytes: usize,
    memory: MemoryContext<'m>,
}

/// The parts of one group.
#[derive(Default)]
pub struct Group<'a> {
    /// Those that were made from rows. There is at most one, unless they can't be merged.
    pub built: Vec<Part<'a>>,
    /// Those that were given to [`PartBuilder::add_stored`].
    pub stored: Vec<Part<'a>>,
}

impl<'m> PartBuilder<'m> {
    /// Creates a builder that may use `bytes` of memory. It passes over rows that don't meet the query's condition,
    /// and then those that don't meet `quals`.
    pub fn new(
        table: &Rc<PartsTable<'m>>,
        definition: &Definition<'m>,
        quals: &[Expr<'m>],
        bytes: usize,
    ) -> Result<Self> {
        let memory = definition.memory;
        let quals = definition
            .condition
            .iter()
            .chain(quals)
            .flat_map(|it| it.simplified().conjuncts())
            .collect();
        let keys = definition.keys.iter().map(|key| key.simplified()).collect();
        let states =
            definition.states.iter().filter_map(|it| Aggref::of(it.aggregate.expr().simplified()));
        let count = Aggref::count_of_rows(memory);
        let time =
            table.rollup.time_column_in(&definition.table).map(|it| Expr::of_column(&it, memory));
        let bounds = time.into_iter().flat_map(|column| {
            [c"min", c"max"].map(|name| built_in_aggregate(name, count, column))
        });
        let aggregates: Vec<_> = [count].into_iter().chain(states).chain(bounds).collect();
        let methods: Option<Vec<_>> = aggregates.iter().map(|&it| StateMethod::of(it)).collect();

        let of_keys = definition.keys.iter().map(|it| it.of_type());
        let of_bounds = table.layout.bounds.iter().map(|it| it.of_type());
        let types = of_keys
            .chain([Type::of(INT8OID)])
            .chain(state_types(definition))
            .chain(of_bounds)
            .collect();
        let setup = ExprSetup::of_table(&definition.table, [quals, keys], aggregates, memory);
        let grouper =
            Grouper::new(&setup, methods.ok_or_else(|| table.rollup.damaged())?, bytes / 2);
        Ok(Self {
            feed: BatchBuilder::new(&definition.table, definition.attnums.clone(), memory),
            table: table.clone(),
            filter: Filter::of_quals(&setup, &setup.quals),
            groups: GroupedRows {
                grouper,
                types,
                spilled: Spill { sorter: None, sort_bytes: bytes / 2, memory },
            },
        })
    }

    /// Empties the feed into the groups.
    pub fn digest(&mut self) -> Result<()> {
        let GroupedRows { grouper, types, spilled } = &mut self.groups;
        let spill =
            |grouper: &mut Grouper<'_>| spilled.take_groups(grouper, types, &self.table.layout);
        self.feed.drain(|rows| grouper.add_all(self.filter.apply(rows), spill))
    }

    /// Adds a part that was not made from rows, so that [`Self::finish`] shows it beside the rows of its group.
    pub fn add_stored(&mut self, part: Part<'_>) {
        // A key's bytes can change in a restore, as those of an enum do.
        let part = Part { hash: hash_of(&part.keys), ..part };
        self.groups.spilled.push(&self.table.layout, &part, true);
    }

    /// Calls `visit` with each group, and leaves the builder empty.
    pub fn finish(
        &mut self,
        mut visit: impl for<'a> FnMut(Group<'a>, MemoryContext<'a>),
    ) -> Result<()> {
        /// With more groups than this, sorting them costs less than it saves in the indexes and for readers.
        const MOST_UNSORTED: usize = 100;
        self.digest()?;
        let (groups, table) = (&mut self.groups, &*self.table);
        if groups.spilled.sorter.is_some() || groups.grouper.groups() > MOST_UNSORTED {
            groups.spilled.take_groups(&mut groups.grouper, &groups.types, &table.layout);
        }
        match groups.spilled.sorter.take() {
            Some(sorter) => sorter.finish(|sorted| {
                while memory::scratch(|memory| {
                    next_group(sorted, table, memory).map(|group| visit(group, memory))
                })
                .is_some()
                {}
            }),
            None => drain(&mut groups.grouper, &groups.types, &table.layout, |part, memory| {
                visit(Group { built: vec![part], stored: Vec::new() }, memory)
            }),
        }
        Ok(())
    }
}

impl Spill<'_> {
    /// Moves a grouper's groups into the sort.
    fn take_groups(&mut self, grouper: &mut Grouper<'_>, types: &[Type], layout: &Layout) {
        drain(grouper, types, layout, |part, _| self.push(layout, &part, false));
    }

    fn push(&mut self, layout: &Layout, part: &Part<'_>, is_stored: bool) {
        let mut row = layout.write(part);
        row.push(&is_stored);
        self.sorter
            .get_or_insert_with(|| new_sorter(layout, self.sort_bytes, self.memory))
            .push(&row);
    }
}

/// Begins a sort by the keys that have an order, and then by the hash, which brings together keys with the same bytes.
fn new_sorter<'m>(layout: &Layout, bytes: usize, memory: MemoryContext<'m>) -> Sorter<'m> {
    let ordered = layout.keys.iter().filter(|it| it.of_type().less_than().is_some());
    let keys: Vec<_> = ordered
        .map(|it| (index_of(it), it.collation))
        .chain([(index_of(layout.hash()), Oid::INVALID)])
        .collect();
    Sorter::new(&[&layout.types[..], &[Type::of(BOOLOID)]].concat(), &keys, bytes, memory)
}

/// Calls `visit` with a part for each of a grouper's groups, and empties it.
fn drain(
    grouper: &mut Grouper<'_>,
    types: &[Type],
    layout: &Layout,
    mut visit: impl for<'a> FnMut(Part<'a>, MemoryContext<'a>),
) {
    grouper.drain(types, |mut keys, memory| {
        let bounds = keys.split_off(types.len() - layout.bounds.len());
        let mut states = keys.split_off(layout.keys.len() + 1);
        // A FILTER may have left a sketch without any row.
        for (index, state) in states.iter_mut().enumerate().filter(|it| it.1.is_none()) {
            let empty = layout.empty_states[index].as_ref();
            *state = empty.and_then(|it| Value::of(it, layout.states[index].of_type(), memory));
        }
        let rows = keys.pop().flatten().expect("a count is not NULL").get();
        let bounds = if let [Some(least), Some(greatest)] = bounds[..] {
            Some([least, greatest])
        } else {
            None
        };
        visit(Part { bounds, ..Part::new(keys, rows, states) }, memory)
    });
}

/// Reads the sorted parts that have the next keys.
fn next_group<'a>(
    sorted: &mut Sorted<'_>,
    table: &PartsTable<'_>,
    memory: MemoryContext<'a>,
) -> Option<Group<'a>> {
    let mut group = Group::default();
    while let Some(row) = sorted.row(memory) {
        let first = group.built.first().or(group.stored.first());
        if first.is_some_and(|first: &Part| !table.layout.has_keys_of(&row, first)) {
            break;
        }
        let row: Vec<_> = row.into_iter().map(|value| Some(value?.copy(memory))).collect();
        let is_stored = row[row.len() - 1].is_some_and(Value::get);
        if is_stored { &mut group.stored } else { &mut group.built }.push(table.layout.read(&row));
        sorted.advance();
    }
    if group.built.len() > 1 {
        group.built = table.merger.merge_if_possible(group.built, memory);
    }
    (!group.built.is_empty() || !group.stored.is_empty()).then_some(group)
}
