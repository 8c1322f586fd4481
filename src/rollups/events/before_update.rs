//! The functions that the event triggers of 0.3.0 call, in a database that has not run `ALTER EXTENSION UPDATE`.
//!
//! There are no records there. So the roll-ups are read from their views before each command, which may drop those.

use std::cell::RefCell;
use std::rc::Rc;

use pg::backend::lock::{self, LockMode};
use pg::catalog::{Table, ViewRule};
use pg::{Call, export};

use super::drops::follow_drops;
use super::helpers::refuse_replacement;
use super::tables::{Command, relation_changed};
use crate::error::Result;
use crate::rollups::commands::objects::is_own_ddl;
use crate::rollups::record::Rollup;

export!(hyperbit_before_command, hyperbit_after_command, hyperbit_after_change);

/// The rules of a roll-up's two views.
type Rules = [Option<ViewRule>; 2];

thread_local! {
    static BEFORE: RefCell<(Vec<Rc<Rollup>>, Vec<Rules>)> = RefCell::default();
}

fn rules_of(rollup: &Rollup) -> Rules {
    [rollup.view, rollup.source].map(ViewRule::of)
}

fn hyperbit_before_command(_: &Call) -> Result<()> {
    if !is_own_ddl() {
        let rollups = Rollup::all();
        let rules = rollups.iter().map(|it| rules_of(it)).collect();
        BEFORE.set((rollups, rules));
    }
    Ok(())
}

fn hyperbit_after_command(_: &Call) -> Result<()> {
    if is_own_ddl() {
        return Ok(());
    }
    let (rollups, rules) = BEFORE.with_borrow(Clone::clone);
    follow_drops(&rollups)?;
    for (rollup, old) in rollups.iter().zip(rules) {
        let is_locked =
            rollup.relations().into_iter().any(|oid| lock::is_held(oid, LockMode::AccessExclusive));
        if is_locked && Table::get(rollup.view).is_some() && rules_of(rollup) != old {
            refuse_replacement(&rollups, rollup.view)?;
        }
    }
    Ok(())
}

/// Is called with each relation that the command has created or altered, and the command.
fn hyperbit_after_change(call: &Call) -> Result<()> {
    if is_own_ddl() {
        return Ok(());
    }
    // A roll-up may have been created while the command waited for its table.
    let (mut rollups, before) = (Rollup::all(), BEFORE.with_borrow(|it| it.0.clone()));
    let is_unlisted =
        |it: &&Rc<Rollup>| it.view().is_ok() && rollups.iter().all(|other| other.view != it.view);
    rollups.extend(Vec::from_iter(before.iter().filter(is_unlisted).cloned()));
    relation_changed(
        &rollups,
        call.get(0),
        &Command { tag: b"", attnum: 0, alteration: call.get(1) },
    )
}
