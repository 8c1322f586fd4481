//! Adding the rows of a partition that has been attached.
//!
//! A table that has never been a member brings all its rows. One that has been detached left its rows in the roll-up,
//! and nothing records what has been written to it since. So the groups that it has rows in are compared with the whole
//! table, and gain what they lack. That is exact unless those groups also have pruned rows, and then a mark says so.

use std::rc::Rc;

use hyperbit_core::RangeSet;
use pg::MemoryContext;
use pg::backend::lock::{self, LockMode};
use pg::catalog::Table;
use pg::heap::Snapshot;

use super::comparison::{Findings, Outcome, rows_in};
use super::objects::lock_tree;
use super::selection::Selection;
use crate::error::{ERRCODE_SUCCESSFUL_COMPLETION, Result, SqlError};
use crate::exprs::INTEGERS;
use crate::rollups::definition::Definition;
use crate::rollups::record::health::Health;
use crate::rollups::record::marks::{self, MOST_RANGES, Mark};
use crate::rollups::record::{Reason, Rollup, doubts, members, trust};
use crate::rollups::writing::builder::{Group, PartBuilder};
use crate::rollups::writing::context::with_definition;
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::part::{Merger, Part};

/// Counts the rows of a partition. `subtree` is the partition and any under it, which must be locked.
pub fn attach(rollup: &Rc<Rollup>, subtree: &[Table]) -> Result<()> {
    // A check or a rebuild that saw our parts but not our partition would take them for pruned.
    lock::relation(rollup.source, LockMode::ShareUpdateExclusive);
    trust::note_latest_snapshot();
    let known = members::past_and_present(rollup);
    let (returning, new): (Vec<_>, Vec<_>) =
        members::leaves(subtree).cloned().partition(|it| known.contains(&it.oid));
    members::add(rollup, &new);
    let tree = rollup.table()?.inheritance_tree(None);
    let health = Health::of(rollup, &tree);
    let history = health.history();
    if !returning.is_empty() {
        // A returning leaf may have been truncated, which its new record will no longer show.
        let implied = members::implied_marks(rollup, &tree, None).into_iter();
        implied
            .filter(|it| it.reason == Reason::Pruned)
            .for_each(|mark| marks::add(rollup.view, mark));
        // It may have other bounds than before, and then so has any default partition.
        let mut recorded = lock_tree(rollup, LockMode::AccessShare)?;
        recorded.retain(|it| known.contains(&it.oid));
        members::add(rollup, &recorded);
    }
    marks::remove(rollup.view, Reason::Restoring);

    let allowed = members::times_of(rollup, &subtree[0]);
    if !rollup.is_entitled() || rollup.parts()?.is_subscribed() {
        let reason = if rollup.is_entitled() { Reason::Subscribed } else { Reason::Unentitled };
        marks::add(rollup.view, Mark::new(reason, allowed));
        return Ok(());
    }
    with_definition(rollup, |definition| {
        let table = PartsTable::new(rollup, definition)?;
        let mut times = add_rows(&new, &table, definition)?;
        // Without a time column, only the record of the members shows that these rows have not been counted before.
        if rollup.time_column.is_none() && !health.has_unknown_history() {
            times = RangeSet::default();
        }
        marks::add(rollup.view, Mark::new(Reason::Returned, times.intersection(&history)));
        if returning.is_empty() {
            return Ok(());
        }
        let (selection, times) = groups_around(&returning, &table, definition)?;
        let found =
            selection.map(|it| catch_up(&it, &table, definition)).transpose()?.unwrap_or_default();
        // If one group has lost rows and another has gained some, they may be the same rows.
        let moved = if found.missing.is_empty() {
            RangeSet::default()
        } else {
            found.pruned.difference(&history)
        };
        marks::add(
            rollup.view,
            Mark::new(Reason::Returned, times.intersection(&history).union(&moved)),
        );
        marks::add(rollup.view, Mark::new(Reason::Pruned, found.pruned));
        marks::add(rollup.view, Mark::new(Reason::Updated, allowed).with_rows(0));
        Ok(())
    })?;
    doubts::save(rollup);
    if !returning.is_empty() {
        let message =
            format!("{rollup} still has the rows that {} had when it was detached", subtree[0]);
        SqlError::new(ERRCODE_SUCCESSFUL_COMPLETION, message)
            .hint("Its groups gain only the rows that they lack.")
            .notify();
    }
    Ok(())
}

/// Returns a builder that has been fed all the rows of some leaves.
fn read_leaves<'m>(
    leaves: &[Table],
    table: &Rc<PartsTable<'m>>,
    definition: &Definition<'m>,
) -> Result<PartBuilder<'m>> {
    let everything = Selection::everything();
    let mut builder = everything.builder(table, definition)?;
    Snapshot::latest(|snapshot| {
        for leaf in leaves {
            everything.read_rows(&mut builder, definition, leaf, snapshot);
        }
    });
    Ok(builder)
}

/// Adds all the rows of some leaves. Returns their positions in the time column.
fn add_rows<'m>(
    leaves: &[Table],
    table: &Rc<PartsTable<'m>>,
    definition: &Definition<'m>,
) -> Result<RangeSet> {
    let (mut builder, mut times) = (read_leaves(leaves, table, definition)?, RangeSet::default());
    Snapshot::of_transaction(|snapshot| {
        table.open(snapshot, |folder| {
            builder.finish(|group, _| {
                for part in &group.built {
                    times.cover(table.timeline.of_built(part), 0, MOST_RANGES);
                    folder.add(part);
                }
            })
        })
    })?;
    Ok(times)
}

/// Selects the groups that some leaves have rows in, and as few others as a range of one key allows, or returns `None`
/// if they have no rows that count. Also returns the positions that those rows may have in the time column.
fn groups_around<'m>(
    leaves: &[Table],
    table: &Rc<PartsTable<'m>>,
    definition: &Definition<'m>,
) -> Result<(Option<Selection<'m>>, RangeSet)> {
    let first_integer =
        || definition.keys.iter().position(|it| INTEGERS.contains(&it.of_type().oid()));
    let key = table.timeline.key.map(|it| it.0).or_else(first_integer);
    let (mut values, mut times, mut is_bounded) = (RangeSet::default(), RangeSet::default(), true);
    read_leaves(leaves, table, definition)?.finish(|group, _| {
        group
            .built
            .iter()
            .for_each(|part| times.cover(table.timeline.of_built(part), 0, MOST_RANGES));
        match key.and_then(|index| group.built[0].keys[index]) {
            Some(value) => values.cover([value.integer(); 2], 0, 1),
            None => is_bounded = false,
        }
    })?;
    let bounded = || Some(Selection::of_range(key?, values.hull()?, table, definition));
    Ok((if is_bounded { bounded() } else { Some(Selection::everything()) }, times))
}

/// Gives the selected groups whatever the table has and they lack, and returns how they differed before.
fn catch_up<'m>(
    selection: &Selection<'m>,
    table: &Rc<PartsTable<'m>>,
    definition: &Definition<'m>,
) -> Result<Findings> {
    let (mut builder, mut found) = (selection.builder(table, definition)?, Findings::default());
    lock_tree(&table.rollup, LockMode::AccessShare)?;
    Snapshot::latest(|snapshot| {
        selection.read_rows(&mut builder, definition, &definition.table, snapshot);
        table.open(snapshot, |folder| {
            selection.read_parts(folder, |row| builder.add_stored(table.layout.read(&row.values)));
            builder.finish(|group, memory| {
                if found.add(&group, table, memory) == Outcome::Lacks {
                    lacking(&group, &table.merger, memory)
                        .iter()
                        .for_each(|part| folder.insert(part, true));
                }
            })
        })
    })?;
    Ok(found)
}

/// Returns the parts that a group must gain to have all the table's rows. The totals of a pruned group can't be brought
/// into line, but its sketches and extremes can.
fn lacking<'a>(group: &Group<'a>, merger: &Merger<'_>, memory: MemoryContext<'a>) -> Vec<Part<'a>> {
    let is_pruned = rows_in(&group.stored) > rows_in(&group.built);
    let counted = if is_pruned { &group.built } else { &group.stored };
    let taken_out =
        counted.iter().map(|part| Part { changed_rows: [0; 2], ..merger.negated(part, memory) });
    merger.merge_if_possible(group.built.iter().cloned().chain(taken_out).collect(), memory)
}
