//! Where a roll-up's parts are known to equal its table, and so may answer the table's queries.
//!
//! Trust is data. A query reads the marks and the members under its own snapshot, as it reads the parts. So a cached
//! plan, an old snapshot and a standby need no care of their own.

use std::cell::Cell;

use hyperbit_core::RangeSet;
use pg::backend::transaction;
use pg::catalog::Table;
use pg::heap::{Command, Snapshot};

use super::rollup::{Format, Rollup};
use super::{marks, members};

thread_local! {
    /// The command that last stored a statement's parts and marks.
    static LAST_STORED: Cell<Option<Command>> = const { Cell::new(None) };
    /// The end of the last transaction that made parts or marks from a later snapshot than its own.
    static LAST_AHEAD: Cell<Option<Command>> = const { Cell::new(None) };
}

/// Records that a statement's parts and marks have been stored. That takes a later command than its rows did, so a
/// snapshot from within the statement may see the rows and not the parts.
pub fn note_stored() {
    LAST_STORED.set(Some(Command::current()));
}

/// Records that parts or marks are about to be made from the latest snapshot. A transaction that keeps its first
/// snapshot will see them, but perhaps not the rows that they stand for.
pub fn note_latest_snapshot() {
    if transaction::uses_xact_snapshot() {
        LAST_AHEAD.set(Some(Command::last_of_transaction()));
    }
}

/// Returns why a roll-up can answer nothing, whatever its marks say. The reason follows "is not used, since".
pub fn obstacle(rollup: &Rollup) -> Option<&'static str> {
    if rollup.format != Format::Two {
        Some("it has the format of another release")
    } else if !rollup.is_entitled() {
        Some("its owner does not own its table")
    } else if rollup.parts().is_ok_and(|it| it.is_subscribed()) {
        Some("its parts come from a publisher")
    } else {
        None
    }
}

/// Returns the positions in the time column at which a roll-up may differ from its table: now, or for a snapshot.
/// `tree` is the table and all its partitions.
pub fn untrusted_times(rollup: &Rollup, tree: &[Table], snapshot: Option<&Snapshot>) -> RangeSet {
    let Ok(parts) = rollup.parts() else { return RangeSet::all() };
    let is_out_of_step = |snapshot: &Snapshot| {
        [LAST_STORED.get(), LAST_AHEAD.get()].into_iter().flatten().any(|it| snapshot.misses(it))
            || !parts.has_file_seen_by(snapshot)
    };
    // A crash empties an unlogged table and leaves no trace, so the parts must be emptied with it.
    let is_emptied_apart = |member: &Table| member.is_unlogged() != parts.is_unlogged();
    if snapshot.is_some_and(is_out_of_step) || members::leaves(tree).any(is_emptied_apart) {
        return RangeSet::all();
    }
    marks::times_of(
        &[marks::seen_by(snapshot, rollup.view), members::implied_marks(rollup, tree, snapshot)]
            .concat(),
    )
}
