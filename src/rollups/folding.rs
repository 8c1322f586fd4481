//! Writing parts so that a group has few, without anyone waiting.
//!
//! A part is merged into another only if that one is visible to the writer's snapshot and can be changed
//! at once. Otherwise it is added beside it. So writers never wait, deadlock or fail to serialise, and every
//! snapshot sees each row in exactly one part.
//!
//! Only adding, and deleting later, would leave a dead row for each statement until the next VACUUM. So a
//! small part is updated where it is, which pruning cleans up after. Once it has grown too large to be
//! rewritten each time, a new one is begun, and now and then all are *folded* into one.

use pg::MemoryContext;
use pg::heap::{Heap, HeapRow, RowLocation};

use super::part::{Merger, Part};
use crate::error::Result;

/// The most bytes of states in a part that is updated for every statement.
const SMALL: usize = 512;

/// A writer folds a group's small parts, or its large ones, if there are this many.
const MANY: usize = 4;

/// The most rows that a writer looks at, for a small part and for those to fold. An old snapshot can keep
/// any number of dead ones about.
const SEARCH: usize = 24;
const FAR_SEARCH: usize = 200;

/// The parts among some rows that have the keys of another, and that nobody is changing.
fn free_parts<'a>(rows: &[HeapRow<'a>], like: &Part<'_>) -> Vec<(Part<'a>, RowLocation<'a>)> {
    let parts = rows
        .iter()
        .filter(|row| row.seems_unchanged)
        .map(|row| (like.read_alike(row), row.location));
    parts.filter(|(part, _)| part.has_keys_of(like)).collect()
}

/// Adds a part to its group.
pub fn add(heap: &Heap<'_>, part: &Part<'_>, merger: &mut Merger) {
    let is_small = |row: &HeapRow| row.seems_unchanged && part.read_alike(row).size() <= SMALL;
    let (mut is_added, mut has_others) = (false, false);
    heap.latest_rows(&part.hash, SEARCH, is_small, |rows, memory| {
        has_others = !rows.is_empty();
        let Some(row) = rows.last().filter(|row| is_small(row)) else { return };
        let other = part.read_alike(row);
        let merged = other.has_keys_of(part).then(|| merger.merge(&other, part, memory)).flatten();
        is_added = merged.is_some_and(|merged| heap.try_update(row.location, &merged.columns()));
    });
    if is_added {
        return;
    }
    // Parts multiply only here, so whoever begins one looks further for others to fold.
    if has_others {
        fold_crowd(heap, part, merger);
    }
    heap.insert(&part.columns());
}

/// Small parts are folded apart from large ones, which take far longer and leave large dead rows.
fn fold_crowd(heap: &Heap<'_>, like: &Part<'_>, merger: &mut Merger) {
    let goes_on = |_: &HeapRow| false;
    heap.latest_rows(&like.hash, FAR_SEARCH, goes_on, |rows, memory| {
        let parts = free_parts(&rows, like).into_iter();
        let (small, large): (Vec<_>, Vec<_>) = parts.partition(|(part, _)| part.size() <= SMALL);
        for crowd in [small, large].iter().filter(|it| it.len() >= MANY) {
            fold(heap, crowd, merger, memory);
        }
    });
}

fn fold<'a>(
    heap: &Heap<'_>,
    parts: &[(Part<'a>, RowLocation<'a>)],
    merger: &mut Merger,
    memory: MemoryContext<'a>,
) {
    let mut parts: Vec<_> = parts.iter().collect();
    // Small sketches are quicker to unite than large ones.
    parts.sort_by_key(|(part, _)| part.size());
    let mut folded: Option<Part> = None;
    for (part, place) in parts {
        let merged = match &folded {
            Some(folded) => merger.merge(folded, part, memory),
            None => Some(part.clone()),
        };
        folded = merged.filter(|_| heap.try_delete(*place)).or(folded);
    }
    if let Some(folded) = folded {
        heap.insert(&folded.columns());
    }
}

/// Folds every group that has several parts. Returns whether one had too many to be folded at once.
pub fn fold_all(heap: &Heap<'_>, merger: &mut Merger) -> Result<bool> {
    let (mut last, mut seen, mut is_unfinished) = (None, 0, false);
    heap.for_each(|row, _| {
        let part = merger.read(&row);
        seen = if last.replace(part.hash) == Some(part.hash) { seen + 1 } else { 1 };
        if seen == 2 {
            let mut batches = 0;
            heap.latest_rows(
                &part.hash,
                usize::MAX,
                |_| false,
                |rows, memory| {
                    let parts = free_parts(&rows, &part);
                    if parts.len() > 1 {
                        fold(heap, &parts, merger, memory);
                    }
                    batches += 1;
                },
            );
            is_unfinished |= batches > 1;
        }
        Ok(())
    })?;
    Ok(is_unfinished)
}
