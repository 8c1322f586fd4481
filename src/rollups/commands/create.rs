//! `hyperbit_create_rollup`.

use std::ffi::{CStr, CString};
use std::rc::Rc;

use pg::backend::lock::{self, LockMode};
use pg::backend::{text, transaction};
use pg::catalog::names::{is_temporary_schema, new_relation_name, unused_relation_name};
use pg::catalog::{Table, find_relation, is_user_defined};
use pg::nodes::Select;
use pg::{Call, Oid, export};

use super::assembly::{Blueprint, fill};
use crate::error::{
    ERRCODE_DUPLICATE_TABLE, ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_INSUFFICIENT_PRIVILEGE,
    ERRCODE_SUCCESSFUL_COMPLETION, ERRCODE_WARNING, Result, SqlError,
};
use crate::neighbours;
use crate::rollups::definition::{Definition, settings};
use crate::rollups::record::catalog::Catalog;
use crate::rollups::record::marks::{self, Mark};
use crate::rollups::record::{Format, Reason, Rollup, members, trust};

export!(hyperbit_create_rollup = |call| lock::as_deadlock_victim(|| create(call)));

/// A roll-up is no faster than its table unless it has at least this many rows for each group.
const FEWEST_ROWS_A_GROUP: u64 = 5;

fn create(call: &Call) -> Result<Oid> {
    transaction::check_writable(c"hyperbit_create_rollup()");
    let (schema, name) = new_relation_name(&call.required::<CString>(0, "name")?);
    let query: CString = call.required(1, "query")?;
    // The function of 0.3.0 has only two arguments.
    let flag = |index, label, default| match call.has_argument(index) {
        true => call.required(index, label),
        false => Ok(default),
    };
    let (keeps_history, with_data) = (flag(2, "keep_history", true)?, flag(3, "with_data", true)?);
    let if_not_exists = flag(4, "if_not_exists", false)?;
    if let Some(view) = check_name(schema, &name, if_not_exists)? {
        return Ok(view);
    }

    let select = Select::parse(&query, call.memory())?;
    let table = Definition::of(select)?.table;
    // The rights are checked before we queue for a lock, and everything again once nothing can change.
    check_table(&table)?;
    let format = if Catalog::find().is_some() { Format::Two } else { Format::One };
    let blueprint = Blueprint::new(select, format, None)?;
    lock::relation(table.oid, LockMode::ShareRowExclusive);
    if let Some(view) = check_name(schema, &name, if_not_exists)? {
        return Ok(view);
    }
    let tree = table.inheritance_tree(Some(LockMode::ShareRowExclusive));
    check_table(&tree[0])?;
    tree[1..].iter().try_for_each(|member| check_member(member, &tree[0]))?;

    let rollup = Rc::new(create_relations(&blueprint, schema, &name, keeps_history)?);
    trust::note_latest_snapshot();
    let (rows, groups) = if with_data { fill(&rollup)? } else { (0, 0) };
    blueprint.complete(&rollup, groups > 0)?;
    members::reset(&rollup, &tree);
    if !with_data {
        marks::add(rollup.view, Mark::everywhere(Reason::Unfilled));
    }
    advise(&rollup, &tree[0], &rollup.parts()?, rows, groups);
    Ok(rollup.view)
}

/// Creates the source, the parts and the view, and returns their record.
fn create_relations(
    blueprint: &Blueprint<'_>,
    schema: Oid,
    name: &CStr,
    keeps_history: bool,
) -> Result<Rollup> {
    let [source, parts] =
        [c"source", c"parts"].map(|label| unused_relation_name(schema, name, label));
    let mut rollup = blueprint.create_helpers(
        [(schema, &source), (schema, &parts)],
        settings::current(),
        keeps_history,
    )?;
    // A view that keeps no history is the user's query, with its reader's rights.
    let options = Vec::from_iter((!keeps_history).then(|| c"security_invoker=true".into()));
    rollup.view = blueprint
        .define_view(&rollup, (schema, name), &blueprint.definition.names(), &options)?
        .oid;
    if rollup.format == Format::One {
        rollup.id = rollup.view.to_u32().into();
    }
    Ok(rollup)
}

/// Tells the user what may not be as they expect.
fn advise(rollup: &Rollup, table: &Table, parts: &Table, rows: u64, groups: u64) {
    let notify = |message: String, hint| {
        SqlError::new(ERRCODE_SUCCESSFUL_COMPLETION, message).hint(hint).notify()
    };
    if groups * FEWEST_ROWS_A_GROUP > rows {
        let message = format!(
            "{rollup} will be no faster than its table, with over a fifth as many groups as rows ({groups} for {rows})"
        );
        notify(message, "Group by fewer keys, or by longer periods.");
    }
    if table.has_row_security && rollup.keeps_history {
        let message =
            format!("{rollup} shows every row of {table}, whatever its row security says");
        notify(message, "Grant the roll-up only to roles that may see them all.");
    }
    if let Some(publication) = parts.publications().first() {
        let name = text::display(publication.name.as_bytes());
        SqlError::new(
            ERRCODE_WARNING,
            format!("publication \"{name}\" includes the new table {parts}"),
        )
        .detail("Its subscribers stop at the first change to that table, until they have one too.")
        .hint("Create the roll-up on each subscriber.")
        .warn();
    }
}

fn refusal(message: String, hint: &str) -> Result<()> {
    Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message).hint(hint))
}

/// Refuses a name that a new roll-up can't have. With `if_not_exists`, returns any roll-up that has it already.
fn check_name(schema: Oid, name: &CStr, if_not_exists: bool) -> Result<Option<Oid>> {
    if is_temporary_schema(schema) {
        refusal(
            "a roll-up cannot be temporary".into(),
            "Put it in a schema that every writer has.",
        )?;
    }
    let Some(relation) = find_relation(schema, name) else { return Ok(None) };
    if let Some(rollup) = Rollup::of_view(relation).filter(|_| if_not_exists) {
        SqlError::new(ERRCODE_DUPLICATE_TABLE, format!("{rollup} already exists, skipping"))
            .notify();
        return Ok(Some(relation));
    }
    let message = format!("relation \"{}\" already exists", text::display(name.to_bytes()));
    Err(SqlError::new(ERRCODE_DUPLICATE_TABLE, message).hint("Choose another name."))
}

fn check_owner(table: &Table) -> Result<()> {
    if !table.is_owned_by_user() {
        return Err(SqlError::new(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("must be owner of table {table}"),
        )
        .hint("A roll-up puts triggers on its table."));
    }
    Ok(())
}

fn check_table(table: &Table) -> Result<()> {
    let refuse =
        |kind: &str, hint| refusal(format!("cannot roll up {table}, which is {kind}"), hint);
    if table.is_foreign() {
        return refuse("a foreign table", "Make the roll-up on the server that has the rows.");
    } else if Rollup::of_view(table.oid).is_some() {
        return refuse(
            "a roll-up",
            "Name the table that it reads, and then INSERT its history into the new one.",
        );
    } else if table.is_view() {
        return refuse("a view", "Name the table that it reads.");
    } else if !table.is_table() || !is_user_defined(table.oid) {
        return refuse("not a user's table", "Name a plain or a partitioned table.");
    } else if table.is_temporary() {
        return refuse("temporary", "Use a view.");
    } else if Rollup::find(|it| it.parts == table.oid).is_some() {
        return refuse("a roll-up's table of parts", "Name the table that the roll-up reads.");
    }
    check_owner(table)?;
    if neighbours::is_in_citus(table) {
        refuse(
            "distributed by Citus",
            "Fill a table of sketches with INSERT … SELECT, which Citus spreads.",
        )
    } else if neighbours::is_in_timescale(table) {
        refuse(
            "a hypertable or one of its chunks",
            "Use a continuous aggregate, which can hold sketches.",
        )
    } else if !table.shows_statistics_of([]) {
        refuse(
            "hiding rows from you by row security",
            "A roll-up counts every row. Use NO FORCE ROW LEVEL SECURITY.",
        )
    } else {
        Ok(())
    }
}

/// Refuses a table under one that is rolled up, if our triggers would not see all its rows.
pub fn check_member(member: &Table, parent: &Table) -> Result<()> {
    let (kind, hint) = match member.is_foreign() {
        true => ("the foreign partition", "Roll that one up on the server that has its rows."),
        false if !member.is_partition => ("the inheriting table", "Use declarative partitioning."),
        false => return Ok(()),
    };
    refusal(format!("{parent} cannot have both a roll-up and {kind} {member}"), hint)
}
