//! `hyperbit_alter_rollup`.
//!
//! All the table's rows are counted afresh under the new query, so that each is in the group from which an update would
//! take it. To those is added the history: whatever an old group has beyond the table's rows.

use std::ffi::CString;
use std::rc::Rc;

use hyperbit_core::RangeSet;
use pg::backend::lock;
use pg::backend::transaction;
use pg::heap::Snapshot;
use pg::nodes::Select;
use pg::{Call, MemoryContext, Oid, export};

use super::assembly::{Blueprint, fill};
use super::comparison::rows_in;
use super::replace;
use super::selection::Selection;
use crate::error::{
    ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_SUCCESSFUL_COMPLETION, ERRCODE_WARNING, Result, SqlError,
};
use crate::rollups::history::carrying::{Carrier, Version};
use crate::rollups::record::health::Health;
use crate::rollups::record::marks::{self, MOST_RANGES, Mark};
use crate::rollups::record::{Format, Reason, Rollup};
use crate::rollups::writing::builder::{Group, PartBuilder};
use crate::rollups::writing::context::with_definition;
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::part::Part;

export!(hyperbit_alter_rollup = |call| lock::as_deadlock_victim(|| alter(call)));

fn alter(call: &Call) -> Result<Oid> {
    transaction::check_writable(c"hyperbit_alter_rollup()");
    let view = call.required(0, "roll-up")?;
    replace::lock_with_views(Rollup::owned(view)?.table, &[view])?;
    let rollup = Rollup::owned(view)?;
    let select = Select::parse(&call.required::<CString>(1, "query")?, call.memory())?;
    let blueprint = Blueprint::new(select, Format::Two, None)?;
    if blueprint.definition.table.oid != rollup.table {
        let message = format!("the new query of {rollup} must read table {}", rollup.table()?);
        return Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message)
            .hint("Create a roll-up of the other table, and insert this one's history into it."));
    }

    let old = replace::begin(&rollup)?;
    let (old_names, new_names) =
        (Vec::from_iter(old.view()?.columns().map(|it| it.name)), blueprint.definition.names());
    let tree = old.table()?.inheritance_tree(None);
    let (earlier, has_unknown_history) =
        (marks::of(old.view), Health::of(&old, &tree).has_unknown_history());
    let lacking =
        marks::times_with(&earlier, |it| [Reason::Unfilled, Reason::Omitted].contains(&it));
    if !lacking.intersection(&marks::times_with(&earlier, |it| it == Reason::Inherited)).is_empty()
    {
        SqlError::new(ERRCODE_WARNING, format!("altering {old} may lose history that was inserted into it"))
            .detail("Some groups lack rows that the table has. They keep only what they have beyond the table's count.")
            .hint("To keep that history, roll the transaction back and copy it first.")
            .warn();
    }
    let new = replace::replace(&old, &blueprint, &new_names, |old, new| {
        if !old.keeps_history {
            return fill(new).map(|_| Vec::new());
        }
        let Filled { history, omitted } =
            fill_with_history([(old, &old_names), (new, &new_names)])?;
        // The table's rows are now counted rightly, but any doubt about the history remains.
        let is_doubt = |it: &&Mark| {
            it.reason.problem().is_some()
                && ![Reason::Unfilled, Reason::Missing].contains(&it.reason)
        };
        let remaining = |it: &Mark| match old.time_column == new.time_column {
            true => Mark::new(it.reason, it.times.intersection(&history)),
            false => Mark::new(it.reason, history.clone()),
        };
        let mut marks: Vec<_> = earlier.iter().filter(is_doubt).map(remaining).collect();
        marks.push(Mark::new(
            if has_unknown_history { Reason::Inherited } else { Reason::Pruned },
            history,
        ));
        marks.push(Mark::new(Reason::Omitted, omitted));
        Ok(marks)
    })?;
    Ok(new.view)
}

/// The ranges of the new time column in which a roll-up has history, and those in which it lacks an aggregate of rows
/// that the table has.
#[derive(Default)]
struct Filled {
    history: RangeSet,
    omitted: RangeSet,
}

/// Fills the new parts. Each roll-up comes with the names of its view's columns.
fn fill_with_history(
    [(old, old_names), (new, new_names)]: [(&Rc<Rollup>, &[CString]); 2],
) -> Result<Filled> {
    // Both have the same owner and settings, so their contexts add up.
    with_definition(new, |_| {
        with_definition(old, |old_definition| {
            let new_definition = &new.definition(old_definition.memory)?;
            let (old_table, new_table) =
                (PartsTable::new(old, old_definition)?, PartsTable::new(new, new_definition)?);
            let versions = [
                Version { table: &old_table, definition: old_definition, names: old_names },
                Version { table: &new_table, definition: new_definition, names: new_names },
            ];
            let everything = Selection::everything();
            let mut builders = [
                everything.builder(&old_table, old_definition)?,
                everything.builder(&new_table, new_definition)?,
            ];
            let carrier = Snapshot::latest(|snapshot| gather(versions, &mut builders, snapshot))?;
            if carrier.is_some() && old_definition.condition != new_definition.condition {
                SqlError::new(
                    ERRCODE_SUCCESSFUL_COMPLETION,
                    format!("the history of {new} keeps the rows that met its old WHERE"),
                )
                .notify();
            }
            store(&mut builders[1], carrier.as_ref())
        })
    })
}

/// Gives the new query's builder the table's rows, and the history as stored parts. Returns the carrier if there is any
/// history. Without that, the new query need have nothing in common with the old.
fn gather<'a, 'm>(
    [old, new]: [Version<'a, 'm>; 2],
    [old_builder, new_builder]: &mut [PartBuilder<'m>; 2],
    snapshot: &Snapshot,
) -> Result<Option<Carrier<'a, 'm>>> {
    let (everything, mut carrier) = (Selection::everything(), None);
    everything.read_rows(old_builder, old.definition, &old.definition.table, snapshot);
    old.table.open(snapshot, |folder| {
        everything
            .read_parts(folder, |row| old_builder.add_stored(old.table.layout.read(&row.values)));
        Ok(())
    })?;
    old_builder.finish(|group, memory| {
        for part in history_of(&group, old, memory) {
            let carrier = carrier
                .get_or_insert_with(|| Carrier::new(old, new).unwrap_or_else(|it| it.raise()));
            new_builder.add_stored(carrier.carry(&part, memory).unwrap_or_else(|it| it.raise()));
        }
    })?;
    everything.read_rows(new_builder, new.definition, &new.definition.table, snapshot);
    Ok(carrier)
}

/// Returns the parts for the rows that a group has counted and the table has lost. Their sketches and extremes also
/// have the values of the group's other rows, which can't be taken out.
fn history_of<'a>(
    group: &Group<'a>,
    old: Version<'_, '_>,
    memory: MemoryContext<'a>,
) -> Vec<Part<'a>> {
    let merger = &old.table.merger;
    if rows_in(&group.stored) <= rows_in(&group.built) {
        return Vec::new();
    }
    let taken_out = group.built.iter().map(|part| {
        let mut negated = merger.negated(part, memory);
        for (index, state) in negated.states.iter_mut().enumerate() {
            // A state that is not known stays so.
            *state = state.filter(|_| group.stored.iter().any(|it| it.states[index].is_some()));
        }
        negated
    });
    let mut history =
        merger.merge_if_possible(group.stored.iter().cloned().chain(taken_out).collect(), memory);
    if let [part] = &mut history[..] {
        // A count below zero shows that the aggregate has left out some of the table's rows, and so is not known
        // either.
        for states in old.definition.calls.iter().filter(|it| it.has_count()).map(|it| it.states())
        {
            if part.states[states.end - 1].is_some_and(|it| it.integer() < 0) {
                part.states[states].fill(None);
            }
        }
    }
    history
}

/// Writes the groups that [`gather`] has given a builder.
fn store(builder: &mut PartBuilder<'_>, carrier: Option<&Carrier<'_, '_>>) -> Result<Filled> {
    let (table, mut filled) = (builder.table.clone(), Filled::default());
    Snapshot::latest(|snapshot| {
        table.open(snapshot, |folder| {
            builder.finish(|Group { mut built, stored }, memory| {
                let Some(carrier) = carrier.filter(|_| !stored.is_empty()) else {
                    return folder.insert_group(&built);
                };
                for part in &mut built {
                    let times = table.timeline.of_built(part);
                    filled.history.cover(times, 0, MOST_RANGES);
                    if carrier.forget_unknown(part, &stored) {
                        filled.omitted.cover(times, 0, MOST_RANGES);
                    }
                }
                stored.iter().for_each(|it| {
                    filled.history.cover(table.timeline.of_stored(it), 0, MOST_RANGES)
                });
                folder.insert_group(
                    &table.merger.merge_if_possible([built, stored].concat(), memory),
                );
            })
        })
    })?;
    Ok(filled)
}
