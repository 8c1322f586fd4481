//! Writing parts so that a group has few, without anyone waiting.
//!
//! A part is merged into another only if that one is visible to the writer's snapshot and can be changed at once.
//! Otherwise it is added beside it. So writers never wait, deadlock or fail to serialise, and every snapshot sees
//! each row in exactly one part.
//!
//! Only adding, and deleting later, would leave a dead row for each statement until the next VACUUM. So a small part
//! is updated where it is, which pruning cleans up after. Once it has grown too large to be rewritten each time, a
//! new one is begun, and now and then all are *folded* into one.

use std::rc::Rc;

use pg::backend::lock::{self, LockMode};
use pg::backend::{memory, transaction};
use pg::catalog::Table;
use pg::heap::{Heap, HeapRow, SearchLimits, Snapshot};
use pg::nodes::Expr;
use pg::{MemoryContext, Oid};

use super::layout::{Layout, always_fits};
use super::part::{Merger, Part, Unmergeable};
use super::timeline::Timeline;
use crate::error::Result;
use crate::rollups::definition::Definition;
use crate::rollups::record::Rollup;
use crate::rollups::record::health::lookup_index;

/// The most bytes of sketches in a part that is updated for every statement.
const SMALL: usize = 256;

/// A writer folds a group's small parts, or its large ones, if there are this many.
const MANY: usize = 4;

/// How far a writer looks for a small part, how far for parts to fold, and how far a refresh looks. An old snapshot
/// can keep any number of deleted parts about.
const NEAR: SearchLimits = SearchLimits { rows: 24, unseen: 24 };
const FAR: SearchLimits = SearchLimits { rows: 4096, unseen: 200 };
const FARTHEST: SearchLimits = SearchLimits { rows: 16384, unseen: usize::MAX };

/// Under more savepoints than this, a writer only adds parts. Reading one of its own would take time for each.
const DEEPEST_NESTING: i32 = 64;

/// The lock on a roll-up's source that anybody holds who changes an existing part. Nobody who only adds parts needs
/// it, and a rebuild takes a lock that conflicts with it.
pub const FOLDING_LOCK: LockMode = LockMode::RowExclusive;

/// A roll-up's table of parts.
pub struct PartsTable<'m> {
    pub rollup: Rc<Rollup>,
    pub layout: Layout,
    pub merger: Merger<'m>,
    pub timeline: Timeline<'m>,
    pub lookup_index: Option<Oid>,
    /// Whether its rows may be changed. A subscriber's are the publisher's to change, and a subscriber would never
    /// hear of the changes from a publication that sends only inserts.
    is_changeable: bool,
}

/// An open table of parts.
pub struct Folder<'a, 'm> {
    pub heap: &'a Heap<'a>,
    pub layout: &'a Layout,
    merger: &'a Merger<'m>,
    may_fold: bool,
}

impl<'m> PartsTable<'m> {
    pub fn new(rollup: &Rc<Rollup>, definition: &Definition<'m>) -> Result<Rc<Self>> {
        let (layout, table) = (Layout::new(rollup, definition)?, rollup.parts()?);
        Ok(Rc::new(Self {
            rollup: rollup.clone(),
            merger: Merger::new(definition, &layout.states),
            layout,
            timeline: Timeline::new(rollup, definition),
            lookup_index: lookup_index(rollup, &table).map(|it| it.oid),
            is_changeable: !table.is_subscribed()
                && table.publications().iter().all(|it| it.sends_changes),
        }))
    }

    /// Opens the table for writing, showing the parts that `snapshot` sees.
    pub fn open<R>(
        &self,
        snapshot: &Snapshot,
        work: impl FnOnce(&Folder<'_, '_>) -> Result<R>,
    ) -> Result<R> {
        let Self { rollup, layout, merger, .. } = self;
        let may_fold = self.is_changeable
            && transaction::nest_level() <= DEEPEST_NESTING
            && lock::try_relation(rollup.source, FOLDING_LOCK);
        let lend = |heap: &Heap<'_>| work(&Folder { heap, layout, merger, may_fold });
        Heap::open(rollup.parts, self.lookup_index, LockMode::RowExclusive, snapshot, lend)
            .unwrap_or_else(|| Err(rollup.damaged()))
    }

    /// Returns the index that has just the extra parts. Format 1 has none.
    pub fn index_of_extras(parts: &Table) -> Option<Oid> {
        let flag = parts.column_named(b"is_extra")?.attnum;
        parts
            .indexes()
            .into_iter()
            .find(|it| it.is_partial && it.columns == [flag])
            .map(|it| it.oid)
    }

    /// Leaves one part in each group that has an extra one, but for parts that somebody is changing.
    pub fn fold_extras(&self) -> Result<()> {
        self.fold_groups_in(Self::index_of_extras(&self.rollup.parts()?).or(self.lookup_index))
    }

    /// Likewise for every group. This also rewrites any part of format 1 that is missing from an index.
    pub fn fold_all(&self) -> Result<()> {
        self.fold_groups_in(self.lookup_index)
    }

    fn fold_groups_in(&self, index: Option<Oid>) -> Result<()> {
        // A group of very many parts is left with one for each batch, and so needs another pass.
        let pass = |folder: &Folder<'_, '_>| {
            let mut is_unfinished = false;
            if let Some(index) = index.filter(|_| folder.may_fold) {
                folder.heap.for_each_in(index, |row| {
                    is_unfinished |= folder.fold_group(&self.layout.read(&row.values));
                    true
                });
            }
            Ok(is_unfinished)
        };
        const MOST_PASSES: usize = 3;
        for _ in 0..MOST_PASSES {
            if !Snapshot::of_transaction(|snapshot| self.open(snapshot, pass))? {
                break;
            }
        }
        transaction::increment_command_counter();
        Ok(())
    }
}

/// A stored part that nobody seems to be changing.
struct FreePart<'r, 'a> {
    part: Part<'a>,
    row: &'r HeapRow<'a>,
}

impl Folder<'_, '_> {
    /// Calls `visit` with each part that meets some quals.
    pub fn for_each_where(&self, quals: &[Expr<'_>], mut visit: impl FnMut(HeapRow<'_>)) {
        let Some(((flag, _), first)) = self.layout.is_indexed.as_ref().zip(quals.first()) else {
            return self.heap.for_each_where(quals, visit);
        };
        // As in the view, each value of the flag has its own index.
        for wants_null in [false, true] {
            let test = Expr::of_column(flag, first.memory()).null_test(wants_null);
            self.heap.for_each_where(&[quals, &[test]].concat(), &mut visit);
        }
    }

    /// Calls `visit` with each part whose keys have the same bytes as those of `like`. Returns `None` if there is no
    /// index to find them by.
    pub fn for_each_like(&self, like: &Part<'_>, mut visit: impl FnMut(HeapRow<'_>)) -> Option<()> {
        self.heap.for_each_like(&self.layout.write(like), |row| {
            if self.layout.has_keys_of(&row.values, like) {
                visit(row)
            }
        })
    }

    /// Adds some parts of one group, unless that would leave a group that can't be read.
    pub fn add_history(&self, parts: &[Part<'_>]) -> Result<(), Unmergeable> {
        self.with_group(&parts[0], FAR, |stored, _, memory| {
            let all: Vec<_> =
                stored.into_iter().map(|it| it.part).chain(parts.iter().cloned()).collect();
            self.merger.merge(&all, memory).map(drop)
        })?;
        memory::scratch(|memory| self.merger.merge(parts, memory).map(|merged| self.add(&merged)))
    }

    /// Stores a part as it is, without looking at the others in its group.
    pub fn insert(&self, part: &Part<'_>, is_extra: bool) {
        let part = Part { is_extra, ..part.clone() };
        if self.fits_page(&part) {
            return self.heap.insert(&self.layout.write(&part));
        }
        // A NULL state adds nothing, so the states can be shared between two parts.
        let filled: Vec<_> =
            (0..part.states.len()).filter(|&index| part.states[index].is_some()).collect();
        let (mut first, mut second) =
            (part.clone(), Part { rows: 0, changed_rows: [0; 2], ..part });
        let (early, late) = filled.split_at(filled.len() / 2);
        late.iter().for_each(|&index| first.states[index] = None);
        early.iter().for_each(|&index| second.states[index] = None);
        self.insert(&first, is_extra);
        self.insert(&second, true);
    }

    /// Stores the parts of a group that has no others.
    pub fn insert_group(&self, parts: &[Part<'_>]) {
        parts.iter().enumerate().for_each(|(index, part)| self.insert(part, index > 0));
    }

    fn fits_page(&self, part: &Part<'_>) -> bool {
        let (keys, states) = (part.keys.iter().flatten(), part.states.iter().flatten());
        !self.layout.may_be_too_wide
            || states.clone().count() <= 1
            || always_fits(keys.chain(states).map(|it| it.of_type()))
    }

    /// Adds a part to its group.
    pub fn add(&self, part: &Part<'_>) {
        if !self.may_fold {
            return self.insert(part, true);
        }
        if part.rows < 0 && self.try_cancel(part) {
            return;
        }
        // A serializable reader of the group has locked index pages, and the version of a part that it saw. Only a new
        // index entry is sure to conflict with it, since others may have updated that part meanwhile.
        let may_update = !transaction::is_serializable();
        let is_small = |row: &HeapRow| {
            row.seems_unchanged && self.layout.read(&row.values).sketch_bytes(self.merger) <= SMALL
        };
        let key = self.layout.write(part);
        let (is_added, is_first) =
            self.heap.latest_rows(&key, NEAR, is_small, |rows, is_complete, memory| {
                let small = rows.last().filter(|row| may_update && is_small(row));
                (
                    small.is_some_and(|row| self.try_add_to(row, part, memory)),
                    rows.is_empty() && is_complete,
                )
            });
        if !is_added {
            // Parts multiply only here, so whoever begins one looks further for others to fold.
            if !is_first {
                self.fold_crowds(part);
            }
            self.insert(part, !is_first || part.rows <= 0);
        }
    }

    fn try_add_to<'a>(
        &self,
        row: &HeapRow<'a>,
        part: &Part<'a>,
        memory: MemoryContext<'a>,
    ) -> bool {
        let stored = self.layout.read(&row.values);
        let (is_extra, is_same_group) =
            (stored.is_extra, self.layout.has_keys_of(&row.values, part));
        let merged = is_same_group.then(|| self.merge(&[stored, part.clone()], memory)).flatten();
        merged.is_some_and(|merged| {
            let merged = Part { is_extra: is_extra || merged.rows <= 0, ..merged };
            self.heap.try_update(row.location, &self.layout.write(&merged))
        })
    }

    fn merge<'a>(&self, parts: &[Part<'a>], memory: MemoryContext<'a>) -> Option<Part<'a>> {
        self.merger.merge(parts, memory).ok().filter(|merged| self.fits_page(merged))
    }

    /// Lends `visit` the free parts of a group, and tells it whether those are all the group's parts.
    fn with_group<R>(
        &self,
        like: &Part<'_>,
        limits: SearchLimits,
        visit: impl for<'a> FnOnce(Vec<FreePart<'_, 'a>>, bool, MemoryContext<'a>) -> R,
    ) -> R {
        self.heap.latest_rows(
            &self.layout.write(like),
            limits,
            |_| false,
            |rows, is_complete, memory| {
                let rows = rows.iter().filter(|row| self.layout.has_keys_of(&row.values, like));
                let parts = rows.map(|row| FreePart { part: self.layout.read(&row.values), row });
                let (free, busy): (Vec<_>, Vec<_>) = parts.partition(|it| it.row.seems_unchanged);
                visit(free, is_complete && busy.is_empty(), memory)
            },
        )
    }

    /// Whether a group with no rows can be removed. In format 1 its parts may still hold counts of changes. And if a
    /// restore can change the bytes of its keys, some of its parts may be under another hash.
    fn removes_empty_groups(&self) -> bool {
        self.layout.is_extra.is_some() && self.layout.has_lasting_keys
    }

    /// Leaves a group with no rows, if it has fewer than `taken` is to take out. That is so once it has been deleted
    /// from the view while the table had rows of it. Below zero, the group would swallow later rows.
    pub fn try_empty(&self, taken: &Part<'_>) -> bool {
        let mut rows = 0;
        let is_short = self.removes_empty_groups()
            && self
                .for_each_like(taken, |row| rows += self.layout.read(&row.values).rows)
                .is_some()
            && rows < taken.rows;
        if is_short {
            self.for_each_like(taken, |row| {
                let part = self.layout.read(&row.values);
                memory::scratch(|memory| self.insert(&self.merger.negated(&part, memory), true))
            });
        }
        is_short
    }

    /// Deletes a group's parts if `part` takes all their rows out, so that no trace of the group is left.
    fn try_cancel(&self, part: &Part<'_>) -> bool {
        self.removes_empty_groups()
            && self.with_group(part, NEAR, |stored, is_whole, _| {
                let is_emptied =
                    is_whole && stored.iter().map(|it| it.part.rows).sum::<i64>() == -part.rows;
                let is_cancelled =
                    is_emptied && stored.iter().all(|it| self.heap.try_lock(it.row.location));
                stored
                    .iter()
                    .filter(|_| is_cancelled)
                    .for_each(|it| self.heap.delete(it.row.location));
                is_cancelled
            })
    }

    /// Folds a group's small parts apart from its large ones, which take far longer and leave large dead rows.
    fn fold_crowds(&self, like: &Part<'_>) {
        self.with_group(like, FAR, |stored, _, memory| {
            let (small, large): (Vec<_>, Vec<_>) =
                stored.into_iter().partition(|it| it.part.sketch_bytes(self.merger) <= SMALL);
            [small, large]
                .into_iter()
                .filter(|it| it.len() >= MANY)
                .for_each(|crowd| self.fold(crowd, false, memory));
        })
    }

    /// Folds all of a group's parts, and returns whether it had too many for that.
    fn fold_group(&self, like: &Part<'_>) -> bool {
        self.with_group(like, FARTHEST, |stored, is_whole, memory| {
            let is_untidy = |it: &FreePart| {
                let is_empty = it.part.rows == 0 && self.removes_empty_groups();
                is_whole && (it.part.is_extra || is_empty)
                    || self.layout.lacks_index_flag(&it.row.values)
            };
            let count = stored.len();
            if count > 1 || stored.iter().any(is_untidy) {
                self.fold(stored, is_whole, memory);
            }
            count == FARTHEST.rows
        })
    }

    /// Replaces as many of some parts as can be locked with one. `is_whole` says that their group has no others.
    fn fold<'a>(&self, stored: Vec<FreePart<'_, 'a>>, is_whole: bool, memory: MemoryContext<'a>) {
        let count = stored.len();
        let locked = stored.into_iter().filter(|it| self.heap.try_lock(it.row.location));
        let (parts, rows): (Vec<_>, Vec<_>) = locked.map(|it| (it.part, it.row)).unzip();
        let is_whole = is_whole && parts.len() == count;
        let Some(merged) = (!parts.is_empty()).then(|| self.merge(&parts, memory)).flatten() else {
            return;
        };
        // The merged part may point to the others' toasted values, so it is stored before they go.
        if !(is_whole && merged.rows == 0 && self.removes_empty_groups()) {
            self.insert(&merged, !is_whole && (merged.is_extra || merged.rows <= 0));
        }
        rows.iter().for_each(|row| self.heap.delete(row.location));
    }
}
