//! Commands on a roll-up's own relations, and on its triggers.

use std::mem::take;
use std::rc::Rc;

use pg::Oid;
use pg::backend::spi::Sql;
use pg::catalog::{Firing, Table};

use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};
use crate::rollups::commands::objects::execute;
use crate::rollups::record::health::defect_of_parts;
use crate::rollups::record::marks::{self, Mark};
use crate::rollups::record::restoring::has_dump_settings;
use crate::rollups::record::{Reason, Rollup, doubts, triggers};
use crate::rollups::writing::context::with_definition;
use crate::rollups::writing::layout::Layout;

/// Refuses a new query for a view, if that is a roll-up or its source.
pub fn refuse_replacement(rollups: &[Rc<Rollup>], view: Oid) -> Result<()> {
    let Some(rollup) = rollups.iter().find(|it| it.relations().contains(&view)) else {
        return Ok(());
    };
    Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, format!("cannot replace a view of {rollup}"))
        .hint("Use hyperbit_alter_rollup."))
}

/// Refuses a command that has left the parts in a state that we can't honour. A restore is let through, since it only
/// brings back what an earlier release allowed, or is about to drop the roll-up. `problem` then reports the state.
pub fn check_parts(rollup: &Rollup) -> Result<()> {
    let parts = rollup.parts()?;
    if has_dump_settings() {
        return Ok(());
    }
    let has_columns =
        with_definition(rollup, |definition| Ok(Layout::new(rollup, definition).is_ok()))?;
    let (message, detail) = match defect_of_parts(rollup, &parts) {
        _ if !has_columns => (
            format!("cannot change the columns of {parts}"),
            format!("They are needed by {rollup}."),
        ),
        Some((defect, _)) => (
            format!("cannot change {parts} in this way"),
            format!("That would leave {rollup} with {defect}."),
        ),
        None => return Ok(()),
    };
    Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message).detail(detail))
}

/// Leaves a mark that a roll-up's triggers have been off. A restore that disables them brings the parts itself.
pub fn mark_pause(rollup: &Rollup) {
    if has_dump_settings() {
        doubts::load(rollup);
    }
    marks::add(
        rollup.view,
        Mark::everywhere(if has_dump_settings() { Reason::Restored } else { Reason::Paused }),
    );
    doubts::save(rollup);
}

/// Follows an ALTER TABLE that may have disabled or enabled the triggers of the parts, or of some tables in the tree.
pub fn review_triggers(rollup: &Rollup, members: &[Table]) {
    for trigger in triggers::on_members(rollup, members).unwrap_or_default() {
        match (trigger.firing, Table::get(trigger.table)) {
            (Firing::Never | Firing::OnReplica, _) => return mark_pause(rollup),
            // That is what ENABLE TRIGGER ALL leaves, and it would miss the rows of logical replication.
            (Firing::OnOrigin, Some(table)) => execute(|| {
                take(
                    Sql::default()
                        .push("ALTER TABLE ONLY ")
                        .table(&table)
                        .push(" ENABLE ALWAYS TRIGGER ")
                        .identifier(&trigger.name),
                )
            }),
            _ => {}
        }
    }
}
