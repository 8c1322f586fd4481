//! The triggers on a roll-up's view. PostgreSQL has checked the user's privilege on the view before it fires them.
//!
//! One is fired instead of each row's INSERT or DELETE, and the other at the end of the statement. A group is deleted
//! at once. Inserted parts and all marks are pending until the end, like a writer's, so a statement never deletes what
//! it has itself inserted.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::rc::Rc;

use pg::backend::memory::{self, LongLived};
use pg::catalog::Attribute;
use pg::fmgr::{TriggerEvent, TriggerTuple};
use pg::{Call, ContextOwned, MemoryContext, Value, export};

use super::deleting::{delete_empty_groups, delete_group};
use super::inserting::Inserter;
use crate::error::{ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, Result, SqlError};
use crate::rollups::record::{Reason, Rollup, doubts, triggers};
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::pending::{self, Stream};
use crate::rollups::writing::target::Target;

export!(hyperbit_edit_history);

/// What it takes to change one roll-up through its view.
struct Editor<'m> {
    table: Rc<PartsTable<'m>>,
    /// The view's column for each key.
    keys: Vec<Attribute>,
    inserter: Inserter<'m>,
}

impl ContextOwned for Editor<'static> {
    type In<'m> = Editor<'m>;
}

type Prepared = (Rc<Target>, LongLived<Editor<'static>>);

thread_local! {
    /// The editor that the last row used. It is not dropped as the process ends, when PostgreSQL must not be called.
    static IDLE: RefCell<ManuallyDrop<Option<Prepared>>> = const { RefCell::new(ManuallyDrop::new(None)) };
}

fn hyperbit_edit_history(call: &Call) -> Result<TriggerTuple<'_>> {
    let (view, event) = call
        .trigger_event()
        .filter(|it| it.1 != TriggerEvent::Other)
        .ok_or_else(triggers::misuse)?;
    let rollup = Rollup::locked(view).ok_or_else(triggers::misuse)?;
    let target = Target::find(rollup.id, rollup.table)?.ok_or_else(|| rollup.damaged())?;
    let idle = IDLE.with_borrow_mut(|it| it.take()).filter(|it| Rc::ptr_eq(&it.0, &target));
    let mut editor = idle.map_or_else(|| prepare(&target), |it| Ok(it.1))?;

    let Some(row) = call.trigger_row() else {
        if event == TriggerEvent::Delete {
            target.context.enter(|| editor.with(|it| delete_empty_groups(&it.table)));
        }
        pending::flush()?;
        if event == TriggerEvent::Delete {
            doubts::save(&rollup);
        }
        return Ok(call.trigger_tuple(false));
    };
    let row: Vec<_> = row.fields().map(|it| it.value).collect();
    let is_done = target.context.enter(|| editor.with(|it| it.edit(event, &row, &target)));
    IDLE.with_borrow_mut(|it| **it = Some((target, editor)));
    Ok(call.trigger_tuple(is_done))
}

fn refusal(rollup: &Rollup, why: impl std::fmt::Display, hint: &str) -> SqlError {
    SqlError::new(
        ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        format!("cannot change the rows of {rollup}, {why}"),
    )
    .hint(hint)
}

fn prepare(target: &Target) -> Result<LongLived<Editor<'static>>> {
    let rollup = &target.rollup;
    rollup.check_entitled()?;
    if !rollup.keeps_history {
        return Err(refusal(rollup, "which keeps no history", "Change its table."));
    } else if rollup.parts()?.is_subscribed() {
        return Err(refusal(
            rollup,
            "whose parts come from a subscription",
            "Change it on the publisher.",
        ));
    } else if !triggers::are_on_view(rollup) {
        return Err(refusal(
            rollup,
            "whose view has lost a trigger",
            "hyperbit_rebuild_rollup puts it back.",
        ));
    }
    target
        .context
        .enter(|| Ok(LongLived::new(c"hyperbit history", |memory| Editor::new(rollup, memory))))
}

impl<'m> Editor<'m> {
    fn new(rollup: &Rc<Rollup>, memory: MemoryContext<'m>) -> Result<Self> {
        let (definition, view) = (rollup.definition(memory)?, rollup.view()?);
        let column_for = |key| {
            let mut columns = view.columns().zip(&definition.outputs);
            columns.find(|(_, output)| output.1 == key).map(|it| it.0).ok_or_else(|| {
                let hint = "Give each expression of GROUP BY a column, with hyperbit_alter_rollup.";
                refusal(rollup, "which does not show all its keys", hint)
            })
        };
        let keys = definition.keys.iter().copied().map(column_for).collect::<Result<Vec<_>>>()?;
        let table = PartsTable::new(rollup, &definition)?;
        Ok(Self { inserter: Inserter::new(&keys, &table, &definition)?, table, keys })
    }

    /// Inserts or deletes a row of the view. Returns false for one that has been deleted already.
    fn edit(
        &mut self,
        event: TriggerEvent,
        row: &[Option<Value<'_>>],
        target: &Rc<Target>,
    ) -> Result<bool> {
        // The owner's code may have ended an earlier stream, by a statement of its own.
        let mark = |reason, times| {
            Stream::open(target).mark(reason, times, target.time.map_or(0, |it| it.width))
        };
        if event == TriggerEvent::Delete {
            let keys: Vec<_> = self.keys.iter().map(|it| row[it.attnum as usize - 1]).collect();
            return delete_group(&keys, &self.table, |times| mark(Reason::Omitted, times));
        }
        memory::scratch(|memory| {
            let part = self.inserter.part(row, &self.table, memory)?;
            mark(Reason::Inherited, self.table.timeline.of_stored(&part));
            Stream::open(target).push_history(&part).map(|()| true)
        })
    }
}
