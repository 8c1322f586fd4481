//! Finding a roll-up's triggers, and whether they fire.

use std::ffi::CStr;

use pg::backend::memory;
use pg::catalog::{Firing, Table, Trigger};
use pg::nodes::ExprKind;

use super::rollup::{Format, Rollup};
use crate::error::{ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, SqlError};
use crate::extension::functions::own_function;

/// The events for which the table has a trigger.
pub const EVENTS: [&str; 3] = ["insert", "update", "delete"];

/// The names of the view's triggers: the one for each row, and the one for the end of the statement.
pub const VIEW_TRIGGERS: [&CStr; 2] = [c"hyperbit_edit_row", c"hyperbit_edit_end"];

/// Whether the view has both its triggers. Format 1 has neither.
pub fn are_on_view(rollup: &Rollup) -> bool {
    let found = calling(c"edit_history", rollup.view);
    VIEW_TRIGGERS.iter().all(|&name| found.iter().any(|it| *it.name == *name))
}

/// Returns the roll-up's triggers on its table. Each partition has clones of them, with the same names.
pub fn on_table(rollup: &Rollup) -> Vec<Trigger> {
    let has_id = |trigger: &Trigger| {
        memory::scratch(|memory| {
            let ExprKind::Call(call) = trigger.condition(memory)?.kind() else { return None };
            let id = call.arguments.first()?.constant().filter(|it| it.of_type().is_by_value())?;
            Some(id_of(id) == rollup.id)
        })
    };
    let mut triggers = calling(c"flush_rollups", rollup.table);
    triggers.retain(|trigger| has_id(trigger) == Some(true));
    triggers
}

/// Returns the id that a trigger's condition is given, as a `bigint` or a `regclass`.
#[inline]
pub fn id_of(argument: pg::Value<'_>) -> i64 {
    match argument.of_type().oid() {
        pg::builtin::REGCLASSOID => argument.get::<pg::Oid>().to_u32().into(),
        _ => argument.integer(),
    }
}

/// Returns the trigger that tells us when SQL changes the parts. Format 1 has none.
pub fn on_parts(rollup: &Rollup) -> Vec<Trigger> {
    calling(c"note_parts", rollup.parts)
}

fn calling(function: &CStr, table: pg::Oid) -> Vec<Trigger> {
    let (Some(function), Some(table)) = (own_function(function), Table::get(table)) else {
        return Vec::new();
    };
    table.triggers().into_iter().filter(|it| it.function == function.oid).collect()
}

/// Returns a roll-up's triggers on some of the tables in its table's tree, and on its parts. Returns `None` if a
/// trigger is missing.
pub fn on_members(rollup: &Rollup, members: &[Table]) -> Option<Vec<Trigger>> {
    let names: Vec<_> = on_table(rollup).into_iter().map(|it| it.name).collect();
    let mut found = on_parts(rollup);
    if names.len() != EVENTS.len() || found.is_empty() && rollup.format != Format::One {
        return None;
    }
    found.extend(members.iter().flat_map(Table::triggers).filter(|it| names.contains(&it.name)));
    Some(found)
}

/// Whether a trigger fires in an ordinary session.
pub fn is_enabled(trigger: &Trigger) -> bool {
    matches!(trigger.firing, Firing::Always | Firing::OnOrigin)
}

/// Whether a roll-up has all its triggers, and none is disabled in any table of `tree`.
pub fn are_enabled(rollup: &Rollup, tree: &[Table]) -> bool {
    on_members(rollup, tree).is_some_and(|triggers| triggers.iter().all(is_enabled))
}

/// Returns the error for a call of one of the triggers' functions from anywhere else.
pub fn misuse() -> SqlError {
    let message = "only a roll-up's own triggers may call this function";
    SqlError::new(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, message)
}
