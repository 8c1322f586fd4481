//! Giving a roll-up new objects, for another query or for other types of its table's columns.
//!
//! The source and the parts are always made anew, and take the old ones' names. The view is replaced in place if
//! `CREATE OR REPLACE VIEW` allows that. Otherwise it too is made anew, which fails if anything depends on it.

use std::ffi::CString;
use std::mem::take;
use std::rc::Rc;

use pg::Oid;
use pg::backend::error::try_in_subtransaction;
use pg::backend::lock::{self, LockMode};
use pg::backend::spi::Sql;
use pg::backend::text;
use pg::catalog::names::unused_relation_name;
use pg::catalog::{ObjectAddress, Table, ViewRule};

use super::assembly::Blueprint;
use super::check::Review;
use super::convert::convert;
use super::objects::{execute, lock_tree};
use super::rights;
use crate::error::{
    ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, ERRCODE_INVALID_TABLE_DEFINITION,
    ERRCODE_LOCK_NOT_AVAILABLE, ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
    ERRCODE_T_R_DEADLOCK_DETECTED, ERRCODE_WARNING, Result, SqlError,
};
use crate::rollups::record::catalog::Catalog;
use crate::rollups::record::marks::{self, Mark};
use crate::rollups::record::triggers::{self, VIEW_TRIGGERS};
use crate::rollups::record::{Rollup, doubts, members};

/// Takes `AccessExclusiveLock` on a table and on some roll-ups' views.
///
/// Some sessions lock the table first, and some a view, as an INSERT into it does. So either order can deadlock. This
/// gives up its first locks if it must wait long for the rest, and tries the other order.
pub fn lock_with_views(table: Oid, views: &[Oid]) -> Result<()> {
    const TRIES: usize = 8;
    let lock_all = |relations: &[Oid]| {
        relations.iter().for_each(|&oid| lock::relation(oid, LockMode::AccessExclusive))
    };
    let mut order = [&[table], views];
    for _ in 0..TRIES {
        let mut has_first = false;
        let outcome = try_in_subtransaction(|| {
            lock_all(order[0]);
            has_first = true;
            lock::with_short_timeout(|| lock_all(order[1]));
            Ok(())
        });
        match outcome {
            Err(error)
                if has_first
                    && (error.is(ERRCODE_LOCK_NOT_AVAILABLE)
                        || error.is(ERRCODE_T_R_DEADLOCK_DETECTED)) =>
            {
                order.reverse()
            }
            outcome => return outcome,
        }
    }
    lock::as_deadlock_victim(|| lock_all(&[&[table], views].concat()));
    Ok(())
}

/// Locks everything of a roll-up against readers and writers, and returns its record, in the present format. It must
/// have been read after [`lock_with_views`].
pub fn begin(rollup: &Rc<Rollup>) -> Result<Rc<Rollup>> {
    // Writers lock the table before the rest.
    lock_tree(rollup, LockMode::AccessExclusive)?;
    rollup.relations().into_iter().for_each(|oid| lock::relation(oid, LockMode::AccessExclusive));
    if rollup.parts()?.is_subscribed() {
        let message = format!("cannot alter {rollup}, whose parts come from a subscription");
        return Err(SqlError::new(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .hint("Take them out of the publication, and refresh the subscription."));
    }
    convert(&Review::begin(rollup, LockMode::AccessExclusive, "alter")?.rollup)?;
    Rollup::of_view(rollup.view).ok_or_else(|| rollup.damaged())
}

/// Replaces the objects of a roll-up that has been locked by [`begin`]. The view's columns get these `names`. `fill` is
/// given the old record and the new one while both have their parts. It fills the new parts, and returns their marks.
pub fn replace(
    old: &Rollup,
    blueprint: &Blueprint<'_>,
    names: &[CString],
    fill: impl FnOnce(&Rc<Rollup>, &Rc<Rollup>) -> Result<Vec<Mark>>,
) -> Result<Rc<Rollup>> {
    let (view, parts) = (old.view()?, old.parts()?);
    let source = Table::get(old.source).ok_or_else(|| old.damaged())?;
    drop_triggers(old);
    [&source, &parts].into_iter().for_each(move_aside);
    let helpers = [&source, &parts].map(|it| (it.schema, &*it.name));
    let mut new = blueprint.create_helpers(helpers, old.settings.clone(), old.keeps_history)?;
    rights::change_owner(&new, view.owner);
    for (from, to) in [(&source, new.source), (&parts, new.parts)] {
        inherit(&Table::get(to).ok_or_else(|| old.damaged())?, 0, from, 0);
    }
    new.view = replace_view(&view, &new, blueprint, names)?;

    let new = Rc::new(new);
    let new_marks = fill(&Rc::new(Rollup { view: new.view, ..old.clone() }), &new)?;
    let (publications, former) = (parts.publications(), members::past_and_present(old));
    ObjectAddress::drop_all(&[source.oid, parts.oid].map(ObjectAddress::of_relation), false);
    Catalog::find().inspect(|it| it.forget(old.view));
    blueprint.complete(&new, true)?;
    members::add_former(&new, former.into_iter());
    members::add(&new, &new.table()?.inheritance_tree(None));
    new_marks.into_iter().for_each(|mark| marks::add(new.view, mark));
    doubts::save(&new);

    if let Some(publication) = publications.first() {
        let name = text::display(publication.name.as_bytes());
        SqlError::new(
            ERRCODE_WARNING,
            format!("{new} has a new table of parts, and publication \"{name}\" had the old one"),
        )
        .hint("On each subscriber, create the roll-up anew and copy its parts again.")
        .warn();
    }
    Ok(new)
}

pub fn drop_triggers(rollup: &Rollup) {
    ObjectAddress::drop_all(
        &Vec::from_iter(triggers::on_table(rollup).iter().map(|it| it.address())),
        false,
    );
}

/// Renames a relation that is about to be dropped, so that another can have its name.
fn move_aside(relation: &Table) {
    let name = unused_relation_name(relation.schema, &relation.name, c"old");
    execute(|| {
        take(
            Sql::default()
                .push("ALTER TABLE ")
                .table(relation)
                .push(" RENAME TO ")
                .identifier(&name),
        )
    });
}

/// Copies the privileges and the comment of a column, or with attribute numbers of 0, those of a relation.
fn inherit(to: &Table, attnum: i16, from: &Table, from_attnum: i16) {
    to.copy_privileges(attnum, from, from_attnum);
    to.copy_comment(attnum, from, from_attnum);
}

/// Makes the view read the new parts, and returns its OID.
fn replace_view(
    view: &Table,
    new: &Rollup,
    blueprint: &Blueprint<'_>,
    names: &[CString],
) -> Result<Oid> {
    let define = || blueprint.define_view(new, (view.schema, &view.name), names, &view.options());
    let obstacle = match try_in_subtransaction(define) {
        Err(error) if error.is(ERRCODE_INVALID_TABLE_DEFINITION) => error,
        outcome => return outcome.map(|it| it.oid),
    };
    let dependents = ViewRule::views_using(ObjectAddress::of_relation(view.oid));
    let named = match dependents.into_iter().filter(|&it| it != view.oid).find_map(Table::get) {
        Some(dependent) => format!("The view {dependent} is one."),
        None => "They may be its own triggers or rules, or use its row type.".into(),
    };
    let has_dependents = || {
        obstacle
            .with_code(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST)
            .during(format!("other objects depend on roll-up {view}"))
            .detail(named)
            .hint("Drop them, and create them again afterwards. New columns can be added at the end without that.")
    };
    if view.has_other_rules()
        || view.triggers().iter().any(|it| !VIEW_TRIGGERS.contains(&&*it.name))
    {
        return Err(has_dependents());
    }
    move_aside(view);
    let created = define()?;
    if created.owner != view.owner {
        created.change_owner(view.owner);
    }
    let created = Table::get(created.oid).expect("it is locked");
    inherit(&created, 0, view, 0);
    for column in created.columns() {
        if let Some(old) = view.column_named(column.name.as_bytes()) {
            inherit(&created, column.attnum, view, old.attnum);
        }
    }
    let drop_old = || {
        ObjectAddress::drop_all(&[ObjectAddress::of_relation(view.oid)], false);
        Ok(())
    };
    match try_in_subtransaction(drop_old) {
        Err(error) if error.is(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST) => Err(has_dependents()),
        outcome => outcome.map(|()| created.oid),
    }
}
