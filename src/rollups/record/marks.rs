//! Marks: the ranges of a roll-up's time column in which it may differ from its table, each with the reason.
//!
//! A roll-up without a time column has only marks that cover everything. Marks are ordinary rows, written in the
//! transaction that causes them. Like a part, a mark is merged into another only if that needs no waiting.

use hyperbit_core::RangeSet;
use pg::backend::lock::LockMode;
use pg::backend::{random_bits, transaction};
use pg::fmgr::{List, ToValue};
use pg::heap::{Heap, HeapRow, SearchLimits, Snapshot};
use pg::{Oid, Value};

use super::catalog::Catalog;
use super::reason::{Meaning, Reason};

/// The most ranges in a mark. With more, the narrowest gaps are filled.
pub const MOST_RANGES: usize = 64;

/// Marks with one reason are kept apart unless they overlap, until there are this many. So a rebuild of some groups
/// usually removes just their marks, and those marks' counts of rows.
const MOST_APART: usize = 16;

/// A row of `rollup_marks`.
#[derive(Clone, PartialEq)]
pub struct Mark {
    id: i64,
    pub reason: Reason,
    /// Positions in the time column.
    pub times: RangeSet,
    /// How many rows have been written with this effect, or how many commands have had it.
    pub rows: i64,
}

impl Mark {
    pub fn new(reason: Reason, times: RangeSet) -> Self {
        Self { id: 0, reason, times, rows: 1 }
    }

    pub fn empty(reason: Reason) -> Self {
        Self::new(reason, RangeSet::default()).with_rows(0)
    }

    pub fn everywhere(reason: Reason) -> Self {
        Self::new(reason, RangeSet::all())
    }

    pub fn with_rows(self, rows: i64) -> Self {
        Self { rows, ..self }
    }

    fn read(id: i64, reason: &[u8], times: Value<'_>, rows: i64) -> Self {
        Self { id, reason: Reason::named(reason), times: read_ranges(times), rows }
    }

    fn of_row(row: &HeapRow<'_>) -> Option<Self> {
        let [_, id, reason, times, rows] = row.values[..] else { return None };
        Some(Self::read(id?.get(), reason?.get(), times?, rows?.get()))
    }

    fn with_columns<R>(&self, view: Oid, write: impl FnOnce(&[&dyn ToValue]) -> R) -> R {
        let mut times = RangeSet::default();
        self.times.ranges().iter().for_each(|&range| times.cover(range, 0, MOST_RANGES));
        write(&[&view, &self.id, &self.reason.name(), &write_ranges(&times), &self.rows])
    }
}

/// Reads a set from an array that has the first and last position of each range.
pub(super) fn read_ranges(array: Value<'_>) -> RangeSet {
    array.get::<List<i64>>().0.as_chunks().0.iter().copied().collect()
}

pub(super) fn write_ranges(set: &RangeSet) -> List<i64> {
    List(set.ranges().as_flattened().to_vec())
}

/// Returns a roll-up's marks as they are now, whatever the transaction's snapshot.
pub fn of(view: Oid) -> Vec<Mark> {
    seen_by(None, view)
}

/// Returns a roll-up's marks as a snapshot sees them, if one is given.
pub fn seen_by(snapshot: Option<&Snapshot>, view: Oid) -> Vec<Mark> {
    let Some(catalog) = Catalog::find() else { return Vec::new() };
    catalog.marks.rows_seen_by(snapshot, Some(view), |row| {
        Mark::read(row.get("id"), row.get("reason"), row.get("times"), row.get("row_count"))
    })
}

/// Returns the positions in the time column that some marks cover, leaving out those that are not about rows.
pub fn times_of(marks: &[Mark]) -> RangeSet {
    times_with(marks, |reason| reason.meaning() != Meaning::State)
}

/// Returns the positions in the time column that are covered by those of some marks whose reasons pass a test.
pub fn times_with(marks: &[Mark], test: impl Fn(Reason) -> bool) -> RangeSet {
    marks.iter().filter(|it| test(it.reason)).flat_map(|it| it.times.ranges()).copied().collect()
}

pub fn has(view: Oid, reason: Reason) -> bool {
    of(view).iter().any(|mark| mark.reason == reason)
}

fn open<R>(snapshot: &Snapshot, work: impl FnOnce(&Heap<'_>) -> R) -> Option<R> {
    let catalog = Catalog::find()?;
    Heap::open(catalog.marks.oid(), catalog.marks_index, LockMode::RowExclusive, snapshot, work)
}

/// Adds a mark, unless it covers nothing. A mark that it is merged into gets a higher count of rows, so [`replace`]
/// can tell that it has changed.
pub fn add(view: Oid, mark: Mark) {
    if mark.times.is_empty() {
        return;
    }
    let write = |heap: &Heap<'_>| {
        if !try_merge(heap, view, &mark) {
            Mark { id: random_bits() as i64, ..mark }
                .with_columns(view, |columns| heap.insert(columns));
        }
    };
    Snapshot::of_transaction(|snapshot| open(snapshot, write));
    transaction::increment_command_counter();
}

fn try_merge(heap: &Heap<'_>, view: Oid, mark: &Mark) -> bool {
    let limits = SearchLimits { rows: 200, unseen: 200 };
    heap.latest_rows(
        &[&view],
        limits,
        |_| false,
        |rows, _, _| {
            let free = rows
                .iter()
                .filter(|row| row.seems_unchanged)
                .filter_map(|row| Some((Mark::of_row(row)?, row.location)));
            let alike: Vec<_> = free.filter(|(other, _)| other.reason == mark.reason).collect();
            let overlapping =
                alike.iter().find(|(other, _)| !other.times.intersection(&mark.times).is_empty());
            let latest =
                alike.iter().max_by_key(|(other, _)| other.times.hull().map(|[_, last]| last));
            overlapping.or(latest.filter(|_| alike.len() >= MOST_APART)).is_some_and(
                |(other, location)| {
                    let merged = Mark {
                        times: other.times.union(&mark.times),
                        rows: other.rows + mark.rows,
                        ..*other
                    };
                    merged.with_columns(view, |columns| heap.try_update(*location, columns))
                },
            )
        },
    )
}

/// Replaces a mark that [`of`] returned, or removes it if `new` covers nothing. The mark stays as it is if a writer
/// has changed it since.
pub fn replace(view: Oid, old: &Mark, reason: Reason, times: RangeSet) {
    let new = Mark { reason, times, ..*old };
    let limits = SearchLimits { rows: 1, unseen: usize::MAX };
    let write = |heap: &Heap<'_>| {
        heap.latest_rows(
            &[&view, &old.id],
            limits,
            |_| true,
            |rows, _, _| {
                let row = rows.first().filter(|row| Mark::of_row(row).as_ref() == Some(old));
                row.map(|row| match new.times.is_empty() {
                    true => heap.try_delete(row.location),
                    false => {
                        new.with_columns(view, |columns| heap.try_update(row.location, columns))
                    }
                })
            },
        )
    };
    if new != *old {
        Snapshot::latest(|snapshot| open(snapshot, write));
        transaction::increment_command_counter();
    }
}

/// Removes all the marks that have one reason.
pub fn remove(view: Oid, reason: Reason) {
    of(view)
        .iter()
        .filter(|it| it.reason == reason)
        .for_each(|it| replace(view, it, reason, RangeSet::default()));
}
