//! Adding the rows of a partition that has been attached.
//!
//! A table that has never been a member brings all its rows. One that has been detached left its rows in the roll-up,
//! and nothing records what has been written to it since. So the groups that it has rows in are compared with the whole
//! table, and gain what they lack. That is exact unless those groups also have pruned rows, and then a mark says so.

use std::rc::Rc;

use hyperbit_core::RangeSet;
use pg::backend::lock::{self, LockMode};
use pg::catalog::Table;
use pg::heap::Snapshot;

use super::comparison::{Outcome, compare, rows_in};
use super::objects::lock_tree;
use super::selection::Selection;
use crate::buckets::position_of;
use crate::error::{ERRCODE_SUCCESSFUL_COMPLETION, Result, SqlError};
use crate::exprs::INTEGERS;
use crate::rollups::definition::Definition;
use crate::rollups::record::health::Health;
use crate::rollups::record::marks::{self, MOST_RANGES, Mark};
use crate::rollups::record::{Reason, Rollup, members};
use crate::rollups::writing::context::with_definition;
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::part::Part;

/// Counts the rows of a partition. `subtree` is the partition and any under it, which must be locked.
pub fn attach(rollup: &Rc<Rollup>, subtree: &[Table]) -> Result<()> {
    // A check or a rebuild that saw our parts but not our partition would take them for pruned.
    lock::relation(rollup.source, LockMode::ShareUpdateExclusive);
    let known = members::past_and_present(rollup);
    let (returning, new): (Vec<_>, Vec<_>) =
        members::leaves(subtree).cloned().partition(|it| known.contains(&it.oid));
    members::add(rollup, &new);
    let tree = rollup.table()?.inheritance_tree(None);
    let history = Health::of(rollup, &tree).history();
    members::add(rollup, &returning);
    marks::remove(rollup.view, Reason::Restoring);

    let allowed = members::times_of(rollup, &subtree[0]);
    if !rollup.is_entitled() || rollup.parts()?.is_subscribed() {
        let reason = if rollup.is_entitled() { Reason::Subscribed } else { Reason::Unentitled };
        marks::add(rollup.view, Mark::new(reason, allowed));
        return Ok(());
    }
    let mut doubtful = with_definition(rollup, |definition| {
        let table = PartsTable::new(rollup, definition)?;
        let times = add_rows(&new, &table, definition)?;
        catch_up(&returning, &table, definition)?;
        Ok(times)
    })?;
    if !returning.is_empty() {
        doubtful = allowed;
        let message =
            format!("{rollup} still has the rows that {} had when it was detached", subtree[0]);
        SqlError::new(ERRCODE_SUCCESSFUL_COMPLETION, message)
            .hint("Its groups gain only the rows that they lack.")
            .notify();
    }
    marks::add(rollup.view, Mark::new(Reason::Returned, doubtful.intersection(&history)));
    Ok(())
}

/// Adds all the rows of some leaves. Returns their positions in the time column, if the roll-up has one.
fn add_rows<'m>(
    leaves: &[Table],
    table: &Rc<PartsTable<'m>>,
    definition: &Definition<'m>,
) -> Result<RangeSet> {
    let (everything, mut times) = (Selection::everything(), RangeSet::default());
    let mut builder = everything.builder(table, definition)?;
    Snapshot::latest(|snapshot| {
        leaves
            .iter()
            .for_each(|leaf| _ = everything.read_rows(&mut builder, definition, leaf, snapshot))
    });
    Snapshot::of_transaction(|snapshot| {
        table.open(snapshot, |folder| {
            builder.finish(|group, _| {
                for part in &group.built {
                    part.bounds.inspect(|ends| {
                        times.cover(ends.map(|it| position_of(Some(it))), 0, MOST_RANGES)
                    });
                    folder.add(part);
                }
            })
        })
    })?;
    Ok(times)
}

/// Gives each group that has rows in some leaves as many rows as the table has in it.
fn catch_up<'m>(
    leaves: &[Table],
    table: &Rc<PartsTable<'m>>,
    definition: &Definition<'m>,
) -> Result<()> {
    let Some(selection) = groups_around(leaves, table, definition)? else { return Ok(()) };
    let mut builder = selection.builder(table, definition)?;
    lock_tree(&table.rollup, LockMode::AccessShare)?;
    Snapshot::latest(|snapshot| {
        selection.read_rows(&mut builder, definition, &definition.table, snapshot);
        table.open(snapshot, |folder| {
            selection.read_parts(folder, |row| builder.add_stored(table.layout.read(&row.values)));
            builder.finish(|group, memory| {
                if compare(&group, &table.merger, memory) == Outcome::Lacks {
                    let stored = group.stored.iter().map(|part| Part {
                        changed_rows: [0; 2],
                        ..table.merger.negated(part, memory)
                    });
                    let mut missing: Vec<_> = group.built.iter().cloned().chain(stored).collect();
                    // The totals of a pruned group can't be brought into line, but its sketches and extremes can.
                    if rows_in(&missing) < 0 {
                        missing = group
                            .built
                            .iter()
                            .flat_map(|it| [it.clone(), table.merger.negated(it, memory)])
                            .collect();
                    }
                    let merged =
                        table.merger.merge(&missing, memory).map_or(missing, |it| vec![it]);
                    merged.iter().for_each(|part| folder.insert(part, true));
                }
            })
        })
    })
}

/// Selects the groups that some leaves have rows in, and as few others as a range of one key allows. Returns `None` if
/// the leaves have no rows that count.
fn groups_around<'m>(
    leaves: &[Table],
    table: &Rc<PartsTable<'m>>,
    definition: &Definition<'m>,
) -> Result<Option<Selection<'m>>> {
    let is_time = |index: &usize| {
        definition.keys[*index]
            .vars()
            .iter()
            .any(|it| Some(it.varattno) == table.rollup.time_column)
    };
    let integers = (0..definition.keys.len())
        .filter(|&it| INTEGERS.contains(&definition.keys[it].of_type().oid()));
    let key = integers.min_by_key(|it| !is_time(it));

    let (everything, mut values, mut is_bounded) =
        (Selection::everything(), RangeSet::default(), true);
    let mut builder = everything.builder(table, definition)?;
    Snapshot::latest(|snapshot| {
        leaves
            .iter()
            .for_each(|leaf| _ = everything.read_rows(&mut builder, definition, leaf, snapshot))
    });
    builder.finish(|group, _| match key.and_then(|index| group.built[0].keys[index]) {
        Some(value) => values.cover([value.integer(); 2], 0, 1),
        None => is_bounded = false,
    })?;
    let bounded = || Some(Selection::of_range(key?, values.hull()?, table, definition));
    Ok(if is_bounded { bounded() } else { Some(everything) })
}
