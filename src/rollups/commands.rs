//! `hyperbit_create_rollup` and `hyperbit_drop_rollup`.

use std::ffi::{CStr, CString};

use pg::backend::lock::{self, LockMode};
use pg::backend::settings::{self, SAFE_SEARCH_PATH};
use pg::backend::spi::Sql;
use pg::backend::{text, transaction};
use pg::catalog::names::{is_temporary_schema, new_relation_name, unused_relation_name};
use pg::catalog::{Table, find_relation, is_user_defined};
use pg::nodes::Select;
use pg::{Call, Oid, export};

use super::definition::Definition;
use super::objects::{Rollup, triggers_on};
use super::statements::{self, Writer};
use super::{ddl, detached, rebuild, stability};
use crate::error::{
    ERRCODE_DUPLICATE_TABLE, ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_INSUFFICIENT_PRIVILEGE, Result,
    SqlError,
};
use crate::neighbours;
use crate::statistics::store::catalog::Catalog;

export!(
    hyperbit_create_rollup = |call| lock::as_deadlock_victim(|| create(call)),
    hyperbit_drop_rollup = |call| lock::as_deadlock_victim(|| drop(call)),
);

fn create(call: &Call) -> Result<Oid> {
    transaction::check_writable(c"hyperbit_create_rollup()");
    let (schema, name) = new_relation_name(&call.required::<CString>(0, "name")?);
    check_name(schema, &name)?;
    let select = Select::parse(&call.required::<CString>(1, "query")?, call.memory())?;
    let definition = Definition::of(select)?;
    // The rights are checked before we queue for a lock, and the rest once nothing can change.
    check_table(&definition.table)?;
    definition.check_stability()?;
    definition.check_arguments()?;
    lock::relation(definition.table.oid, LockMode::ShareRowExclusive);
    let tree = definition.table.inheritance_tree(Some(LockMode::ShareRowExclusive));
    check_tree(&tree)?;

    let (extension, saved) = (Catalog::require()?.extension.schema, stability::current_settings());
    let made = |name: &CStr| {
        find_relation(schema, name).and_then(Table::get).expect("it has just been made")
    };
    let rollup = settings::with(&[SAFE_SEARCH_PATH], || {
        let [source, parts] =
            [c"source", c"parts"].map(|label| unused_relation_name(schema, &name, label));
        Sql::default()
            .push("CREATE VIEW ")
            .qualified(schema, &source)
            .push(" AS ")
            .select(select)
            .execute();
        let writer = Writer { definition: &definition, schema, extension };
        writer.parts(&parts).execute();
        let (source, parts) = (made(&source), made(&parts));
        writer.view(&name, &source, &parts, &saved).execute();
        let rollup = Rollup { view: made(&name), source, parts };
        statements::triggers(&rollup, &definition, unused_number(&rollup.view, &tree)).execute();
        rollup
    });
    rebuild::fill(&rollup)?;
    Ok(rollup.view.oid)
}

fn refusal(message: String, hint: &str) -> Result<()> {
    Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message).hint(hint))
}

fn check_name(schema: Oid, name: &CStr) -> Result<()> {
    if find_relation(schema, name).is_some() {
        let message = format!("relation \"{}\" already exists", text::display(name.to_bytes()));
        return Err(SqlError::new(ERRCODE_DUPLICATE_TABLE, message).hint("Choose another name."));
    }
    if is_temporary_schema(schema) {
        return refusal(
            "a roll-up cannot be temporary".into(),
            "Put it in a schema that every writer has.",
        );
    }
    Ok(())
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
    } else if table.is_view() {
        return refuse("a view", "Name the table that it reads.");
    } else if !table.is_table() || !is_user_defined(table.oid) {
        return refuse("not a user's table", "Name a plain or a partitioned table.");
    } else if table.is_temporary() {
        return refuse("temporary", "Use a view.");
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

fn check_tree(tree: &[Table]) -> Result<()> {
    check_table(&Table::get(tree[0].oid).expect("it is locked"))?;
    tree[1..].iter().try_for_each(|member| ddl::check_member(member, &tree[0]))
}

/// A number for the triggers' names. Those that a dump has brought have the numbers of another database.
fn unused_number(view: &Table, tree: &[Table]) -> usize {
    let names: Vec<_> = tree.iter().flat_map(triggers_on).map(|it| it.name).collect();
    let is_used = |number: &usize| {
        names.iter().any(|it| it.as_bytes().starts_with(format!("hyperbit_{number}_").as_bytes()))
    };
    (view.oid.to_u32() as usize..)
        .find(|number| !is_used(number))
        .expect("there are more numbers than triggers")
}

fn drop(call: &Call) -> Result<()> {
    transaction::check_writable(c"hyperbit_drop_rollup()");
    let view = call.required(0, "roll-up")?;
    // Writers lock the table before the rest.
    let table = Rollup::of_user(view)?.table();
    table.iter().for_each(|table| lock::relation(table.oid, LockMode::AccessExclusive));
    lock::relation(view, LockMode::AccessExclusive);
    let (rollup, mut sql) = (Rollup::of_user(view)?, Sql::default());
    if let Some(table) = table.and_then(|it| Table::get(it.oid)) {
        for trigger in rollup.triggers(&table) {
            sql.push("DROP TRIGGER ")
                .identifier(&trigger.name)
                .push(" ON ")
                .table(&table)
                .push("; ");
        }
    }
    sql.push("DROP VIEW ").table(&rollup.view).push(", ").table(&rollup.source);
    sql.push("; DROP TABLE ").table(&rollup.parts).execute();
    detached::forget(view);
    Ok(())
}
