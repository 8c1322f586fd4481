//! Commands that create or alter a relation.

use std::mem::take;
use std::rc::Rc;

use pg::Oid;
use pg::backend::lock::LockMode;
use pg::backend::spi::Sql;
use pg::backend::{memory, transaction};
use pg::catalog::{Index, Table};
use pg::nodes::Alteration;

use super::helpers::{check_parts, refuse_replacement, review_triggers};
use super::restores;
use crate::error::{ERRCODE_SUCCESSFUL_COMPLETION, Result, SqlError};
use crate::rollups::commands::objects::execute;
use crate::rollups::commands::{attach, check_member, rights};
use crate::rollups::record::{Reason, Rollup, marks, members};

/// What a command has done to a relation.
pub struct Command<'a> {
    /// The command's tag, such as `CREATE TABLE`.
    pub tag: &'a [u8],
    /// The column that it names, or 0.
    pub attnum: i16,
    pub alteration: Alteration,
}

pub fn relation_changed(
    rollups: &[Rc<Rollup>],
    relation: Oid,
    command: &Command<'_>,
) -> Result<()> {
    if let Some(index) = Index::get(relation) {
        let rollup = rollups.iter().find(|it| it.parts == index.table);
        return rollup
            .map_or(Ok(()), |it| check_parts(it).map(|()| restores::finish_if_complete(it)));
    }
    let Some(table) = Table::get(relation) else { return Ok(()) };
    if command.tag == b"CREATE VIEW" {
        return refuse_replacement(rollups, relation);
    }
    // An inheriting table can have several parents, but no parent of a partition inherits.
    let parents = table.parents();
    let ancestors: Vec<_> =
        parents.iter().cloned().flat_map(Table::lineage).map(|it| it.oid).collect();
    let attached = if let Alteration::Attached(partition) = &command.alteration {
        Some(partition.oid)
    } else {
        None
    };
    for rollup in rollups {
        if rollup.relations().contains(&relation) {
            own_relation_changed(rollup, &table, command)?;
        } else if ancestors.contains(&rollup.parts) || attached == Some(rollup.parts) {
            check_parts(rollup)?;
        } else if ancestors.contains(&rollup.table) {
            check_member(&table, &parents[0])?;
            member_changed(rollup, &table, command)?;
        } else if rollup.table == relation {
            member_changed(rollup, &table, command)?;
            root_changed(rollup, &table, command)?;
        }
    }
    Ok(())
}

fn own_relation_changed(rollup: &Rollup, relation: &Table, command: &Command<'_>) -> Result<()> {
    if let Alteration::OwnerChanged = command.alteration {
        rights::change_owner(rollup, relation.owner);
        rights::warn_if_stopped(rollup)?;
    }
    if relation.oid == rollup.parts {
        check_parts(rollup)?;
        review_triggers(rollup, &[]);
    }
    Ok(())
}

/// Follows a command on the roll-up's table, or on any partition under it.
fn member_changed(rollup: &Rc<Rollup>, member: &Table, command: &Command<'_>) -> Result<()> {
    match &command.alteration {
        Alteration::Attached(partition) => {
            let subtree = partition.inheritance_tree(Some(LockMode::AccessShare));
            subtree.iter().try_for_each(|it| check_member(it, member))?;
            attach::attach(rollup, &subtree)?;
        }
        Alteration::Detached(partition) => {
            let subtree = partition.inheritance_tree(Some(LockMode::AccessShare));
            members::note_detached(rollup, &subtree);
            members::mark(
                rollup,
                &Vec::from_iter(subtree.iter().map(|it| it.oid)),
                Reason::Detached,
            );
        }
        _ if command.tag == b"CREATE TABLE" => {
            members::add(rollup, std::slice::from_ref(member));
            // A dump creates all its partitions before any trigger.
            marks::remove(rollup.view, Reason::Restoring);
        }
        _ => review_triggers(rollup, &member.inheritance_tree(None)),
    }
    Ok(())
}

fn root_changed(rollup: &Rollup, table: &Table, command: &Command<'_>) -> Result<()> {
    match command.alteration {
        Alteration::OwnerChanged => rights::hand_over(rollup)?,
        Alteration::ColumnRenamed
            if memory::scratch(|it| rollup.query(it).map(|it| it.attnums()))?
                .contains(&command.attnum) =>
        {
            let column = table.column(command.attnum).ok_or_else(|| rollup.damaged())?;
            SqlError::new(
                ERRCODE_SUCCESSFUL_COMPLETION,
                format!("{rollup} goes on reading the column that is now {column}"),
            )
            .detail("It will not read another column that is given the old name.")
            .notify();
        }
        _ => {}
    }
    // A crash must not empty the parts and leave the table.
    let parts = rollup.parts()?;
    if parts.is_unlogged() && !table.is_unlogged() {
        transaction::as_role(parts.owner, || {
            execute(|| take(Sql::default().push("ALTER TABLE ").table(&parts).push(" SET LOGGED")))
        });
    }
    Ok(())
}
