//! Keeping a roll-up with a role that owns its table.

use pg::Oid;
use pg::backend::memory;
use pg::catalog::{Table, has_privileges_of};

use crate::error::{ERRCODE_WARNING, Result, SqlError};
use crate::rollups::definition::settings::Dependencies;
use crate::rollups::record::Rollup;

/// Gives the view, the source and the parts to one role.
pub fn change_owner(rollup: &Rollup, owner: Oid) {
    let relations = rollup.relations().into_iter().filter_map(Table::get);
    relations.filter(|it| it.owner != owner).for_each(|it| it.change_owner(owner));
}

/// Gives a roll-up to its table's owner, if its own owner has lost the table. That is not done if the query calls a
/// function of the old owner's, who could then have any code run as the new one.
pub fn hand_over(rollup: &Rollup) -> Result<()> {
    let (old, new) = (rollup.view()?.owner, rollup.table()?.owner);
    if has_privileges_of(old, new) {
        return Ok(());
    }
    let functions = memory::scratch(|memory| {
        rollup.query(memory).map(|it| Dependencies::of(&it).users_functions)
    })?;
    if !functions.iter().any(|it| has_privileges_of(old, it.owner)) {
        change_owner(rollup, new);
    }
    warn_if_stopped(rollup)
}

/// Warns that a roll-up has stopped counting, if its owner does not own its table.
pub fn warn_if_stopped(rollup: &Rollup) -> Result<()> {
    if !rollup.is_entitled() {
        let message = format!(
            "{rollup} counts no rows while its owner does not own table {}",
            rollup.table()?
        );
        SqlError::new(ERRCODE_WARNING, message)
            .hint("Give the roll-up, and its functions, to the table's owner.")
            .warn();
    }
    Ok(())
}
