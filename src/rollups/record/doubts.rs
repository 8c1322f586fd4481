//! Carrying a roll-up's doubts through a dump.
//!
//! No dump has the marks, and the check after a restore finds most of what they said. But it takes any excess for
//! pruning, and any lack for a fault. So the marks that say otherwise are copied into the comment on a column of the
//! parts, which a dump has. The comment has a line for each mark, with its reason and the ends of its ranges.

use pg::backend::lock::{self, LockMode};

use super::marks::{self, Mark};
use super::reason::{Meaning, Reason};
use super::rollup::Rollup;

const HEADING: &str = "hyperbit has marked these ranges of time:";

/// Copies the marks into the comment, unless somebody else may be about to.
pub fn save(rollup: &Rollup) {
    let is_kept = |it: &Mark| match it.reason {
        Reason::Unfilled | Reason::Missing => false,
        Reason::Omitted => true,
        reason => matches!(reason.meaning(), Meaning::Doubtful | Meaning::Verdict),
    };
    let line = |mark: Mark| {
        let ends: String =
            mark.times.ranges().as_flattened().iter().map(|it| format!(" {it}")).collect();
        format!("\n{}{ends}", String::from_utf8_lossy(mark.reason.name()))
    };
    let mut lines: Vec<_> = marks::of(rollup.view).into_iter().filter(is_kept).map(line).collect();
    lines.sort_unstable();
    let comment = (!lines.is_empty()).then(|| HEADING.to_owned() + &lines.concat());
    let Ok(parts) = rollup.parts() else { return };
    let stored = || parts.column_comment(rollup.columns[0]).filter(|it| it.starts_with(HEADING));
    if stored() != comment && lock::try_relation(rollup.source, LockMode::ShareUpdateExclusive) {
        parts.set_column_comment(rollup.columns[0], comment.as_deref());
    }
}

/// Runs `work`, and leaves the comment as it was. A restore of the schema alone needs it again when the data come.
pub fn keeping<R>(rollup: &Rollup, work: impl FnOnce() -> R) -> R {
    let Ok(parts) = rollup.parts() else { return work() };
    let (comment, result) = (parts.column_comment(rollup.columns[0]), work());
    parts.set_column_comment(rollup.columns[0], comment.as_deref());
    result
}

/// Adds the marks that a restored comment has.
pub fn load(rollup: &Rollup) {
    let comment =
        rollup.parts().ok().and_then(|it| it.column_comment(rollup.columns[0])).unwrap_or_default();
    for line in comment.strip_prefix(HEADING).unwrap_or_default().lines() {
        let Some((reason, ends)) = line.split_once(' ') else { continue };
        let ends: Vec<i64> = ends.split(' ').filter_map(|it| it.parse().ok()).collect();
        let ranges = ends.as_chunks().0.iter().copied().filter(|[first, last]| first <= last);
        marks::add(rollup.view, Mark::new(Reason::named(reason.as_bytes()), ranges.collect()));
    }
}
