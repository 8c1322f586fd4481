//! Commands that drop something.

use std::rc::Rc;

use pg::backend::lock::{self, LockMode};
use pg::catalog::Table;
use pg::{Call, export};

use super::helpers::{check_parts, mark_pause};
use crate::error::{ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, Result, SqlError};
use crate::rollups::commands::drop::drop_remains;
use crate::rollups::commands::objects::{forget, is_own_ddl};
use crate::rollups::record::restoring::has_dump_settings;
use crate::rollups::record::{Rollup, triggers};

export!(hyperbit_follow_drops = |_| follow_drops(&Rollup::recorded()));

/// Refuses `DROP VIEW` of a roll-up without `CASCADE`, since that would take its history too. No dependency could say
/// so without tying the table's triggers to the view.
pub fn check_drop(call: &Call) -> Result<()> {
    let views = call.views_dropped_without_cascade();
    match Rollup::recorded().iter().find(|it| views.contains(&it.view) && !has_dump_settings()) {
        None => Ok(()),
        Some(rollup) => {
            let message = format!("cannot drop {rollup} because other objects depend on it");
            Err(SqlError::new(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, message)
                .hint("Use hyperbit_drop_rollup, or DROP VIEW … CASCADE."))
        }
    }
}

/// Looks at each roll-up that a command may have dropped something of. It has then locked one of the relations.
pub fn follow_drops(rollups: &[Rc<Rollup>]) -> Result<()> {
    let is_locked = |oid| lock::is_held(oid, LockMode::AccessExclusive);
    let touched =
        rollups.iter().filter(|it| it.relations().into_iter().chain([it.table]).any(is_locked));
    for rollup in touched.filter(|_| !is_own_ddl()) {
        if rollup.relations().into_iter().all(|oid| Table::get(oid).is_some()) {
            if is_locked(rollup.parts) {
                check_parts(rollup)?;
            }
            if triggers::on_members(rollup, &[]).is_none() {
                mark_pause(rollup);
            }
        } else if has_dump_settings() && triggers::on_table(rollup).is_empty() {
            // `pg_restore --clean` drops the triggers first, and then each relation by itself.
            forget(rollup);
        } else {
            drop_remains(rollup)?;
        }
    }
    Ok(())
}
