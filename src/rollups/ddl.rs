//! What other commands do to roll-ups, as an event trigger tells us in a database that has any.
//!
//! PostgreSQL's dependencies refuse most of what would break one. What they don't cover is done here: a
//! partition brings its rows, and a roll-up's objects go, or change hands, all together.

use std::cell::RefCell;

use pg::backend::lock::{self, LockMode};
use pg::backend::spi::Sql;
use pg::backend::{memory, transaction};
use pg::catalog::{Table, ViewRule};
use pg::nodes::Alteration;
use pg::{Call, export};

use super::maker::Store;
use super::objects::Rollup;
use super::{detached, rebuild};
use crate::error::{
    ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_SUCCESSFUL_COMPLETION, Result, SqlError,
};

export!(hyperbit_before_command, hyperbit_after_command, hyperbit_after_change);

/// A roll-up as it was, with the rules of its two views.
type Earlier = (Rollup, [Option<ViewRule>; 2]);

thread_local! {
    static BEFORE: RefCell<Vec<Earlier>> = const { RefCell::new(Vec::new()) };
}

fn rules(rollup: &Rollup) -> [Option<ViewRule>; 2] {
    [&rollup.view, &rollup.source].map(|view| ViewRule::of(view.oid))
}

/// A restore makes a roll-up's triggers last, and `--clean` drops them first. Without them it is left alone.
fn hyperbit_before_command(_: &Call) -> Result<()> {
    let working = Rollup::all().into_iter().filter(|it| it.view.is_needed_by_a_trigger());
    BEFORE.set(working.map(|rollup| (rollup.clone(), rules(&rollup))).collect());
    Ok(())
}

fn hyperbit_after_command(_: &Call) -> Result<()> {
    for (rollup, old_rules) in BEFORE.take() {
        let objects = [&rollup.view, &rollup.source, &rollup.parts];
        // What we haven't locked, somebody else has changed.
        if !objects.iter().any(|it| lock::is_held(it.oid, LockMode::AccessExclusive)) {
            continue;
        }
        let now = objects.map(|it| Table::get(it.oid));
        if now.iter().any(Option::is_none) {
            // Dropping one may take another with it, so each is looked up again.
            objects
                .iter()
                .filter_map(|it| Table::get(it.oid))
                .for_each(|it| it.drop_with_dependents());
            detached::forget(rollup.view.oid);
        } else if rules(&rollup) != old_rules {
            let message = format!("cannot replace a view of roll-up {}", rollup.view);
            return Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message)
                .hint("Drop it, and create another."));
        } else if let Some(changed) = now.iter().flatten().find(|it| it.owner != rollup.view.owner)
        {
            now.iter().flatten().for_each(|it| it.change_owner(changed.owner));
        } else if lock::is_held(rollup.parts.oid, LockMode::AccessExclusive)
            && !has_its_columns(&rollup)
        {
            let message = format!("cannot change the columns of {}", rollup.parts);
            return Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message)
                .hint(format!("Roll-up {} needs them.", rollup.view)));
        }
    }
    Ok(())
}

fn has_its_columns(rollup: &Rollup) -> bool {
    let check =
        || memory::scratch(|memory| Store::new(rollup, &rollup.definition(memory)?).map(drop));
    transaction::as_role(rollup.view.owner, check).is_ok()
}

fn keep_as_durable(rollup: &Rollup, table: &Table) {
    if rollup.parts.is_unlogged() && !table.is_unlogged() {
        transaction::as_role(rollup.view.owner, || {
            Sql::default().push("ALTER TABLE ").table(&rollup.parts).push(" SET LOGGED").execute();
        });
    }
}

/// A roll-up must not go on showing a table to its former owner.
fn hand_over(rollup: &Rollup, table: &Table) {
    let may_read = || table.is_owned_by_user() || table.may_be_selected_by_user();
    if !transaction::as_role(rollup.view.owner, may_read) {
        [&rollup.view, &rollup.source, &rollup.parts]
            .iter()
            .for_each(|it| it.change_owner(table.owner));
    }
}

/// Is given each relation that the command has created or altered, and how.
fn hyperbit_after_change(call: &Call) -> Result<()> {
    let Some(table) = Table::get(call.get(0)) else { return Ok(()) };
    for parent in table.parents().iter().filter(|parent| !Rollup::fed_by(parent).is_empty()) {
        check_member(&table, parent)?;
    }
    match call.get(1) {
        Alteration::Attached(partition) => Rollup::fed_by(&table)
            .iter()
            .try_for_each(|rollup| attach(rollup, &partition, &table))?,
        Alteration::Detached(partition) => {
            let tree = partition.inheritance_tree(Some(LockMode::AccessShare));
            Rollup::fed_by(&table)
                .iter()
                .for_each(|rollup| detached::record(rollup.view.oid, &tree));
        }
        Alteration::OwnerChanged => {
            Rollup::of_table(&table).iter().for_each(|it| hand_over(it, &table))
        }
        Alteration::Other => {}
    }
    Rollup::of_table(&table).iter().for_each(|rollup| keep_as_durable(rollup, &table));
    Ok(())
}

/// Refuses a table under one that is rolled up, if our triggers would not see all its rows.
pub fn check_member(member: &Table, parent: &Table) -> Result<()> {
    let (kind, hint) = match member.is_foreign() {
        true => ("the foreign partition", "Roll that one up on the server that has its rows."),
        false if !member.is_partition => ("the inheriting table", "Use declarative partitioning."),
        false => return Ok(()),
    };
    let message = format!("{parent} cannot have both a roll-up and {kind} {member}");
    Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message).hint(hint))
}

fn attach(rollup: &Rollup, partition: &Table, parent: &Table) -> Result<()> {
    let mut members = Vec::new();
    for member in partition.inheritance_tree(Some(LockMode::AccessShare)) {
        check_member(&member, parent)?;
        let since = detached::take(rollup.view.oid, member.oid);
        members.push((member, since));
    }
    if members.iter().any(|(_, since)| since.is_some()) {
        let message = format!(
            "roll-up {} still has the rows that {partition} had when it was detached",
            rollup.view
        );
        SqlError::new(ERRCODE_SUCCESSFUL_COMPLETION, message)
            .hint("Only later rows are added. If their groups have been rebuilt since, rebuild them again.")
            .notify();
    }
    rebuild::add_partitions(rollup, members)
}
