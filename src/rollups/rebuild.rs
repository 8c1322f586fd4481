//! Making parts from the rows that a table holds: for a new roll-up, for `hyperbit_rebuild_rollup`, and for a
//! partition that is attached.
//!
//! A rebuild deletes the parts that one snapshot sees, and adds parts for the rows that it sees. Whatever
//! is written meanwhile brings its own parts, so no writer is kept waiting; they only can't fold.

use std::ffi::CString;

use pg::backend::lock::{self, LockMode};
use pg::backend::{memory, transaction};
use pg::catalog::Table;
use pg::executor::CompiledExpr;
use pg::heap::{ColumnVector, QuietPoint, Snapshot};
use pg::nodes::{Expr, ParseContext};
use pg::{Call, MemoryContext, Value, export};

use super::definition::{Definition, Piece, column_of, has_aggregate};
use super::maker::{Maker, Store};
use super::objects::Rollup;
use super::part::{COUNTS, Effect};
use super::{detached, pending};
use crate::error::{
    ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_INSUFFICIENT_PRIVILEGE,
    ERRCODE_INVALID_COLUMN_REFERENCE, ERRCODE_OBJECT_IN_USE, ERRCODE_T_R_SERIALIZATION_FAILURE,
    Result, SqlError,
};

export!(
    hyperbit_rebuild_rollup = |call| lock::as_deadlock_victim(|| hyperbit_rebuild_rollup(call))
);

/// Adds all the table's rows. It must be locked against writers, whose rows an older snapshot could miss.
pub fn fill(rollup: &Rollup) -> Result<()> {
    let table = rollup.table().ok_or_else(|| rollup.damaged())?;
    add_partitions(
        rollup,
        table
            .inheritance_tree(Some(LockMode::AccessShare))
            .into_iter()
            .map(|it| (it, None))
            .collect(),
    )
}

/// Likewise for the rows of some partitions, or only those that were written after a moment.
pub fn add_partitions(rollup: &Rollup, partitions: Vec<(Table, Option<QuietPoint>)>) -> Result<()> {
    // A rebuild that saw our parts but not our partitions would delete them.
    lock::relation(rollup.source.oid, LockMode::RowExclusive);
    rollup.context()?.enter(|| {
        memory::scratch(|memory| {
            let definition = rollup.definition(memory)?;
            let mut maker = Maker::new(rollup, &definition, None)?;
            Snapshot::latest(|snapshot| {
                partitions.iter().try_for_each(|(table, since)| {
                    read(&mut maker, table, since.as_ref(), snapshot)
                })
            })?;
            maker.finish(Effect::Added)?;
            maker.store.fold()
        })
    })
}

/// A partition has its parent's columns, but perhaps under other numbers.
fn number_in(member: &Table, table: &Table, number: i16) -> i16 {
    let column = table.column(number).and_then(|it| member.column_named(it.name.as_bytes()));
    column.expect("both are locked").attnum
}

fn read(
    maker: &mut Maker<'_>,
    member: &Table,
    since: Option<&QuietPoint>,
    snapshot: &Snapshot,
) -> Result<()> {
    if member.is_partitioned() {
        return Ok(());
    }
    let columns: Vec<_> =
        maker.feed.columns().map(|(number, _)| number_in(member, &maker.table, number)).collect();
    snapshot.read(member, &columns, since, |values| {
        maker.feed.push(|column| values[column]);
        if maker.feed.is_full() { maker.digest(Effect::Added) } else { Ok(()) }
    })
}

fn hyperbit_rebuild_rollup(call: &Call) -> Result<()> {
    transaction::check_writable(c"hyperbit_rebuild_rollup()");
    let (view, text): (_, CString) = (call.required(0, "roll-up")?, call.required(1, "condition")?);
    let source = Rollup::of_user(view)?.source.oid;
    lock::relation(view, LockMode::AccessShare);
    let (rollup, memory) = (Rollup::of_user(view)?, call.memory());
    let table = rollup.table().ok_or_else(|| rollup.damaged())?;
    if !table.is_owned_by_user() {
        return Err(SqlError::new(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("must be owner of table {table}"),
        ));
    }
    if pending::has_rows_of(view) {
        let message =
            format!("cannot rebuild {} during a statement that writes to {table}", rollup.view);
        return Err(SqlError::new(ERRCODE_OBJECT_IN_USE, message)
            .hint("Rebuild it in a statement of its own."));
    }
    let written = Expr::parse(&text, &rollup.view, ParseContext::Where, memory)?;
    // The table's locks come first, from the top down, as they do for a command that attaches a partition.
    lock::relation(table.oid, LockMode::AccessShare);
    table.inheritance_tree(Some(LockMode::AccessShare));
    lock::relation(source, LockMode::Exclusive);

    rollup.context()?.enter(|| {
        let definition = rollup.definition(memory)?;
        let condition = Condition::new(written, &rollup, &definition)?;
        let mut maker = Maker::new(&rollup, &definition, Some(condition.on_rows))?;
        Snapshot::latest(|snapshot| {
            check_is_seen(&mut maker.store, snapshot)?;
            delete_parts(&mut maker.store, &rollup.parts, condition.on_parts, snapshot, memory)?;
            // Partitions may have been created while we waited.
            let tree = table.inheritance_tree(Some(LockMode::AccessShare));
            let mut wanted = tree.iter().filter(|member| condition.may_hold_in(member, &table));
            wanted.try_for_each(|member| read(&mut maker, member, None, snapshot))
        })?;
        maker.finish(Effect::Added)?;
        if condition.on_rows.simplified().conjuncts().is_empty() {
            detached::forget(view);
        }
        maker.store.fold()
    })
}

/// A transaction whose snapshot is older than a part would go on seeing the one that this replaced, beside
/// those of the rebuild.
fn check_is_seen(store: &mut Store<'_>, latest: &Snapshot) -> Result<()> {
    let mut count = |snapshot: &Snapshot| {
        let mut parts = 0_usize;
        store.open(snapshot, |heap, _| {
            heap.for_each(|_, _| {
                parts += 1;
                Ok(())
            })
        })?;
        Ok::<_, SqlError>(parts)
    };
    if transaction::uses_xact_snapshot() && Snapshot::of_transaction(&mut count)? != count(latest)?
    {
        let message = "could not serialize a rebuild due to concurrent writes";
        return Err(SqlError::new(ERRCODE_T_R_SERIALIZATION_FAILURE, message)
            .hint("Rebuild at the isolation level READ COMMITTED."));
    }
    Ok(())
}

/// A condition on a roll-up's keys, in terms of its table's columns and of its parts'.
struct Condition<'m> {
    on_rows: Expr<'m>,
    on_parts: Expr<'m>,
    memory: MemoryContext<'m>,
}

impl<'m> Condition<'m> {
    /// It is `written` in terms of the view's columns.
    fn new(written: Expr<'m>, rollup: &Rollup, definition: &Definition<'m>) -> Result<Self> {
        if written.has_subquery() || written.has_volatile_function() {
            let message = "a rebuild's condition cannot have a subquery or a volatile function";
            return Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message)
                .hint("Give it the values instead."));
        }
        let key_of = |number: i16| {
            let &(_, output) = definition.outputs.get(usize::try_from(number - 1).ok()?)?;
            (!has_aggregate(output)).then_some(output)
        };
        if written.vars().iter().any(|column| key_of(column.varattno).is_none()) {
            let message =
                format!("a rebuild's condition can name only the keys of {}", rollup.view);
            return Err(SqlError::new(ERRCODE_INVALID_COLUMN_REFERENCE, message)
                .hint("Those are its columns that have no aggregate."));
        }
        let stored = |piece, _| {
            let Piece::Key(place) = piece else { unreachable!("a key has no aggregate") };
            let column = rollup.parts.column((COUNTS.len() + place + 1) as i16);
            Expr::of_column(&column.expect("the parts have every key"), definition.memory)
        };
        let key_at = |node| column_of(node).and_then(key_of);
        Ok(Self {
            on_rows: written.rewritten(|node| key_at(node).map(Expr::copy)),
            on_parts: written.rewritten(|node| Some(definition.in_terms_of(key_at(node)?, stored))),
            memory: definition.memory,
        })
    }

    fn may_hold_in(&self, member: &Table, table: &Table) -> bool {
        let in_member = |number| member.column(number_in(member, table, number));
        let translate = |node| Some(Expr::of_column(&in_member(column_of(node)?)?, self.memory));
        !self.on_rows.rewritten(translate).simplified().is_refuted_by_partition(member)
    }
}

fn delete_parts(
    store: &mut Store<'_>,
    parts: &Table,
    condition: Expr,
    snapshot: &Snapshot,
    memory: MemoryContext<'_>,
) -> Result<()> {
    let mut program = CompiledExpr::new(parts, condition, memory);
    let inputs: Vec<_> = program.inputs().filter_map(|number| parts.column(number)).collect();
    store.open(snapshot, |heap, _| {
        heap.for_each(|row, memory| {
            let column = |it: &pg::catalog::Attribute| {
                ColumnVector::of_value(row.values[it.attnum as usize - 1], it.of_type(), memory)
            };
            let columns: Vec<_> = inputs.iter().map(column).collect();
            if program.run(&columns, 0..1, usize::MAX, memory).get(0).is_some_and(Value::get) {
                heap.delete(row.location);
            }
            Ok(())
        })
    })
}
