//! What may be wrong with a roll-up, and what to do about it. Finding that out reads none of its parts.

use hyperbit_core::RangeSet;
use pg::backend::text;
use pg::catalog::{Index, Table};

use super::marks::{self, Mark};
use super::reason::{Meaning, Reason};
use super::rollup::{Format, Rollup};
use super::{members, triggers, trust};
use crate::extension::functions::own_function;

/// The state of a roll-up, as its record and the system catalogs show it.
pub struct Health<'a> {
    rollup: &'a Rollup,
    tree: &'a [Table],
    /// The stored marks, and those that the members imply.
    marks: Vec<Mark>,
}

impl<'a> Health<'a> {
    /// `tree` is the roll-up's table and all its partitions.
    pub fn of(rollup: &'a Rollup, tree: &'a [Table]) -> Self {
        Self {
            rollup,
            tree,
            marks: [marks::of(rollup.view), members::implied_marks(rollup, tree, None)].concat(),
        }
    }

    fn has(&self, meanings: &[Meaning]) -> bool {
        self.marks.iter().any(|it| meanings.contains(&it.reason.meaning()))
    }

    /// Returns why new rows are not being counted, if they aren't.
    fn stoppage(&self) -> Option<&'static str> {
        if !self.rollup.is_entitled() {
            return Some(
                "Its owner does not own its table, so it counts no rows. Give it to the table's owner with ALTER VIEW.",
            );
        }
        match triggers::on_members(self.rollup, self.tree) {
            None => Some("One of its triggers is missing. hyperbit_rebuild_rollup puts it back."),
            Some(found) if found.iter().all(triggers::is_enabled) => None,
            Some(_) => Some(
                "One of its triggers is disabled. Enable it, and then run hyperbit_check_rollup.",
            ),
        }
    }

    /// Whether the roll-up counts new rows, and nothing suggests that it has missed any.
    pub fn is_maintained(&self) -> bool {
        self.stoppage().is_none()
            && !self.has(&[Meaning::Copied, Meaning::Doubtful, Meaning::Verdict])
    }

    /// Whether a check would settle something.
    pub fn needs_check(&self) -> bool {
        let is_unsettled = self.has(&[Meaning::Unchecked, Meaning::Copied, Meaning::Doubtful]);
        (is_unsettled || members::has_new_file(self.rollup, self.tree)) && self.stoppage().is_none()
    }

    /// Whether the planner may take any groups from the roll-up.
    pub fn answers_queries(&self) -> bool {
        self.stoppage().is_none()
            && trust::obstacle(self.rollup).is_none()
            && trust::untrusted_times(self.rollup, self.tree, None) != RangeSet::all()
    }

    /// Returns the most serious problem and its remedy.
    pub fn problem(&self) -> Option<String> {
        let worst = self.marks.iter().map(|it| it.reason).min_by_key(|it| it.rank());
        let marked = || {
            let remedy = match (worst?, worst?.meaning()) {
                _ if !self.rollup.keeps_history => {
                    "CALL hyperbit_refresh() rebuilds what has changed"
                }
                (Reason::Unfilled, _) => {
                    "Fill it with hyperbit_rebuild_rollup, and run hyperbit_check_rollup if this remains"
                }
                (Reason::Unverifiable, _) => {
                    "Rebuild them, or keep them as they are with hyperbit_accept_rollup"
                }
                (_, Meaning::Verdict) => {
                    "Rebuild the groups that differ from its query, and then run hyperbit_check_rollup"
                }
                _ => "Run hyperbit_check_rollup",
            };
            Some(format!("{}. {remedy}.", worst?.problem()?))
        };
        let of_parts = || {
            let parts = self.rollup.parts().ok()?;
            defect_of_parts(self.rollup, &parts).map(|(what, remedy)| format!("Its parts have {what}. {remedy}")).or_else(|| {
                let publication = parts.publications().into_iter().find(|it| !it.sends_changes)?;
                Some(format!(
                    "Its parts are not folded, since publication \"{}\" would not send the changes. Publish updates and \
                     deletes too, or leave the parts out.",
                    text::display(publication.name.as_bytes())
                ))
            })
        };
        self.stoppage().map(String::from).or_else(marked).or_else(of_parts)
    }

    /// Returns how many rows have been written with some effect, since their groups were last rebuilt.
    pub fn rows(&self, reason: Reason) -> i64 {
        self.marks.iter().filter(|it| it.reason == reason).map(|it| it.rows).sum()
    }

    /// Returns the positions in the time column that any mark about rows covers.
    pub fn marked_times(&self) -> RangeSet {
        marks::times_of(&self.marks)
    }

    /// Whether the roll-up may have rows of tables that were never recorded as its members.
    pub fn has_unknown_history(&self) -> bool {
        self.marks
            .iter()
            .any(|it| matches!(it.reason, Reason::Inherited | Reason::Restored | Reason::Upgraded))
    }

    /// Returns the positions in the time column at which the roll-up may have rows that the table has lost.
    pub fn history(&self) -> RangeSet {
        marks::times_with(&self.marks, |it| it.may_hide_history() && self.rollup.keeps_history)
    }
}

/// Returns the index by which a group's parts are found: a B-tree that ends in the hash of the keys. The one with the
/// most keys before that is the roll-up's own.
pub fn lookup_index(rollup: &Rollup, parts: &Table) -> Option<Index> {
    let is_key = |attnum: &i16| {
        parts.column(*attnum).is_some_and(|it| it.name.as_bytes().starts_with(b"key"))
    };
    let fits = |index: &Index| {
        let is_usable = index.is_valid && index.is_btree() && !index.is_partial;
        let (last, keys) = index.columns.split_last().expect("an index has a column");
        is_usable && rollup.columns.first() == Some(last) && keys.iter().all(is_key)
    };
    parts.indexes().into_iter().filter(fits).max_by_key(|it| it.columns.len())
}

/// Returns something about the table of parts that our writers can't honour, and the remedy. They write to it directly,
/// so they fill in no default, check no constraint and fire no trigger.
pub fn defect_of_parts(rollup: &Rollup, parts: &Table) -> Option<(&'static str, &'static str)> {
    let always_filled = &rollup.columns
        [..rollup.columns.len().min(if rollup.format == Format::One { 4 } else { 2 })];
    let refuses_null =
        parts.columns().any(|it| it.is_not_null && !always_filled.contains(&it.attnum));
    let own_trigger = own_function(c"note_parts").map(|it| it.oid);
    let is_related = !parts.parents().is_empty() || parts.tree_exceeds(1);
    let is_less_durable = parts.is_unlogged() && rollup.table().is_ok_and(|it| !it.is_unlogged());
    let defects = [
        (
            parts.columns().any(|it| !rollup.columns.contains(&it.attnum)),
            "a column that it does not fill",
            "Drop the column.",
        ),
        (
            parts.has_checks || refuses_null || parts.indexes().iter().any(|it| it.is_constraining),
            "a constraint that it does not check",
            "Drop the constraint.",
        ),
        (
            parts.triggers().iter().any(|it| Some(it.function) != own_trigger),
            "a trigger that it does not fire",
            "Drop the trigger.",
        ),
        (is_related, "a parent or a child", "Separate the tables."),
        (!parts.is_heap(), "another access method than heap", "Set it back."),
        (is_less_durable, "less durability than its table", "Make them logged."),
        (
            lookup_index(rollup, parts).is_none(),
            "no index to find a group by",
            "hyperbit_rebuild_rollup puts it back.",
        ),
    ];
    defects.into_iter().find(|it| it.0).map(|(_, what, remedy)| (what, remedy))
}
