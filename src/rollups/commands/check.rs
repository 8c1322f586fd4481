//! `hyperbit_check_rollup`: comparing a roll-up with its table under one snapshot, and replacing its marks with the
//! result. Writers go on meanwhile, and the marks that they leave are kept.

use std::rc::Rc;

use hyperbit_core::RangeSet;
use pg::backend::lock::{self, LockMode};
use pg::backend::transaction;
use pg::catalog::Table;
use pg::heap::Snapshot;
use pg::{Call, export};

use super::comparison::{Outcome, compare, rows_in};
use super::objects::{self, lock_tree};
use super::selection::Selection;
use crate::buckets::{NULL_POSITION, position_of};
use crate::error::{ERRCODE_OBJECT_IN_USE, Result, SqlError};
use crate::rollups::record::marks::{self, MOST_RANGES, Mark};
use crate::rollups::record::{Meaning, Reason, Rollup, members, triggers};
use crate::rollups::writing::builder::Group;
use crate::rollups::writing::context::with_definition;
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::part::Part;
use crate::rollups::writing::pending;

export!(hyperbit_check_rollup = |call| lock::as_deadlock_victim(|| check_for_user(call)));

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

/// The positions in the time column at which a check has found each kind of difference.
#[derive(Default)]
struct Findings {
    groups: u64,
    differing: RangeSet,
    /// The roll-up has more than the table.
    excess: RangeSet,
    /// The table has some of a group's rows, but fewer than the roll-up.
    partly_pruned: RangeSet,
    missing: RangeSet,
}

/// Checks a roll-up, and returns how many groups differ.
pub fn check(rollup: &Rc<Rollup>) -> Result<u64> {
    let Review { rollup, marks: earlier, .. } =
        Review::begin(rollup, LockMode::ShareUpdateExclusive, "check")?;
    let found = with_definition(&rollup, |definition| {
        let (table, everything) = (PartsTable::new(&rollup, definition)?, Selection::everything());
        let (mut builder, mut found) =
            (everything.builder(&table, definition)?, Findings::default());
        Snapshot::latest(|snapshot| {
            everything.read_rows(&mut builder, definition, &definition.table, snapshot);
            table.open(snapshot, |folder| {
                everything
                    .read_parts(folder, |row| builder.add_stored(table.layout.read(&row.values)));
                Ok(())
            })
        })?;
        builder.finish(|group, memory| {
            found.add(&group, compare(&group, &table.merger, memory), rollup.time_column.is_some())
        })?;
        Ok(found)
    })?;

    let mut unexplained = found.excess;
    for mark in &earlier {
        let (reason, times) = match (mark.reason, mark.reason.meaning()) {
            (reason, Meaning::History) => (reason, mark.times.intersection(&found.differing)),
            (Reason::Unverifiable, _) | (_, Meaning::Doubtful) => {
                (Reason::Unverifiable, mark.times.intersection(&found.partly_pruned))
            }
            (reason, _) => (reason, RangeSet::default()),
        };
        if matches!(reason, Reason::Deleted | Reason::Pruned) {
            unexplained = unexplained.difference(&times);
        }
        marks::replace(rollup.view, mark, reason, times);
    }
    marks::add(rollup.view, Mark::new(Reason::Pruned, unexplained));
    marks::add(rollup.view, Mark::new(Reason::Missing, found.missing));
    Ok(found.groups)
}

impl Findings {
    fn add(&mut self, group: &Group<'_>, outcome: Outcome, has_time: bool) {
        if outcome == Outcome::Equal {
            return;
        }
        self.groups += 1;
        // The table's rows have no bounds if their time is NULL. Stored parts have none in format 1, either.
        let anywhere = [i64::MIN, i64::MAX];
        let cover = |times: &mut RangeSet, parts: &[Part], unknown: [i64; 2]| {
            let range = |part: &Part| {
                part.bounds.map_or(unknown, |ends| ends.map(|it| position_of(Some(it))))
            };
            parts.iter().for_each(|part| times.cover(range(part), 0, MOST_RANGES));
        };
        let of_null = if has_time { [NULL_POSITION; 2] } else { anywhere };
        let (stored_rows, table_rows) = (rows_in(&group.stored), rows_in(&group.built));
        cover(&mut self.differing, &group.built, of_null);
        cover(&mut self.differing, &group.stored, anywhere);
        if outcome == Outcome::Lacks {
            cover(&mut self.missing, &group.built, of_null);
        }
        if outcome == Outcome::Exceeds || stored_rows > table_rows {
            cover(&mut self.excess, &group.stored, anywhere);
        }
        if stored_rows > table_rows && table_rows > 0 {
            cover(&mut self.partly_pruned, &group.built, of_null);
            cover(&mut self.partly_pruned, &group.stored, anywhere);
        }
    }
}
