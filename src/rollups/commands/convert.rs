//! Converting a roll-up from format 1 to format 2, in place. Its view, its parts and their grants stay.

use std::mem::take;
use std::rc::Rc;

use pg::backend::error::try_in_subtransaction;
use pg::backend::lock::{self, LockMode};
use pg::backend::spi::Sql;
use pg::backend::transaction;
use pg::builtin::SPGIST_AM_OID;
use pg::catalog::{Index, ObjectAddress, role_name};
use pg::{Call, Oid, export};

use super::objects::{self, execute, lock_tree};
use super::rights;
use super::statements::{self, Statements};
use crate::error::Result;
use crate::rollups::record::catalog::internal_table;
use crate::rollups::record::{Format, Reason, Rollup, members, triggers};
use crate::rollups::writing::context::with_definition;
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::layout::{Layout, fixed_keys};

export!(hyperbit_upgrade_rollups);

/// Records and converts every roll-up, for the script that updates the extension from 0.3.0. One that can't be
/// converted goes on working in format 1.
fn hyperbit_upgrade_rollups(_: &Call) -> Result<()> {
    let detached = internal_table(c"detached_partitions");
    for rollup in Rollup::unrecorded() {
        lock_tree(&rollup, LockMode::AccessExclusive)?;
        transaction::outside_extension(|| objects::adopt(&rollup, Reason::Upgraded))?;
        let partitions =
            detached.map(|it| it.rows(Some(rollup.view), |row| row.get::<Oid>("relid")));
        members::add_former(&rollup, partitions.into_iter().flatten());
        let outcome = transaction::outside_extension(|| {
            try_in_subtransaction(|| give_to_table_owner(&rollup).and_then(|()| convert(&rollup)))
        });
        outcome.unwrap_or_else(|error| {
            error.during(format!("{rollup} stays in the format of 0.3.0")).warn()
        });
    }
    Ok(())
}

/// Format 1 let any reader of the table own a roll-up. Such a role is left with the right to read the view.
fn give_to_table_owner(rollup: &Rollup) -> Result<()> {
    let (view, was_entitled) = (rollup.view()?, rollup.is_entitled());
    rights::hand_over(rollup)?;
    if was_entitled && rollup.view()?.owner != view.owner {
        execute(|| {
            take(
                Sql::default()
                    .push("GRANT SELECT ON ")
                    .table(&view)
                    .push(" TO ")
                    .identifier(&role_name(view.owner)),
            )
        });
    }
    Ok(())
}

/// Converts a recorded roll-up. Its table can be neither read nor written until the transaction ends.
pub fn convert(old: &Rc<Rollup>) -> Result<()> {
    let tree = lock_tree(old, LockMode::AccessExclusive)?;
    old.relations().into_iter().for_each(|oid| lock::relation(oid, LockMode::AccessExclusive));
    if Rollup::of_view(old.view).is_none_or(|it| it.format != Format::One) {
        return Ok(());
    }
    let mut new = Rollup { format: Format::Two, id: Rollup::new_id(), ..Rollup::clone(old) };
    new.check_entitled()?;
    members::settle(old, &tree);
    with_definition(old, |definition| {
        let (statements, layout) =
            (Statements::new(definition, Format::Two)?, Layout::new(old, definition)?);
        let (view, parts) = (old.view()?, old.parts()?);
        let fixed: Vec<_> =
            fixed_keys(definition).into_iter().map(|it| layout.keys[it].attnum).collect();
        let hash = [layout.hash().attnum];
        let is_ours = |it: &Index| {
            it.method == SPGIST_AM_OID
                || !it.is_partial
                    && [&hash[..], &fixed, &[&fixed[..], &hash].concat()].contains(&&it.columns[..])
        };
        let indexes = parts.indexes().into_iter().filter(|it| is_ours(it) && !it.is_constraining);
        let triggers = triggers::on_table(old).into_iter().map(|it| it.address());
        ObjectAddress::drop_all(
            &Vec::from_iter(indexes.map(|it| ObjectAddress::of_relation(it.oid)).chain(triggers)),
            false,
        );

        let last_old = parts.columns().map(|it| it.attnum).max();
        execute(|| statements.add_columns(&parts));
        let parts = old.parts()?;
        new.columns.truncate(layout.width());
        new.columns.extend(parts.columns().map(|it| it.attnum).filter(|&it| Some(it) > last_old));
        new.time_column = statements.time_column().map(|it| it.attnum);
        let layout = Layout::new(&new, definition)?;
        execute(|| statements.create_indexes(&parts, &layout));
        let columns: Vec<_> = view.columns().map(|it| it.name).collect();
        execute(|| {
            let mut sql =
                statements::define_view((view.schema, &view.name), &columns, &view.options());
            take(sql.sql(&statements.view_query(&new, &layout)))
        });
        execute(|| statements.fill_empty_sketches(&parts, &layout));
        execute(|| statements::create_view_triggers(&view));
        execute(|| statements.create_triggers(&new));
        execute(|| statements::create_parts_trigger(&parts));
        PartsTable::new(&Rc::new(new.clone()), definition)?.fold_all()?;
        execute(|| statements.analyze(&parts, &layout));
        Ok(())
    })?;
    objects::record(&new);
    members::add(&new, &tree);
    Ok(())
}
