//! The view `hyperbit_rollups`.

use pg::backend::lock::LockMode;
use pg::catalog::Table;
use pg::fmgr::ResultSet;
use pg::heap::{Heap, Snapshot};
use pg::{Call, export};

use super::objects::{Rollup, triggers_on};
use super::part::{KEY, Part};
use crate::error::Result;

export!(hyperbit_rollups);

#[derive(Default)]
struct Counts {
    parts: i64,
    /// The parts that each group has beyond its first.
    unfolded: i64,
    updated: i64,
    deleted: i64,
}

fn count(heap: &Heap<'_>) -> Result<Counts> {
    let (mut counts, mut last) = (Counts::default(), None);
    heap.for_each(|row, _| {
        let part = Part::read(&row, 0, 0);
        counts.parts += 1;
        counts.unfolded += i64::from(last.replace(part.hash) == Some(part.hash));
        counts.updated += part.updated;
        counts.deleted += part.deleted;
        Ok(())
    })?;
    Ok(counts)
}

/// Whether the table and each of its partitions have all three triggers, and none is disabled.
fn is_maintained(rollup: &Rollup, table: &Table) -> bool {
    let names: Vec<_> = rollup.triggers(table).into_iter().map(|it| it.name).collect();
    let working = |member| {
        triggers_on(member).iter().filter(|it| it.is_enabled && names.contains(&it.name)).count()
    };
    table.inheritance_tree(None).iter().all(|member| working(member) == 3)
}

fn hyperbit_rollups(call: &Call) -> Result<()> {
    let results = ResultSet::new(call);
    for rollup in Rollup::all().iter().filter(|it| it.view.may_be_selected_by_user()) {
        let (Some(table), Ok(context)) = (rollup.table(), rollup.context()) else { continue };
        let read = |snapshot: &Snapshot| {
            Heap::open(rollup.parts.oid, KEY, LockMode::AccessShare, snapshot, count)
        };
        let is_readable = rollup.parts.has_accessible_storage() && Part::fits(&rollup.parts);
        let counts = is_readable.then(|| Snapshot::active(read)).flatten().transpose()?;
        results.push(&[
            ("rollup", &rollup.view.oid),
            ("relation", &table.oid),
            ("source", &rollup.source.oid),
            ("parts_table", &rollup.parts.oid),
            ("time_zone", &context.setting(c"TimeZone")),
            ("parts", &counts.as_ref().map(|it| it.parts)),
            ("unfolded_parts", &counts.as_ref().map(|it| it.unfolded)),
            ("updated_rows", &counts.as_ref().map(|it| it.updated)),
            ("deleted_rows", &counts.as_ref().map(|it| it.deleted)),
            ("is_maintained", &is_maintained(rollup, &table)),
        ]);
    }
    Ok(())
}
