//! Making a roll-up's objects for a query. Creating a roll-up and giving it a new query both take these steps.

use std::ffi::{CStr, CString};
use std::mem::take;
use std::rc::Rc;

use pg::Oid;
use pg::backend::spi::Sql;
use pg::catalog::{Table, find_relation};
use pg::heap::Snapshot;
use pg::nodes::Select;

use super::objects::{self, execute};
use super::selection::Selection;
use super::statements::{self, Statements};
use crate::error::Result;
use crate::rollups::definition::settings::Setting;
use crate::rollups::definition::{Definition, too_many_aggregates};
use crate::rollups::record::{Format, Rollup};
use crate::rollups::writing::context::with_definition;
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::layout::{Layout, always_fits, state_types};

/// A relation's schema and name.
pub type Name<'a> = (Oid, &'a CStr);

/// A query that a roll-up can have.
pub struct Blueprint<'m> {
    select: Select<'m>,
    pub definition: Definition<'m>,
    format: Format,
    counts_values: bool,
}

impl<'m> Blueprint<'m> {
    /// Checks a query. `counts_values` is chosen here unless it is given.
    pub fn new(select: Select<'m>, format: Format, counts_values: Option<bool>) -> Result<Self> {
        let (plain, counting) =
            (Definition::of(select)?, Definition::of(select)?.counting_values());
        plain.check_stability()?;
        plain.check_arguments()?;
        if !fits_page(&plain) {
            return Err(too_many_aggregates());
        }
        let counts_values = counts_values.unwrap_or_else(|| {
            format == Format::Two && plain.may_skip_values() && fits_page(&counting)
        });
        Ok(Self {
            select,
            definition: if counts_values { counting } else { plain },
            format,
            counts_values,
        })
    }

    pub fn statements(&self) -> Result<Statements<'_, 'm>> {
        Statements::new(&self.definition, self.format)
    }

    /// Creates the source and the parts, and returns a record that has no view yet.
    pub fn create_helpers(
        &self,
        [source, parts]: [Name<'_>; 2],
        settings: Vec<Setting>,
        keeps_history: bool,
    ) -> Result<Rollup> {
        let statements = self.statements()?;
        execute(|| {
            take(
                Sql::default()
                    .push("CREATE VIEW ")
                    .qualified(source.0, source.1)
                    .push(" AS ")
                    .select(self.select),
            )
        });
        execute(|| statements.create_parts(parts.0, parts.1));
        if self.format == Format::Two {
            execute(|| statements.add_columns(&created(parts)));
        }
        let (source, parts) = (created(source), created(parts));
        [&source, &parts].into_iter().for_each(|helper| execute(|| statements::revoke_all(helper)));
        Ok(Rollup {
            format: self.format,
            id: Rollup::new_id(),
            view: Oid::INVALID,
            source: source.oid,
            parts: parts.oid,
            table: self.definition.table.oid,
            columns: parts.columns().map(|it| it.attnum).collect(),
            time_column: statements.time_column().map(|it| it.attnum),
            settings,
            keeps_history,
            counts_values: self.counts_values,
        })
    }

    /// Creates the view, or replaces its query if it exists, and returns it. `options` are entries of `reloptions`.
    pub fn define_view(
        &self,
        rollup: &Rollup,
        name: Name<'_>,
        columns: &[CString],
        options: &[CString],
    ) -> Result<Table> {
        let (statements, layout) = (self.statements()?, Layout::new(rollup, &self.definition)?);
        execute(|| {
            let query = match rollup.keeps_history {
                true => statements.view_query(rollup, &layout),
                false => statements.plain_view_query(rollup, self.select),
            };
            take(statements::define_view(name, columns, options).sql(&query))
        });
        Ok(created(name))
    }

    /// Creates the indexes and the triggers, and records the roll-up.
    pub fn complete(&self, rollup: &Rollup, has_parts: bool) -> Result<()> {
        let (statements, layout) = (self.statements()?, Layout::new(rollup, &self.definition)?);
        let (view, parts) = (rollup.view()?, rollup.parts()?);
        execute(|| statements.create_indexes(&parts, &layout));
        if has_parts {
            execute(|| statements.analyze(&parts, &layout));
        }
        execute(|| statements.create_triggers(rollup));
        if self.format == Format::Two {
            execute(|| statements::create_parts_trigger(&parts));
            execute(|| statements::create_view_triggers(&view));
        }
        objects::record(rollup);
        Ok(())
    }
}

fn fits_page(definition: &Definition<'_>) -> bool {
    always_fits(definition.keys.iter().map(|it| it.of_type()).chain(state_types(definition)))
}

fn created((schema, name): Name<'_>) -> Table {
    find_relation(schema, name).and_then(Table::get).expect("it has just been created")
}

/// Writes a part for each group of the table, and returns the numbers of rows and of groups. The table must be locked
/// against writers, whose rows a snapshot could miss.
pub fn fill(rollup: &Rc<Rollup>) -> Result<(u64, u64)> {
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
