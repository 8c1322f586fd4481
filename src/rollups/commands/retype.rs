//! Following an `ALTER TABLE … TYPE` of a column that a roll-up reads.
//!
//! PostgreSQL refuses to change a column on which a view or a trigger depends. So before the command, the roll-up lets
//! go of its table, and afterwards its query is parsed again, as an index's definition is. If the change keeps every
//! value, the parts are converted and the table is not read. Any other change is allowed only without history.

use std::cell::RefCell;
use std::ffi::CString;
use std::rc::Rc;

use hyperbit_core::RangeSet;
use pg::backend::error::{try_in_subtransaction, with_context};
use pg::backend::settings::{self, CANONICAL};
use pg::backend::transaction::{self, Subtransaction};
use pg::backend::{lock, memory, text};
use pg::catalog::{Firing, Table, ViewRule};
use pg::nodes::{Expr, Select, TypeChange};
use pg::{Call, MemoryContext, Oid};

use super::assembly::{Blueprint, fill};
use super::replace;
use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};
use crate::rollups::history::conversions::keeps_values;
use crate::rollups::history::retyping::{Change, copy_parts, widens_a_sum};
use crate::rollups::record::catalog::Catalog;
use crate::rollups::record::marks::{self, Mark};
use crate::rollups::record::{Format, Reason, Rollup};
use crate::rollups::writing::context::with_definition;
use crate::rollups::writing::layout::Layout;

/// A roll-up that has let go of its table, for a command that is still running.
struct Released {
    /// The table that the command names. That is the roll-up's, or an ancestor.
    named_table: Oid,
    subtransaction: Subtransaction,
    rollup: Rc<Rollup>,
    query: CString,
    layout: Layout,
    changes: Vec<Change>,
}

thread_local! {
    static RELEASED: RefCell<Vec<Released>> = RefCell::default();
}

/// Makes the roll-ups let go of a table whose columns the command of this event trigger's call is about to change, or
/// refuses the change.
pub fn before(call: &Call) -> Result<()> {
    let mut locked = Oid::INVALID;
    while let Some((table, changes)) = call.type_changes().filter(|it| it.0.is_owned_by_user()) {
        let is_affected = |rollup: &Rc<Rollup>| {
            let mut lineage = Table::get(rollup.table).into_iter().flat_map(Table::lineage);
            lineage.any(|it| it.oid == table.oid)
                && changes_to(rollup, &changes).is_ok_and(|it| !it.is_empty())
        };
        let affected: Vec<_> =
            Rollup::recorded().iter().filter(|it| is_affected(it)).cloned().collect();
        // Unless we are sure to hear the command end, we leave PostgreSQL to refuse it.
        if affected.is_empty()
            || Firing::of_event_trigger(c"hyperbit_after_command") != Some(Firing::Always)
        {
            break;
        } else if table.oid == locked {
            return affected.iter().try_for_each(|rollup| {
                rollup.check_entitled()?;
                let released = transaction::as_role(rollup.view()?.owner, || {
                    release(rollup, &table, &changes)
                })?;
                RELEASED.with_borrow_mut(|all| all.push(released));
                Ok(())
            });
        }
        // While we wait, the name may pass to another table.
        replace::lock_with_views(table.oid, &Vec::from_iter(affected.iter().map(|it| it.view)))?;
        locked = table.oid;
    }
    Ok(())
}

fn changes_to(rollup: &Rollup, changes: &[TypeChange]) -> Result<Vec<Change>> {
    memory::scratch(|memory| {
        let (query, table) = (rollup.query(memory)?, rollup.table()?);
        let columns: Vec<_> = query.expressions().flat_map(Expr::columns).collect();
        let of_column = |change: &TypeChange| {
            let attnum = table.column_named(change.column.as_bytes())?.attnum;
            let from = columns
                .iter()
                .find(|it| it.var().is_some_and(|it| it.varattno == attnum))?
                .without_relabel()
                .declared_type();
            let keeps_values = !change.computes_values && keeps_values(from, change.to);
            Some(Change {
                attnum,
                name: change.column.clone(),
                types: [from, change.to],
                keeps_values,
            })
        };
        Ok(changes.iter().filter_map(of_column).collect())
    })
}

fn release(rollup: &Rc<Rollup>, named_table: &Table, changes: &[TypeChange]) -> Result<Released> {
    let changes = changes_to(rollup, changes)?;
    if let Some(change) = changes.iter().find(|it| rollup.keeps_history && !it.keeps_values) {
        return Err(refusal(
            rollup,
            change,
            "The column's values could change, and those in its history cannot.",
        ));
    }
    let rollup = lock::as_deadlock_victim(|| replace::begin(rollup))?;
    let layout = with_definition(&rollup, |definition| Layout::new(&rollup, definition))?;
    let deparse =
        |memory: MemoryContext<'_>| Some(Select::of_view(rollup.source, memory)?.deparse());
    let query =
        settings::with(&CANONICAL, || memory::scratch(deparse)).ok_or_else(|| rollup.damaged())?;

    replace::drop_triggers(&rollup);
    [rollup.view, rollup.source]
        .into_iter()
        .filter_map(ViewRule::of)
        .for_each(|rule| rule.release(rollup.table));
    // Without its record, nothing else takes it for a roll-up in the meantime.
    Catalog::find().inspect(|it| it.withdraw(rollup.view));
    Ok(Released {
        named_table: named_table.oid,
        subtransaction: Subtransaction::current(),
        rollup,
        query,
        layout,
        changes,
    })
}

fn refusal(rollup: &Rollup, change: &Change, detail: &str) -> SqlError {
    let message = format!(
        "cannot alter the type of column \"{}\", which {rollup} reads",
        text::display(change.name.as_bytes())
    );
    SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message).detail(detail).hint(
        "Add a column of the new type, and make the roll-up read that with hyperbit_alter_rollup. Or first give it a query \
         that does not read this column.",
    )
}

/// Makes the roll-ups again that have let go of a table, now that it has been altered.
pub fn after(table: Oid) -> Result<()> {
    let released: Vec<_> = RELEASED.with_borrow_mut(|all| {
        // What a failed command has left has been rolled back.
        all.retain(|it| it.subtransaction.is_in_force());
        all.extract_if(.., |it| it.named_table == table).collect()
    });
    for it in released {
        let context = text::to_server(&format!("altering {}", it.rollup));
        let remake = || with_context(&context, || memory::scratch(|memory| remake(&it, memory)));
        transaction::as_role(it.rollup.view()?.owner, remake);
    }
    Ok(())
}

fn remake(released: &Released, memory: MemoryContext<'_>) -> Result<()> {
    let Released { rollup, query, layout, changes, .. } = released;
    // An error's position would be taken for one in the statement that is running.
    let select =
        try_in_subtransaction(|| settings::with(&CANONICAL, || Select::parse(query, memory)))?;
    let blueprint = Blueprint::new(select, Format::Two, Some(rollup.counts_values))?;
    let (old, definition) = (rollup.definition(memory)?, &blueprint.definition);
    let obstacle = changes.iter().find_map(|it| Some((it, it.obstacle(&old, definition)?)));
    if let Some((change, detail)) = obstacle.filter(|_| rollup.keeps_history) {
        return Err(refusal(rollup, change, detail));
    }

    let (names, mut marks) =
        (Vec::from_iter(rollup.view()?.columns().map(|it| it.name)), marks::of(rollup.view));
    replace::replace(rollup, &blueprint, &names, |old_rollup, new| {
        if obstacle.is_some() {
            return fill(new).map(|_| Vec::new());
        }
        with_definition(new, |it| copy_parts(old_rollup, layout, new, it))?;
        if old_rollup.time_column != new.time_column {
            marks.iter_mut().for_each(|it| it.times = RangeSet::all());
        }
        if widens_a_sum(&old, definition) {
            marks.push(Mark::everywhere(Reason::Updated).with_rows(0));
        }
        Ok(marks)
    })?;
    Ok(())
}
