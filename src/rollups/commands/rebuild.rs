//! `hyperbit_rebuild_rollup`.
//!
//! A rebuild deletes the parts that one snapshot sees, and adds parts for the rows that it sees. Whatever is written
//! meanwhile brings its own parts, so no writer is kept waiting. Writers only can't fold.

use std::ffi::CString;
use std::rc::Rc;

use hyperbit_core::RangeSet;
use pg::backend::lock::{self, LockMode};
use pg::backend::{text, transaction};
use pg::catalog::{ObjectAddress, Trigger};
use pg::heap::Snapshot;
use pg::nodes::{Expr, ParseContext};
use pg::{Call, export};

use super::check::Review;
use super::comparison::rows_in;
use super::objects::{execute, lock_tree};
use super::selection::Selection;
use super::statements::{self, Statements};
use crate::buckets::{NULL_POSITION, values_at};
use crate::error::{
    ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, ERRCODE_T_R_SERIALIZATION_FAILURE, ERRCODE_WARNING,
    Result, SqlError,
};
use crate::rollups::definition::Definition;
use crate::rollups::record::health::{Health, lookup_index};
use crate::rollups::record::marks::{self, MOST_RANGES, Mark};
use crate::rollups::record::{Format, Reason, Rollup, doubts, members, triggers, trust};
use crate::rollups::writing::context::with_definition;
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::layout::Layout;
use crate::rollups::writing::part::Part;

export!(hyperbit_rebuild_rollup = |call| lock::as_deadlock_victim(|| rebuild(call)));

fn rebuild(call: &Call) -> Result<()> {
    transaction::check_writable(c"hyperbit_rebuild_rollup()");
    let (view, text): (_, CString) = (call.required(0, "roll-up")?, call.required(1, "condition")?);
    let rollup = Rollup::of_user(view)?;
    if rollup.parts()?.is_subscribed() {
        let message = format!("cannot rebuild {rollup}, whose parts come from a subscription");
        return Err(SqlError::new(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .hint("Rebuild it on the publisher."));
    }
    lock_tree(&rollup, LockMode::AccessShare)?;
    lock::relation(view, LockMode::AccessShare);
    let condition = Expr::parse(&text, &rollup.view()?, ParseContext::Where, call.memory())?;
    restore_missing_objects(&rollup)?;
    let shrunk = rebuild_selected(&rollup, |table, definition| {
        Selection::of_condition(condition.copy_into(definition.memory), table, definition)
    })?;
    warn(&rollup, if rollup.keeps_history { shrunk } else { 0 })
}

/// Rebuilds the groups that may differ from the table, in a roll-up that keeps no history.
pub fn rebuild_changed(rollup: &Rc<Rollup>) -> Result<()> {
    let tree = rollup.table()?.inheritance_tree(None);
    if trust::obstacle(rollup).is_some() || !triggers::are_enabled(rollup, &tree) {
        return Ok(());
    }
    let mut changed = RangeSet::default();
    let health = Health::of(rollup, &tree);
    health.marked_times().ranges().iter().for_each(|&range| changed.cover(range, 0, MOST_RANGES));
    for &range in changed.ranges() {
        // An earlier range's buckets may have included this one.
        if Health::of(rollup, &tree).marked_times().overlaps(range) {
            rebuild_selected(rollup, |table, definition| {
                Ok(Selection::of_times(range, table, definition))
            })?;
        }
    }
    Ok(())
}

/// Rebuilds the groups that `select` chooses, and returns how many have fewer rows than before.
fn rebuild_selected(
    rollup: &Rc<Rollup>,
    select: impl for<'m> FnOnce(&PartsTable<'m>, &Definition<'m>) -> Result<Selection<'m>>,
) -> Result<u64> {
    let Review { rollup, tree, marks: earlier } =
        Review::begin(rollup, LockMode::Exclusive, "rebuild")?;
    let (whole_times, is_everything, shrunk) = with_definition(&rollup, |definition| {
        let table = PartsTable::new(&rollup, definition)?;
        let selection = select(&table, definition)?;
        let shrunk =
            Snapshot::latest(|snapshot| replace_groups(&selection, &table, definition, snapshot))?;
        Ok((selection.whole_times.clone(), selection.is_everything(), shrunk))
    })?;
    for mark in &earlier {
        let mut remaining = mark.times.difference(&whole_times);
        if mark.reason == Reason::Unfilled {
            remaining = with_definition(&rollup, |it| Ok(with_rows(&remaining, &rollup, it)))?;
        }
        marks::replace(rollup.view, mark, mark.reason, remaining);
    }
    marks::remove(rollup.view, Reason::Restoring);
    if is_everything {
        members::reset(&rollup, &tree);
    }
    doubts::save(&rollup);
    Ok(shrunk)
}

/// Returns those of some ranges of the time column in which the table has a row that counts. The others need no
/// filling.
fn with_rows(times: &RangeSet, rollup: &Rollup, definition: &Definition<'_>) -> RangeSet {
    let Some(column) = rollup.time_column_in(&definition.table) else { return times.clone() };
    let column = Expr::of_column(&column, definition.memory);
    let has_row = |quals: &[Expr<'_>]| {
        let quals = [quals, definition.condition.as_slice()].concat();
        Snapshot::latest(|snapshot| snapshot.exists(&definition.table, &quals))
    };
    let is_occupied = |&range: &[i64; 2]| {
        let values = values_at(&RangeSet::from_iter([range]), column.of_type());
        range[0] == NULL_POSITION && has_row(&[column.null_test(true)])
            || values.into_iter().any(|it| has_row(&column.between(it)))
    };
    times.ranges().iter().copied().filter(is_occupied).collect()
}

/// Replaces the selected groups' parts, and returns how many groups have fewer rows than before.
fn replace_groups<'m>(
    selection: &Selection<'m>,
    table: &Rc<PartsTable<'m>>,
    definition: &Definition<'m>,
    snapshot: &Snapshot,
) -> Result<u64> {
    check_is_seen(selection, table, snapshot)?;
    let (mut builder, mut shrunk) = (selection.builder(table, definition)?, 0);
    selection.read_rows(&mut builder, definition, &definition.table, snapshot);
    table.open(snapshot, |folder| {
        selection.read_parts(folder, |row| {
            let part = table.layout.read(&row.values);
            builder.add_stored(Part { states: vec![None; part.states.len()], ..part });
            folder.heap.delete(row.location);
        });
        builder.finish(|group, _| {
            shrunk += u64::from(rows_in(&group.stored) > rows_in(&group.built));
            folder.insert_group(&group.built);
        })
    })?;
    Ok(shrunk)
}

/// A transaction whose snapshot is older than a part would go on seeing the one that this replaced, beside those of the
/// rebuild. So such a transaction must see the same parts as the latest snapshot does.
fn check_is_seen(
    selection: &Selection<'_>,
    table: &PartsTable<'_>,
    latest: &Snapshot,
) -> Result<()> {
    let locations = |snapshot: &Snapshot| {
        let mut found = Vec::new();
        table.open(snapshot, |folder| {
            selection.read_parts(folder, |row| found.push(row.location.number()));
            Ok(())
        })?;
        found.sort_unstable();
        Ok::<_, SqlError>(found)
    };
    if transaction::uses_xact_snapshot()
        && Snapshot::of_transaction(locations)? != locations(latest)?
    {
        let message = "could not serialize a rebuild due to concurrent writes";
        return Err(SqlError::new(ERRCODE_T_R_SERIALIZATION_FAILURE, message)
            .hint("Rebuild at the isolation level READ COMMITTED."));
    }
    Ok(())
}

/// Creates again any trigger that has been dropped, and the index by which groups are found.
fn restore_missing_objects(rollup: &Rollup) -> Result<()> {
    let (view, parts) = (rollup.view()?, rollup.parts()?);
    if rollup.format == Format::Two && !triggers::are_on_view(rollup) {
        execute(|| statements::create_view_triggers(&view));
    }
    let (has_triggers, has_index) =
        (triggers::on_members(rollup, &[]).is_some(), lookup_index(rollup, &parts).is_some());
    if has_triggers && has_index {
        return Ok(());
    }
    rollup.check_entitled()?;
    lock_tree(rollup, LockMode::AccessExclusive)?;
    with_definition(rollup, |definition| {
        let statements = Statements::new(definition, rollup.format)?;
        if !has_triggers {
            let remaining =
                triggers::on_table(rollup).into_iter().chain(triggers::on_parts(rollup));
            ObjectAddress::drop_all(
                &Vec::from_iter(remaining.map(|it| Trigger::address(&it))),
                false,
            );
            execute(|| statements.create_triggers(rollup));
            if rollup.format != Format::One {
                execute(|| statements::create_parts_trigger(&parts));
            }
            marks::add(rollup.view, Mark::everywhere(Reason::Paused));
        }
        if !has_index {
            let layout = Layout::new(rollup, definition)?;
            execute(|| statements.create_lookup_index(&parts, &layout));
        }
        Ok(())
    })
}

fn warn(rollup: &Rollup, shrunk: u64) -> Result<()> {
    if shrunk > 0 {
        let groups = if shrunk == 1 { "group" } else { "groups" };
        SqlError::new(
            ERRCODE_WARNING,
            format!("the rebuild of {rollup} has erased or shrunk {shrunk} {groups}"),
        )
        .detail("The table no longer has all the rows that the roll-up had counted in them.")
        .hint("To keep that history, roll the transaction back.")
        .warn();
    }
    if let Some(publication) =
        rollup.parts()?.publications().into_iter().find(|it| !it.sends_changes)
    {
        let message = format!(
            "publication \"{}\" does not send the deletion of the old parts",
            text::display(publication.name.as_bytes())
        );
        SqlError::new(ERRCODE_WARNING, message)
            .hint("Delete them on its subscribers, which now have both.")
            .warn();
    }
    Ok(())
}
