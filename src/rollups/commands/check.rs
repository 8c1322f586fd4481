//! `hyperbit_check_rollup`: comparing a roll-up with its table under one snapshot, and replacing its marks with the
//! result. Writers go on meanwhile, and the marks that they leave are kept.

use std::rc::Rc;

use hyperbit_core::RangeSet;
use pg::backend::lock::{self, LockMode};
use pg::backend::transaction;
use pg::catalog::Table;
use pg::heap::Snapshot;
use pg::{Call, export};

use super::comparison::Findings;
use super::objects::{self, lock_tree};
use super::selection::Selection;
use crate::error::{ERRCODE_OBJECT_IN_USE, Result, SqlError};
use crate::rollups::record::marks::{self, Mark};
use crate::rollups::record::{Meaning, Reason, Rollup, doubts, members, triggers, trust};
use crate::rollups::writing::context::with_definition;
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::pending;

export!(
    hyperbit_check_rollup = |call| lock::as_deadlock_victim(|| check_for_user(call)),
    hyperbit_accept_rollup = |call| lock::as_deadlock_victim(|| accept(call))
);

/// Takes the owner's word for the groups that a check could not verify, which become history like any other.
fn accept(call: &Call) -> Result<()> {
    transaction::check_writable(c"hyperbit_accept_rollup()");
    let rollup = Rollup::of_user(call.required(0, "roll-up")?)?;
    let review = Review::begin(&rollup, LockMode::ShareUpdateExclusive, "accept")?;
    for mark in review.marks.iter().filter(|it| it.reason == Reason::Unverifiable) {
        marks::replace(rollup.view, mark, Reason::Inherited, mark.times.clone());
    }
    doubts::save(&rollup);
    Ok(())
}

fn check_for_user(call: &Call) -> Result<u64> {
    transaction::check_writable(c"hyperbit_check_rollup()");
    let rollup = Rollup::of_user(call.required(0, "roll-up")?)?;
    let differing = check(&rollup)?;
    // Whoever asks for a check knows that no restore is running.
    marks::remove(rollup.view, Reason::Restoring);
    Ok(differing)
}

/// What a check or a rebuild knows before it takes its snapshot.
pub struct Review {
    /// The record as it is now that it can't change.
    pub rollup: Rc<Rollup>,
    pub tree: Vec<Table>,
    /// The marks whose causes the snapshot will see in full, and so can settle.
    pub marks: Vec<Mark>,
}

impl Review {
    /// Locks the table's tree, and then the source in `mode`, which keeps out any other check, rebuild or attachment.
    pub fn begin(rollup: &Rc<Rollup>, mode: LockMode, action: &str) -> Result<Self> {
        rollup.check_entitled()?;
        if pending::has_rows_of(rollup.view) {
            let message = format!(
                "cannot {action} {} during a statement that writes to {}",
                rollup.view()?,
                rollup.table()?
            );
            return Err(SqlError::new(ERRCODE_OBJECT_IN_USE, message)
                .hint("Do it in a statement of its own."));
        }
        trust::note_latest_snapshot();
        lock_tree(rollup, LockMode::AccessShare)?;
        lock::relation(rollup.source, mode);
        let rollup = Rollup::of_view(rollup.view).ok_or_else(|| rollup.damaged())?;
        objects::adopt(&rollup, Reason::Restored)?;
        // Partitions may have been attached while we waited.
        let tree = Snapshot::latest(|_| lock_tree(&rollup, LockMode::AccessShare))?;
        members::settle(&rollup, &tree);

        // A pause whose mark is read here has ended if the triggers are enabled afterwards. Until then, no doubt can
        // be settled.
        let mut marks = marks::of(rollup.view);
        let is_counting = triggers::are_enabled(&rollup, &tree);
        marks.retain(|it| {
            it.reason.meaning() == Meaning::History
                || is_counting && it.reason.meaning() != Meaning::State
        });
        Ok(Self { rollup, tree, marks })
    }
}

/// Checks a roll-up, and returns how many groups differ.
pub fn check(rollup: &Rc<Rollup>) -> Result<u64> {
    let Review { rollup, marks: earlier, .. } =
        Review::begin(rollup, LockMode::ShareUpdateExclusive, "check")?;
    let found = with_definition(&rollup, |definition| {
        let (table, everything) = (PartsTable::new(&rollup, definition)?, Selection::everything());
        let mut builder = everything.builder(&table, definition)?;
        let mut found = Findings::excusing(marks::times_with(&earlier, |it| it == Reason::Omitted));
        Snapshot::latest(|snapshot| {
            everything.read_rows(&mut builder, definition, &definition.table, snapshot);
            table.open(snapshot, |folder| {
                everything
                    .read_parts(folder, |row| builder.add_stored(table.layout.read(&row.values)));
                Ok(())
            })
        })?;
        builder.finish(|group, memory| _ = found.add(&group, &table, memory))?;
        Ok(found)
    })?;

    let explained =
        marks::times_with(&earlier, |it| it.may_hide_history() || it == Reason::Updated);
    let stale = found.excess.difference(&explained);
    // An update can cost a sum of floats more digits than rounding does.
    let inexact = found.differing.union(&found.rounded);
    // Rows that have been left out on purpose hide any fault, as pruned ones do.
    let (pruned, partly_pruned) =
        (found.pruned.union(&found.omitted), found.partly_pruned.union(&found.omitted));
    let (mut unexplained, is_restoring) =
        (found.excess, marks::has(rollup.view, Reason::Restoring));
    for mark in &earlier {
        let (reason, remaining) = match (mark.reason, mark.reason.meaning()) {
            (Reason::Updated, _) => (Reason::Updated, &inexact),
            (Reason::Unfilled, _) => (Reason::Unfilled, &found.missing),
            // A restore may have yet to load the rows that were left out.
            (Reason::Omitted, _) if is_restoring => continue,
            (Reason::Omitted, _) => (Reason::Omitted, &found.omitted),
            (reason, Meaning::History) => (reason, &found.differing),
            (Reason::Redefined | Reason::Stale, _) => (Reason::Stale, &stale),
            // A pause covers all times, though it is unlikely to have touched groups that are pruned by now.
            (Reason::Paused, _) => (Reason::Unverifiable, &partly_pruned),
            (_, Meaning::Doubtful | Meaning::Verdict) => (Reason::Unverifiable, &pruned),
            (reason, _) => (reason, &RangeSet::default()),
        };
        let times = mark.times.intersection(remaining);
        if matches!(reason, Reason::Deleted | Reason::Pruned | Reason::Inherited | Reason::Stale) {
            unexplained = unexplained.difference(&times);
        }
        marks::replace(rollup.view, mark, reason, times);
    }
    marks::add(rollup.view, Mark::new(Reason::Inherited, unexplained));
    marks::add(rollup.view, Mark::new(Reason::Missing, found.missing));
    // The planner must not trust any part of a group that differs, nor any of its rows.
    let unmarked = found
        .differing
        .union(&found.misplaced)
        .difference(&marks::times_of(&marks::of(rollup.view)));
    marks::add(rollup.view, Mark::new(Reason::Updated, unmarked).with_rows(0));

    doubts::save(&rollup);
    Ok(found.groups)
}
