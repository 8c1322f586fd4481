//! What DDL, restores and subscriptions do to roll-ups, as our event triggers tell us.
//!
//! PostgreSQL's dependencies refuse most of what would break a roll-up. The rest is followed or refused here. Each
//! object that a command has touched is looked up in the cached records, so other commands cost next to nothing.

mod before_update;
mod drops;
mod helpers;
mod restores;
mod tables;

use std::rc::Rc;

use pg::backend::memory;
use pg::builtin::{ProcedureRelationId, RelationRelationId, TriggerRelationId, TypeRelationId};
use pg::catalog::{
    Function, ObjectAddress, PG_REWRITE, PG_SUBSCRIPTION, Trigger, ViewRule, on_truncation_in_place,
};
use pg::nodes::{Alteration, Expr};
use pg::{Call, Oid, export};

use super::commands::objects::is_own_ddl;
use super::commands::retype;
use super::record::catalog::Catalog;
use super::record::marks::{self, Mark};
use super::record::{Reason, Rollup, members};
use crate::error::Result;

export!(hyperbit_check_command, hyperbit_follow_object);

pub fn install() {
    on_truncation_in_place(|table| {
        Rollup::recorded().iter().for_each(|it| members::mark(it, &[table], Reason::Pruned))
    });
}

/// Is called as a `DROP VIEW` or an `ALTER TABLE` begins.
fn hyperbit_check_command(call: &Call) -> Result<()> {
    drops::check_drop(call)?;
    retype::before(call)
}

/// Is called for each row of `pg_event_trigger_ddl_commands()`, with its `classid`, `objid`, `objsubid`, `command_tag`
/// and `command`.
fn hyperbit_follow_object(call: &Call) -> Result<()> {
    if is_own_ddl() {
        return Ok(());
    }
    let (catalog, oid, tag): (Oid, Oid, &[u8]) = (call.get(0), call.get(1), call.get(3));
    if catalog == RelationRelationId && tag == b"ALTER TABLE" {
        retype::after(oid)?;
    }
    let rollups = Rollup::recorded();
    if catalog == RelationRelationId {
        let command =
            tables::Command { tag, attnum: call.get::<i32>(2) as i16, alteration: call.get(4) };
        tables::relation_changed(&rollups, oid, &command)
    } else if catalog == PG_REWRITE {
        ViewRule::get(oid).map_or(Ok(()), |rule| helpers::refuse_replacement(&rollups, rule.view))
    } else if catalog == TriggerRelationId {
        Trigger::get(oid).map_or(Ok(()), |trigger| restores::trigger_created(&trigger))
    } else if catalog == ProcedureRelationId {
        function_replaced(&rollups, oid)
    } else if catalog == TypeRelationId && matches!(call.get(4), Alteration::LabelRenamed) {
        label_renamed(&rollups, oid)
    } else if catalog == PG_SUBSCRIPTION {
        subscription_changed(&rollups)
    } else {
        Ok(())
    }
}

fn function_replaced(rollups: &[Rc<Rollup>], function: Oid) -> Result<()> {
    let views = ViewRule::views_using(ObjectAddress::of_function(function));
    for rollup in rollups.iter().filter(|it| views.contains(&it.source)) {
        marks::add(rollup.view, Mark::everywhere(Reason::Redefined));
    }
    Ok(())
}

/// A function that isn't IMMUTABLE may read an enum's labels, as a cast to or from text does.
fn label_renamed(rollups: &[Rc<Rollup>], renamed: Oid) -> Result<()> {
    let holds_enum =
        |it: &Expr| it.of_type().nested(Oid::INVALID).iter().any(|it| it.0.oid() == renamed);
    let may_read_label = |node: Expr| {
        let mut functions = node.functions().into_iter().filter_map(Function::get);
        functions.any(|it| !it.is_immutable)
            && node.operands().iter().chain([&node]).any(holds_enum)
    };
    for rollup in rollups {
        if memory::scratch(|memory| {
            rollup.query(memory).map(|it| it.expressions().any(|it| it.any(may_read_label)))
        })? {
            marks::add(rollup.view, Mark::everywhere(Reason::Redefined));
        }
    }
    Ok(())
}

/// A subscription may have begun or ceased to bring a roll-up's parts, which its writers must learn.
fn subscription_changed(rollups: &[Rc<Rollup>]) -> Result<()> {
    Catalog::find().inspect(|it| it.invalidate());
    for rollup in rollups {
        if rollup.parts()?.is_subscribed() {
            marks::add(rollup.view, Mark::everywhere(Reason::Subscribed));
        }
    }
    Ok(())
}
