//! The view `hyperbit_rollups`.

use pg::backend::lock::LockMode;
use pg::backend::transaction::current_user;
use pg::builtin::ROLE_PG_READ_ALL_STATS;
use pg::catalog::{Table, has_privileges_of};
use pg::fmgr::{ResultSet, ToValue};
use pg::heap::{Heap, HeapRow, Snapshot};
use pg::{Call, Oid, Value, export};

use super::objects::changed_rows;
use crate::error::Result;
use crate::rollups::definition::settings::TIME_ZONE;
use crate::rollups::record::catalog::Catalog;
use crate::rollups::record::health::{Health, lookup_index};
use crate::rollups::record::{Reason, Rollup};
use crate::rollups::writing::folding::PartsTable;

export!(hyperbit_rollups);

/// Up to this many parts are counted. Beyond that, the planner's estimate is given.
const MOST_COUNTED: usize = 10_000;

fn hyperbit_rollups(call: &Call) -> Result<()> {
    let results = ResultSet::new(call);
    let is_monitor = has_privileges_of(current_user(), ROLE_PG_READ_ALL_STATS.into());
    for rollup in Rollup::all() {
        // It may have been dropped this instant.
        let (Ok(view), Ok(table), Ok(parts)) = (rollup.view(), rollup.table(), rollup.parts())
        else {
            continue;
        };
        if !(is_monitor || view.may_be_selected_by_user() || table.is_owned_by_user()) {
            continue;
        }
        let tree = table.inheritance_tree(None);
        let health = Health::of(&rollup, &tree);
        let (count, unfolded) =
            parts.has_accessible_storage().then(|| count_parts(&rollup, &parts)).unzip();
        let [updated, deleted] = match Catalog::find() {
            Some(_) => [Reason::Updated, Reason::Deleted].map(|reason| Some(health.rows(reason))),
            None if parts.has_accessible_storage() => changed_rows(&rollup)?.map(Some),
            None => [None; 2],
        };
        let problem = health.problem().map(|it| pg::backend::text::to_server(&it));
        let fields: [(_, &dyn ToValue); _] = [
            ("rollup", &rollup.view),
            ("relation", &rollup.table),
            ("source", &rollup.source),
            ("parts_table", &rollup.parts),
            ("time_zone", &rollup.setting(TIME_ZONE)),
            ("parts", &count),
            ("unfolded_parts", &unfolded),
            ("updated_rows", &updated),
            ("deleted_rows", &deleted),
            ("is_maintained", &health.is_maintained()),
            ("keeps_history", &rollup.keeps_history),
            ("answers_queries", &health.answers_queries()),
            ("problem", &problem),
        ];
        // The function of 0.3.0 has fewer columns.
        results.push(&Vec::from_iter(fields.into_iter().filter(|it| results.has(it.0))));
    }
    Ok(())
}

/// Returns the number of parts, and how many of those are beyond the first of their group.
fn count_parts(rollup: &Rollup, parts: &Table) -> (u64, Option<u64>) {
    let hashes_in = |index: Option<Oid>| {
        let mut hashes = Vec::new();
        let add = |row: HeapRow| {
            hashes.push(row.values[rollup.columns[0] as usize - 1].map(Value::integer));
            hashes.len() <= MOST_COUNTED
        };
        let read = |heap: &Heap<'_>| heap.for_each_in(index?, add);
        Snapshot::active(|snapshot| {
            Heap::open(parts.oid, None, LockMode::AccessShare, snapshot, read)
        })??;
        Some(hashes)
    };
    let estimate = parts.estimated_rows() as u64;
    let is_small = estimate <= 2 * MOST_COUNTED as u64;
    match hashes_in(lookup_index(rollup, parts).filter(|_| is_small).map(|it| it.oid)) {
        // The index keeps the parts of a group together.
        Some(hashes) if hashes.len() <= MOST_COUNTED => (
            hashes.len() as u64,
            Some(hashes.windows(2).filter(|pair| pair[0] == pair[1]).count() as u64),
        ),
        _ => (
            estimate,
            hashes_in(PartsTable::index_of_extras(parts))
                .map(|it| it.len().min(MOST_COUNTED) as u64),
        ),
    }
}
