//! Why a mark says that a roll-up may differ from its table.

#[derive(Clone, Copy, PartialEq)]
pub enum Reason {
    /// It was created without data, and these times have not been rebuilt since.
    Unfilled,
    /// A check has found rows in the table that the roll-up lacks.
    Missing,
    /// Rows may have been missed or counted twice, in groups whose pruned rows hide that from a check.
    Unverifiable,
    /// A function has been replaced, and a check has found more in the roll-up than pruning explains.
    Stale,
    /// A trigger has been disabled, dropped or replaced.
    Paused,
    /// Rows have been written under `session_replication_role = replica`.
    Replica,
    /// Rows have been written while the roll-up's owner did not own the table.
    Unentitled,
    /// A partition has come back, or rows have been loaded, where the roll-up may still have the same rows.
    Returned,
    /// A partition has been attached without our event trigger firing.
    Unfollowed,
    /// SQL has changed the parts.
    Edited,
    Restored,
    /// The parts come from a publisher.
    Subscribed,
    /// A function in the query has been replaced, or a label of an enum that it reads has been renamed.
    Redefined,
    /// Release 0.3.0 kept no marks.
    Upgraded,
    Deleted,
    Updated,
    /// A partition has gone or has been truncated.
    Pruned,
    /// A partition has been detached. If it is changed and attached again, a snapshot from the meantime sees only this.
    Detached,
    /// The roll-up has more than the table, and no record says which tables that came from: a check has found it, or
    /// it has been inserted into the view.
    Inherited,
    /// The owner has deleted groups, or an alteration has left an aggregate unknown, where the table still has rows.
    Omitted,
    /// The parts have come from a dump, and so already have whatever rows that dump is still to load.
    Restoring,
    /// A dump has loaded so many rows that were counted, since no parts had come from it.
    Loaded,
}

/// What a mark means for the roll-up's user, and so what a check does with it.
#[derive(Clone, Copy, PartialEq)]
pub enum Meaning {
    /// The roll-up differs from the table, as it should.
    History,
    /// The roll-up has not been compared with its table since something that rarely loses rows.
    Unchecked,
    /// Rows may be missing, but the parts and the rows usually arrive together. So a check that finds no row
    /// missing settles it.
    Copied,
    /// Rows may be missing, or counted twice. A check can't settle that in a group that has been partly pruned.
    Doubtful,
    /// The roll-up is known to be wrong, or can't be known to be right. Checking again doesn't help.
    Verdict,
    /// The mark is not about any rows.
    State,
}

/// Each reason's stored name and meaning, and what `problem` says of it. The most serious come first.
#[rustfmt::skip]
const TABLE: [(Reason, &str, Meaning, Option<&str>); 22] = {
    use {Meaning::*, Reason::*};
    [
        (Unfilled, "unfilled", Verdict, Some("It has not been filled")),
        (Missing, "missing", Verdict, Some("It lacks rows that its table has")),
        (Unverifiable, "unverifiable", Verdict, Some("Some pruned groups may lack rows, or have some twice")),
        (Stale, "stale", Verdict, Some("It has groups that its query no longer gives")),
        (Paused, "paused", Doubtful, Some("Its triggers have been off")),
        (Replica, "replica", Doubtful, Some("It has not counted rows that were written as a replica")),
        (Unentitled, "unentitled", Doubtful, Some("It has not counted rows while its owner did not own its table")),
        (Returned, "returned", Doubtful, Some("Rows have come into groups that had been pruned, and may be miscounted")),
        (Unfollowed, "unfollowed", Doubtful, Some("It has not counted the rows that a partition brought")),
        (Edited, "edited", Copied, Some("Its parts have been changed with SQL")),
        (Restored, "restored", Copied, Some("It has been restored, and not compared with its table since")),
        (Subscribed, "subscribed", Copied, Some("Its parts come from a publisher, and may not match its table")),
        (Redefined, "redefined", Unchecked, Some("A function or a type in its query has changed")),
        (Upgraded, "upgraded", Unchecked, Some("It was made by release 0.3.0, and has not been compared with its table")),
        (Deleted, "deleted", History, None),
        (Updated, "updated", History, None),
        (Pruned, "pruned", History, None),
        (Detached, "detached", History, None),
        (Inherited, "inherited", History, None),
        (Omitted, "omitted", History, None),
        (Restoring, "restoring", State, None),
        (Loaded, "loaded", State, None),
    ]
};

impl Reason {
    /// Returns the reason with a stored name. A name from a later release is taken for a doubt.
    pub fn named(name: &[u8]) -> Self {
        TABLE.iter().find(|it| it.1.as_bytes() == name).map_or(Self::Paused, |it| it.0)
    }

    /// Returns the reason's place in order of seriousness, from 0.
    pub fn rank(self) -> usize {
        TABLE.iter().position(|it| it.0 == self).expect("the table has every reason")
    }

    pub fn name(self) -> &'static [u8] {
        TABLE[self.rank()].1.as_bytes()
    }

    pub fn meaning(self) -> Meaning {
        TABLE[self.rank()].2
    }

    /// Returns a sentence without its full stop, unless the reason is no problem.
    pub fn problem(self) -> Option<&'static str> {
        TABLE[self.rank()].3
    }

    /// Whether the roll-up may have rows that the table has lost. That includes any that it lost while nobody kept
    /// marks.
    pub fn may_hide_history(self) -> bool {
        use Reason::*;
        matches!(
            self,
            Unverifiable | Paused | Edited | Restored | Upgraded | Deleted | Pruned | Inherited
        )
    }
}
