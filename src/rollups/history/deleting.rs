//! Deleting whole groups from a roll-up.

use pg::Value;
use pg::backend::lock::{self, LockMode};
use pg::backend::{memory, transaction};
use pg::builtin::{BOOLOID, BYTEAOID, TEXTOID, UUIDOID, VARCHAROID};
use pg::catalog::{Attribute, is_deterministic};
use pg::heap::{HeapRow, Snapshot};
use pg::nodes::Expr;

use crate::error::{ERRCODE_T_R_SERIALIZATION_FAILURE, Result, SqlError};
use crate::exprs::INTEGERS;
use crate::rollups::writing::folding::{Folder, PartsTable};
use crate::rollups::writing::part::Part;

/// The lock on the source that keeps out a check, a rebuild and another deletion, but no writer.
const DELETING_LOCK: LockMode = LockMode::ShareUpdateExclusive;

/// Deletes all the parts of the group that has these keys, and tells `note` the range of the time column that each had.
///
/// Returns whether there was any. A part that a writer is changing is waited for, as a row of a table would be.
pub fn delete_group(
    keys: &[Option<Value<'_>>],
    table: &PartsTable<'_>,
    mut note: impl FnMut([i64; 2]),
) -> Result<bool> {
    lock::relation(table.rollup.source, DELETING_LOCK);
    let mut is_found = false;
    let mut pass = |folder: &Folder<'_, '_>| {
        let mut is_complete = true;
        for_each_part(keys, folder, |row| match folder.heap.lock(row.location) {
            true => {
                note(table.timeline.of_stored(&table.layout.read(&row.values)));
                folder.heap.delete(row.location);
                is_found = true;
            }
            false => is_complete = false,
        });
        Ok(is_complete)
    };
    while !Snapshot::of_transaction(|snapshot| table.open(snapshot, &mut pass))? {
        if transaction::uses_xact_snapshot() {
            let message = "could not serialize access due to concurrent update";
            return Err(SqlError::new(ERRCODE_T_R_SERIALIZATION_FAILURE, message));
        }
    }
    Ok(is_found)
}

/// Deletes the groups that updates have left with no rows. The view doesn't show them, so no condition can choose them,
/// yet their parts still have keys and sketches.
pub fn delete_empty_groups(table: &PartsTable<'_>) -> Result<()> {
    let Some(extras) = PartsTable::index_of_extras(&table.rollup.parts()?) else { return Ok(()) };
    lock::relation(table.rollup.source, DELETING_LOCK);
    let delete_if_empty = |keys: &[Option<Value<'_>>], folder: &Folder<'_, '_>| {
        let (mut rows, mut is_locked) = (0, true);
        for_each_part(keys, folder, |row| rows += table.layout.read(&row.values).rows);
        if rows <= 0 {
            for_each_part(keys, folder, |row| is_locked &= folder.heap.try_lock(row.location));
            for_each_part(keys, folder, |row| {
                if is_locked {
                    folder.heap.delete(row.location)
                }
            });
        }
    };
    Snapshot::of_transaction(|snapshot| {
        table.open(snapshot, |folder| {
            folder.heap.for_each_in(extras, |row| {
                // Such a group has a part that adds no rows, and that is an extra one.
                let part = table.layout.read(&row.values);
                if part.rows <= 0 {
                    delete_if_empty(&part.keys, folder);
                }
                true
            });
            Ok(())
        })
    })
}

/// Calls `visit` with each part whose keys the view would group with these.
fn for_each_part(
    keys: &[Option<Value<'_>>],
    folder: &Folder<'_, '_>,
    mut visit: impl FnMut(HeapRow<'_>),
) {
    let layout = folder.layout;
    if layout.keys.iter().all(has_one_form)
        && folder.for_each_like(&Part::new(keys.to_vec(), 0, Vec::new()), &mut visit).is_some()
    {
        return;
    }
    memory::scratch(|memory| {
        let qual = |(column, &key)| Expr::of_column(column, memory).is_not_distinct_from(key);
        folder.for_each_where(&Vec::from_iter(layout.keys.iter().zip(keys).map(qual)), visit)
    })
}

/// Whether equal values of a key have the same bytes, so that a group's parts all have one hash.
fn has_one_form(key: &Attribute) -> bool {
    let oid = key.of_type().oid();
    let is_listed =
        INTEGERS.contains(&oid) || [BOOLOID, BYTEAOID, TEXTOID, UUIDOID, VARCHAROID].contains(&oid);
    is_listed && is_deterministic(key.collation)
}
