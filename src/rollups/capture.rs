//! The triggers that pass each written row on.
//!
//! A statement trigger would miss writes straight into a partition and those of logical replication, and
//! its transition table would keep COPY from inserting in batches. A row trigger has none of those faults,
//! but queues an event for each row. So the work is done by the triggers' `WHEN` conditions, which are shown
//! each row as it is written. They hold only for a statement's first row, whose event then stores the parts.

use pg::backend::transaction::Subtransaction;
use pg::backend::{settings, transaction};
use pg::catalog::Table;
use pg::fmgr::TriggerArgument;
use pg::{Call, ContextOwned, Oid, Value, export};

use super::objects::Rollup;
use super::part::Effect;
use super::pending::{self, Stream};
use crate::error::{ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, Result, SqlError};

export!(
    hyperbit_note_insert,
    hyperbit_note_update,
    hyperbit_note_delete,
    hyperbit_flush_rollups = |_| pending::flush(),
);

/// The first arguments of each condition are the roll-up and the row's table.
const VIEW: usize = 0;
const TABLE: usize = 1;

/// What is known of one statement's writes to one table.
#[derive(Clone, Copy)]
struct Site {
    subtransaction: Subtransaction,
    /// How many of the table's columns the roll-up reads, unless these writes don't count.
    columns: Option<usize>,
    is_partition: bool,
}

impl ContextOwned for Site {
    type In<'m> = Self;
}

/// The arguments go on with the new row's columns.
#[inline(always)]
fn hyperbit_note_insert(call: &Call) -> Result<bool> {
    note(call, Effect::Added, &[TriggerArgument::TableOid], 1, |site, _| {
        site.push(call, Effect::Added, 2)
    })
}

/// With the old row's columns, and the new row's.
fn hyperbit_note_update(call: &Call) -> Result<bool> {
    // A row that moves between partitions is deleted and inserted. If a foreign key refers to it, it is
    // shown here as well, as one of no table.
    if call.trigger_argument(TABLE) == TriggerArgument::TableOid
        && call.get::<Oid>(TABLE) == Oid::INVALID
    {
        return Ok(false);
    }
    note(call, Effect::Added, &[TriggerArgument::TableOid], 2, |site, columns| {
        let (old, new) = (2, 2 + columns);
        let is_same = |i| match (call.nullable::<Value>(old + i), call.nullable::<Value>(new + i)) {
            (Some(old), Some(new)) => old.is_same_as(new),
            (old, new) => old.is_none() && new.is_none(),
        };
        if (0..columns).all(is_same) {
            return site.push(call, Effect::Touched, old);
        }
        site.push(call, Effect::Replaced, old)?;
        site.push(call, Effect::Added, new)
    })
}

/// With the old row's place and its columns.
fn hyperbit_note_delete(call: &Call) -> Result<bool> {
    note(
        call,
        Effect::Deleted,
        &[TriggerArgument::TableOid, TriggerArgument::Ctid],
        1,
        |site, _| {
            let was_moved = site.is_partition && call.was_row_moved(TABLE);
            site.push(call, if was_moved { Effect::Replaced } else { Effect::Deleted }, 3)
        },
    )
}

/// After the roll-up, the arguments must be these `parts`, and then the columns of so many `rows`.
#[inline(always)]
fn note(
    call: &Call,
    effect: Effect,
    parts: &[TriggerArgument],
    rows: usize,
    push: impl FnOnce(Site, usize) -> Result<()>,
) -> Result<bool> {
    let known = call.with_known_site::<Site, _>(|site| *site);
    let site = known.map_or_else(|| Site::new(call, effect, parts, rows), Ok)?;
    let Some(columns) = site.columns else { return Ok(false) };
    push(site, columns)?;
    Ok(known.is_none())
}

impl Site {
    /// Anybody may call a condition, so it must make sure that it is one of a trigger on the right table.
    #[cold]
    fn new(call: &Call, effect: Effect, parts: &[TriggerArgument], rows: usize) -> Result<Self> {
        let misuse = || {
            let message = "only a roll-up's own triggers may call this function";
            SqlError::new(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, message)
        };
        if !(TABLE..).zip(parts).all(|(index, &part)| call.trigger_argument(index) == part) {
            return Err(misuse());
        }
        let table = Table::get(call.get(TABLE)).ok_or_else(misuse)?;
        let subtransaction = Subtransaction::current();
        let stream = Stream { view: call.required(VIEW, "roll-up")?, subtransaction, effect };
        let columns = stream.with(|prepared| {
            let (counts, types) = prepared.maker.with(|maker| {
                (maker.counts(table.oid), maker.feed.columns().map(|it| it.1).collect::<Vec<_>>())
            });
            let first = TABLE + parts.len();
            let given =
                (first..).take_while(|&i| call.has_argument(i)).map(|i| call.argument_type(i));
            if !counts || !given.eq(types.repeat(rows).into_iter().map(Some)) {
                return Err(misuse());
            }
            Ok((!has_parts_from_elsewhere(&prepared.rollup, &table)).then_some(types.len()))
        })?;
        let site = Self { subtransaction, columns, is_partition: table.is_partition };
        Ok(call.with_site::<Self, _>(|_| site, |site| *site))
    }

    /// Passes on the row whose columns begin at the argument `first`.
    #[inline(always)]
    fn push(self, call: &Call, effect: Effect, first: usize) -> Result<()> {
        let stream = Stream { view: call.get(VIEW), subtransaction: self.subtransaction, effect };
        stream.push(|column| call.nullable(first + column))
    }
}

/// Whether rows are being copied from a database whose parts are copied too.
fn has_parts_from_elsewhere(rollup: &Rollup, table: &Table) -> bool {
    if transaction::has_replica_role() {
        return !transaction::is_logical_worker() || rollup.parts.is_subscribed();
    }
    // A parallel restore may make a partitioned table's triggers before it has loaded every partition. It
    // truncates a table first only if it has created it.
    table.is_partition
        && settings::has(c"application_name", c"pg_restore")
        && table.has_new_relfilenode()
}
