//! `hyperbit_create_rollup`.

use std::ffi::{CStr, CString};
use std::mem::take;
use std::rc::Rc;

use pg::backend::lock::{self, LockMode};
use pg::backend::spi::Sql;
use pg::backend::{text, transaction};
use pg::catalog::names::{is_temporary_schema, new_relation_name, unused_relation_name};
use pg::catalog::{Table, find_relation, is_user_defined};
use pg::heap::Snapshot;
use pg::nodes::Select;
use pg::{Call, Oid, export};

use super::objects::{self, execute};
use super::selection::Selection;
use super::statements::{self, Statements};
use crate::error::{
    ERRCODE_DUPLICATE_TABLE, ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_INSUFFICIENT_PRIVILEGE,
    ERRCODE_SUCCESSFUL_COMPLETION, ERRCODE_WARNING, Result, SqlError,
};
use crate::neighbours;
use crate::rollups::definition::{Definition, settings, too_many_aggregates};
use crate::rollups::record::catalog::Catalog;
use crate::rollups::record::{Format, Rollup, members, trust};
use crate::rollups::writing::context::with_definition;
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::layout::{Layout, always_fits, state_types};

export!(hyperbit_create_rollup = |call| lock::as_deadlock_victim(|| create(call)));

/// A roll-up is no faster than its table unless it has at least this many rows for each group.
const FEWEST_ROWS_A_GROUP: u64 = 5;

fn create(call: &Call) -> Result<Oid> {
    transaction::check_writable(c"hyperbit_create_rollup()");
    let (schema, name) = new_relation_name(&call.required::<CString>(0, "name")?);
    check_name(schema, &name)?;
    let select = Select::parse(&call.required::<CString>(1, "query")?, call.memory())?;
    // The function of 0.3.0 has no such argument.
    let keeps_history = !call.has_argument(2) || call.required(2, "keep_history")?;
    let definition = Definition::of(select)?;
    // The rights are checked before we queue for a lock, and the table again once nothing can change.
    check_table(&definition.table)?;
    definition.check_stability()?;
    definition.check_arguments()?;
    if !fits_page(&definition) {
        return Err(too_many_aggregates());
    }
    lock::relation(definition.table.oid, LockMode::ShareRowExclusive);
    let tree = definition.table.inheritance_tree(Some(LockMode::ShareRowExclusive));
    check_table(&tree[0])?;
    tree[1..].iter().try_for_each(|member| check_member(member, &tree[0]))?;

    let format = if Catalog::find().is_some() { Format::Two } else { Format::One };
    let counting = Definition::of(select)?.counting_values();
    let counts_values =
        format == Format::Two && definition.may_skip_values() && fits_page(&counting);
    let definition = if counts_values { counting } else { definition };
    let statements = Statements::new(&definition, format)?;
    let rollup = Rc::new(create_relations(
        (schema, &name),
        select,
        &statements,
        keeps_history,
        counts_values,
    )?);
    trust::note_latest_snapshot();
    let (rows, groups) = fill(&rollup)?;
    let (parts, layout) = (rollup.parts()?, Layout::new(&rollup, &definition)?);
    execute(|| statements.create_indexes(&parts, &layout));
    if groups > 0 {
        execute(|| statements.analyze(&parts, &layout));
    }
    execute(|| statements.create_triggers(&rollup));
    if format == Format::Two {
        execute(|| statements::create_parts_trigger(&parts));
    }
    objects::record(&rollup);
    members::reset(&rollup, &tree);
    advise(&rollup, &tree[0], &parts, rows, groups);
    Ok(rollup.view)
}

fn fits_page(definition: &Definition<'_>) -> bool {
    always_fits(definition.keys.iter().map(|it| it.of_type()).chain(state_types(definition)))
}

/// Creates the source, the parts and the view, and returns their record.
fn create_relations(
    (schema, name): (Oid, &CStr),
    select: Select<'_>,
    statements: &Statements<'_, '_>,
    keeps_history: bool,
    counts_values: bool,
) -> Result<Rollup> {
    let Statements { definition, format, .. } = *statements;
    let created = |name: &CStr| {
        find_relation(schema, name).and_then(Table::get).expect("it has just been created")
    };
    let create_view = |name: &CStr| {
        take(Sql::default().push("CREATE VIEW ").qualified(schema, name).push(" AS "))
    };
    let [source, parts] =
        [c"source", c"parts"].map(|label| unused_relation_name(schema, name, label));
    execute(|| take(create_view(&source).select(select)));
    execute(|| statements.create_parts(schema, &parts));
    if format == Format::Two {
        execute(|| statements.add_columns(&created(&parts)));
    }
    let (source, parts) = (created(&source), created(&parts));
    [&source, &parts].into_iter().for_each(|helper| execute(|| statements::revoke_all(helper)));

    let mut rollup = Rollup {
        format,
        id: Rollup::new_id(),
        view: Oid::INVALID,
        source: source.oid,
        parts: parts.oid,
        table: definition.table.oid,
        columns: parts.columns().map(|it| it.attnum).collect(),
        time_column: statements.time_column().map(|it| it.attnum),
        settings: settings::current(),
        keeps_history,
        counts_values,
    };
    let (layout, names) = (
        Layout::new(&rollup, definition)?,
        Vec::from_iter(definition.outputs.iter().map(|it| it.0.clone())),
    );
    execute(|| match keeps_history {
        true => take(create_view(name).sql(&statements.view_query(&rollup, &layout, &names))),
        false => statements.create_plain_view((schema, name), &rollup, select),
    });
    rollup.view = created(name).oid;
    if format == Format::One {
        rollup.id = rollup.view.to_u32().into();
    }
    Ok(rollup)
}

/// Writes a part for each group of the table, and returns the numbers of rows and of groups. The table must be locked
/// against writers, whose rows a snapshot could miss.
fn fill(rollup: &Rc<Rollup>) -> Result<(u64, u64)> {
    with_definition(rollup, |definition| {
        let (table, everything) = (PartsTable::new(rollup, definition)?, Selection::everything());
        let (mut builder, mut groups) = (everything.builder(&table, definition)?, 0);
        Snapshot::latest(|snapshot| {
            let rows = everything.read_rows(&mut builder, definition, &definition.table, snapshot);
            table.open(snapshot, |folder| {
                builder.finish(|group, _| {
                    folder.insert_group(&group.built);
                    groups += 1;
                })
            })?;
            Ok((rows, groups))
        })
    })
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
