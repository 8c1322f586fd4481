//! Roll-ups and parts that arrive from a dump or a publisher; see `record::restoring`.

use std::rc::Rc;

use pg::backend::error::try_in_subtransaction;
use pg::backend::lock::{self, LockMode};
use pg::backend::transaction;
use pg::catalog::Trigger;
use pg::fmgr::TriggerEvent;
use pg::heap::{Heap, Snapshot};
use pg::{Call, Value, export};

use super::helpers::{check_parts, mark_pause};
use crate::error::Result;
use crate::extension::functions::own_function;
use crate::rollups::commands::check::check;
use crate::rollups::commands::objects::adopt;
use crate::rollups::record::health::{Health, lookup_index};
use crate::rollups::record::marks::{self, Mark};
use crate::rollups::record::restoring::is_restore_session;
use crate::rollups::record::{Reason, Rollup, doubts, triggers};

export!(hyperbit_note_parts);

/// Follows `CREATE TRIGGER`. The first of a roll-up's triggers that a dump creates makes us record the roll-up.
pub fn trigger_created(trigger: &Trigger) -> Result<()> {
    let is_ours = [c"flush_rollups", c"note_parts"]
        .into_iter()
        .filter_map(own_function)
        .any(|it| it.oid == trigger.function);
    let is_its = |rollup: &Rollup| {
        rollup.parts == trigger.table
            || is_ours
                && rollup.table == trigger.table
                && triggers::on_table(rollup).iter().any(|it| it.name == trigger.name)
    };
    if let Some(rollup) = Rollup::recorded().iter().find(|it| is_its(it)) {
        match is_ours {
            false => check_parts(rollup)?,
            true if is_being_restored(rollup) => finish_if_complete(rollup),
            true => mark_pause(rollup),
        }
    } else if is_ours
        && let Some(rollup) =
            Rollup::unrecorded().iter().find(|it| it.table == trigger.table && is_its(it))
    {
        adopt(rollup, Reason::Restored)?;
        marks::add(rollup.view, Mark::everywhere(Reason::Restoring));
    }
    Ok(())
}

fn is_being_restored(rollup: &Rollup) -> bool {
    marks::has(rollup.view, Reason::Restoring) && marks::has(rollup.view, Reason::Restored)
}

/// Checks a restored roll-up once it has its triggers and its index, as a restore also builds every index afresh. By
/// then the parts have been loaded, and so has the table unless it is partitioned. A check that fails is left to the
/// next refresh.
pub fn finish_if_complete(rollup: &Rc<Rollup>) {
    let has_index = || rollup.parts().is_ok_and(|parts| lookup_index(rollup, &parts).is_some());
    if is_being_restored(rollup) && triggers::on_members(rollup, &[]).is_some() && has_index() {
        let check = || try_in_subtransaction(|| lock::with_short_timeout(|| check(rollup)));
        let differing = if has_parts(rollup) { check() } else { doubts::keeping(rollup, check) };
        let is_partitioned = rollup.table().is_ok_and(|it| it.is_partitioned());
        if !is_partitioned || differing.is_ok_and(|it| it == 0) || !has_parts(rollup) {
            marks::remove(rollup.view, Reason::Restoring);
        }
    }
}

fn has_parts(rollup: &Rollup) -> bool {
    let index = rollup.parts().ok().and_then(|parts| lookup_index(rollup, &parts));
    let mut is_found = false;
    let look = |heap: &Heap<'_>| {
        heap.for_each_in(index?.oid, |_| {
            is_found = true;
            false
        })
    };
    Snapshot::latest(|snapshot| {
        Heap::open(rollup.parts, None, LockMode::AccessShare, snapshot, look)
    })
    .flatten()
    .is_none()
        || is_found
}

/// The trigger that fires before any SQL statement changes the parts. Our own writes fire no trigger.
fn hyperbit_note_parts(call: &Call) -> Result<()> {
    let (parts, event) = call.trigger_event().ok_or_else(triggers::misuse)?;
    let is_insert = event == TriggerEvent::Insert;
    let Some(rollup) = Rollup::find(|it| it.parts == parts) else { return Ok(()) };
    let reason = if transaction::is_logical_worker() {
        if is_insert {
            discard_own_parts(&rollup, |_, _| true)?;
        }
        Reason::Subscribed
    } else if is_restore_session() && rollup.parts()?.is_owned_by_user() {
        // A replica's rows are never counted, so its parts are simply added.
        if is_insert
            && !transaction::has_replica_role()
            && !marks::has(rollup.view, Reason::Restoring)
        {
            discard_own_parts(&rollup, |health, rows| rows <= health.rows(Reason::Loaded))?;
            marks::add(rollup.view, Mark::everywhere(Reason::Restoring));
        }
        doubts::load(&rollup);
        Reason::Restored
    } else {
        Reason::Edited
    };
    marks::add(rollup.view, Mark::everywhere(reason));
    Ok(())
}

/// Deletes the parts that were made here, before others arrive that count the same rows. That is done only if they
/// have no history, which no rebuild could bring back, and if `has_only_copied_rows`. Otherwise a mark is left.
fn discard_own_parts(
    rollup: &Rollup,
    has_only_copied_rows: impl Fn(&Health<'_>, i64) -> bool,
) -> Result<()> {
    lock::relation(rollup.source, LockMode::Exclusive);
    let tree = rollup.table()?.inheritance_tree(None);
    let (health, row_count) = (Health::of(rollup, &tree), rollup.columns[1] as usize - 1);
    let discard = |heap: &Heap<'_>| {
        let mut rows = 0;
        heap.for_each_where(&[], |row| rows += row.values[row_count].map_or(0, Value::integer));
        if health.history().is_empty() && has_only_copied_rows(&health, rows) {
            heap.for_each_where(&[], |row| heap.delete(row.location));
        } else if rows > 0 {
            marks::add(rollup.view, Mark::everywhere(Reason::Returned));
        }
    };
    Snapshot::latest(|snapshot| {
        Heap::open(rollup.parts, None, LockMode::RowExclusive, snapshot, discard)
    });
    // The parts that are to come may have any rows that were missing.
    [Reason::Loaded, Reason::Missing]
        .into_iter()
        .for_each(|reason| marks::remove(rollup.view, reason));
    Ok(())
}
