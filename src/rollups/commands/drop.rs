//! `hyperbit_drop_rollup`, and removing what a DROP has left of a roll-up. Only recorded objects are dropped.

use pg::backend::lock::{self, LockMode};
use pg::backend::transaction;
use pg::catalog::{ObjectAddress, Table, has_privileges_of};
use pg::{Call, export};

use super::objects::{forget, lock_tree};
use crate::error::{ERRCODE_WARNING, Result, SqlError};
use crate::rollups::record::{Rollup, triggers};

export!(hyperbit_drop_rollup = |call| lock::as_deadlock_victim(|| drop_for_user(call)));

fn drop_for_user(call: &Call) -> Result<()> {
    transaction::check_writable(c"hyperbit_drop_rollup()");
    let Some(view) = call.nullable(0) else { return Ok(()) };
    // Writers lock the table before the rest.
    lock_tree(&*Rollup::of_users_table(view)?, LockMode::AccessExclusive)?;
    let rollup = Rollup::of_users_table(view)?;
    remove(&rollup, true, false);
    Ok(())
}

/// Drops the rest of a roll-up that has lost one of its relations, and whatever depends on that.
pub fn drop_remains(rollup: &Rollup) -> Result<()> {
    let table = Table::get(rollup.table).filter(|_| !triggers::on_table(rollup).is_empty());
    let may_lock = table.as_ref().is_some_and(|table| {
        lock::is_held(table.oid, LockMode::AccessExclusive)
            || has_privileges_of(transaction::outer_user(), table.owner)
    });
    if may_lock {
        lock::as_deadlock_victim(|| lock_tree(rollup, LockMode::AccessExclusive))?;
    } else if let Some(table) = table {
        let message =
            format!("the triggers of a dropped roll-up stay on table {table}, and do nothing");
        SqlError::new(ERRCODE_WARNING, message).hint("The table's owner can drop them.").warn();
    }
    remove(rollup, may_lock, true);
    Ok(())
}

fn remove(rollup: &Rollup, with_triggers: bool, cascades: bool) {
    rollup.relations().into_iter().for_each(|oid| lock::relation(oid, LockMode::AccessExclusive));
    let triggers = if with_triggers { triggers::on_table(rollup) } else { Vec::new() };
    let relations = rollup
        .relations()
        .into_iter()
        .filter(|&oid| Table::get(oid).is_some())
        .map(ObjectAddress::of_relation);
    forget(rollup);
    ObjectAddress::drop_all(
        &Vec::from_iter(triggers.iter().map(|it| it.address()).chain(relations)),
        cascades,
    );
}
