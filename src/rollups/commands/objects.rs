//! Entering roll-ups in the catalog and removing them, and running our own DDL.

use std::cell::Cell;
use std::ffi::CStr;
use std::rc::Rc;

use pg::backend::lock::{self, LockMode};
use pg::backend::settings::{self, CANONICAL};
use pg::backend::spi::Sql;
use pg::backend::{memory, transaction};
use pg::builtin::INT8OID;
use pg::catalog::{Firing, Table};
use pg::heap::Snapshot;
use pg::nodes::Expr;
use pg::{Oid, Value};

use crate::error::Result;
use crate::rollups::record::catalog::{Catalog, has_withdrawn, internal_table};
use crate::rollups::record::marks::{self, Mark};
use crate::rollups::record::{Format, Reason, Rollup, doubts, members};

/// The event trigger that is written in C. It is enabled only while the database has a roll-up, since no other database
/// may need the library for its DDL. The other event triggers call the library only while this one is enabled.
const SWITCH: &CStr = c"hyperbit_before_command";

thread_local! {
    static IS_OWN_DDL: Cell<bool> = const { Cell::new(false) };
}

/// Whether the command in progress is one of ours, which the event triggers must leave alone.
pub fn is_own_ddl() -> bool {
    IS_OWN_DDL.get()
}

/// Runs the SQL that `write` returns. Both the writing and the running are done under canonical settings.
pub fn execute(write: impl FnOnce() -> Sql) {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_OWN_DDL.set(self.0);
        }
    }
    let _restore = Restore(IS_OWN_DDL.replace(true));
    settings::with(&CANONICAL, || write().execute());
}

/// Stores a roll-up's record, if the database has a catalog.
pub fn record(rollup: &Rollup) {
    let Some(catalog) = Catalog::find() else { return };
    // The lock that this leaves on the catalog keeps anybody from turning the switch off.
    catalog.record(rollup);
    if Firing::of_event_trigger(SWITCH) != Some(Firing::Always) {
        lock::database_object(catalog.records.oid(), Oid::INVALID);
        set_switch(&catalog, Firing::Always, " ENABLE ALWAYS");
    }
}

/// Deletes all that the catalog has about a roll-up.
pub fn forget(rollup: &Rollup) {
    internal_table(c"detached_partitions").inspect(|it| it.delete(Some(rollup.view), |_| true));
    let Some(catalog) = Catalog::find() else { return };
    catalog.forget(rollup.view);
    // Anybody who is creating a roll-up has a lock that conflicts with this one.
    let is_last = || Rollup::recorded().is_empty() && !has_withdrawn();
    if is_last()
        && lock::try_relation(catalog.records.oid(), LockMode::ShareRowExclusive)
        && is_last()
    {
        set_switch(&catalog, Firing::Never, " DISABLE");
    }
}

fn set_switch(catalog: &Catalog, firing: Firing, action: &'static str) {
    let Some(Table { owner, .. }) = Table::get(catalog.records.oid()) else { return };
    if Firing::of_event_trigger(SWITCH).is_some_and(|it| it != firing) {
        let write = || {
            std::mem::take(
                Sql::default().push("ALTER EVENT TRIGGER ").identifier(SWITCH).push(action),
            )
        };
        transaction::as_role(owner, || execute(write));
    }
}

/// Locks a roll-up's table and its partitions, from the top down, and returns them all.
pub fn lock_tree(rollup: &Rollup, mode: LockMode) -> Result<Vec<Table>> {
    lock::relation(rollup.table, mode);
    Ok(rollup.table()?.inheritance_tree(Some(mode)))
}

/// Records a roll-up that only its view declares, unless it is recorded already. Nothing is known of how it compares
/// with its table, for the reason that is given.
pub fn adopt(rollup: &Rc<Rollup>, reason: Reason) -> Result<()> {
    let is_recorded = || Rollup::recorded().iter().any(|it| it.view == rollup.view);
    if Catalog::find().is_none() || is_recorded() {
        return Ok(());
    }
    let tree = lock_tree(rollup, LockMode::AccessShare)?;
    lock::relation(rollup.source, LockMode::ShareUpdateExclusive);
    if !is_recorded() {
        record(rollup);
        members::reset(rollup, &tree);
        marks::add(rollup.view, Mark::everywhere(reason));
        doubts::load(rollup);
        let counts = if rollup.format == Format::One { changed_rows(rollup)? } else { [0; 2] };
        for (reason, rows) in
            [Reason::Updated, Reason::Deleted].into_iter().zip(counts).filter(|it| it.1 > 0)
        {
            marks::add(rollup.view, Mark::everywhere(reason).with_rows(rows));
        }
    }
    Ok(())
}

/// Returns the numbers of updated and of deleted rows that the parts of a roll-up of format 1 have.
pub fn changed_rows(rollup: &Rollup) -> Result<[i64; 2]> {
    lock::relation(rollup.parts, LockMode::AccessShare);
    let (parts, mut sums) = (rollup.parts()?, [0; 2]);
    memory::scratch(|memory| {
        let columns = rollup.columns.iter().skip(2).take(2).filter_map(|&it| parts.column(it));
        let outputs: Vec<_> = columns
            .filter(|it| it.type_oid == INT8OID)
            .map(|it| Expr::of_column(&it, memory))
            .collect();
        Snapshot::active(|snapshot| {
            snapshot.select(&parts, &outputs, &[], |values| {
                sums.iter_mut()
                    .zip(values)
                    .for_each(|(sum, value)| *sum += value.map_or(0, Value::get::<i64>));
                Ok(())
            })
        });
    });
    Ok(sums)
}
