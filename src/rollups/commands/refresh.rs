//! What `hyperbit_refresh` and the background worker do for a roll-up.

use std::rc::Rc;

use pg::Oid;
use pg::catalog::Firing;

use super::check::check;
use super::convert::convert;
use super::objects::adopt;
use super::rebuild::rebuild_changed;
use crate::error::Result;
use crate::rollups::record::catalog::Catalog;
use crate::rollups::record::health::{Health, lookup_index};
use crate::rollups::record::{Format, Reason, Rollup, triggers};
use crate::rollups::writing::context::with_definition;
use crate::rollups::writing::folding::PartsTable;

/// Each of these is run in a transaction of its own, so that its locks end with it.
pub const REFRESH_STEPS: [Step; 4] = [bring_up_to_date, follow_changes, fold, check_if_needed];

type Step = fn(&Rc<Rollup>) -> Result<()>;

/// Returns the views of the user's roll-ups, apart from any whose owner has lost the table.
pub fn own_rollups() -> Vec<Oid> {
    let is_own =
        |it: &&Rc<Rollup>| it.view().is_ok_and(|view| view.is_owned_by_user()) && it.is_entitled();
    Rollup::all().iter().filter(is_own).map(|it| it.view).collect()
}

/// Records a roll-up that was restored without our event triggers, and converts one from a dump of 0.3.0.
fn bring_up_to_date(rollup: &Rc<Rollup>) -> Result<()> {
    adopt(rollup, Reason::Restored)?;
    if rollup.format != Format::One
        || Catalog::find().is_none()
        || !rollup.table()?.is_owned_by_user()
    {
        return Ok(());
    }
    // A restore that is still running would miss the old triggers, and a subscriber the new columns.
    let (tree, parts) = (rollup.table()?.inheritance_tree(None), rollup.parts()?);
    let has_triggers = triggers::on_members(rollup, &tree)
        .is_some_and(|all| all.iter().all(|it| it.firing == Firing::Always));
    let is_ready =
        has_triggers && lookup_index(rollup, &parts).is_some() && parts.publications().is_empty();
    if is_ready { convert(rollup) } else { Ok(()) }
}

fn follow_changes(rollup: &Rc<Rollup>) -> Result<()> {
    if rollup.keeps_history { Ok(()) } else { rebuild_changed(rollup) }
}

fn fold(rollup: &Rc<Rollup>) -> Result<()> {
    with_definition(rollup, |definition| PartsTable::new(rollup, definition)?.fold_extras())
}

fn check_if_needed(rollup: &Rc<Rollup>) -> Result<()> {
    if Health::of(rollup, &rollup.table()?.inheritance_tree(None)).needs_check() {
        check(rollup)?;
    }
    Ok(())
}
