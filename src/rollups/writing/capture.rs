//! The triggers that pass each written row on.
//!
//! A statement trigger would miss writes straight into a partition and those of logical replication, and its
//! transition table would keep COPY from inserting in batches. A row trigger has none of those faults, but queues an
//! event for each row. So the work is done by the triggers' `WHEN` conditions, which are shown each row as it is
//! written. They hold only for a statement's first row, whose event then stores the parts.

use pg::backend::settings::{BoolGuc, GucDescription};
use pg::backend::{lock, transaction};
use pg::catalog::Table;
use pg::fmgr::TriggerArgument::{self, Ctid, TableOid};
use pg::{Call, ContextOwned, Oid, export};

use super::folding::FOLDING_LOCK;
use super::part::is_same;
use super::pending::{self, Direction, Stream};
use super::target::{Target, TimeColumn};
use crate::buckets::position_of;
use crate::error::Result;
use crate::rollups::record::restoring::is_restore_session;
use crate::rollups::record::triggers::{id_of, misuse};
use crate::rollups::record::{Reason, marks};

export!(
    hyperbit_note_insert,
    hyperbit_note_update,
    hyperbit_note_delete,
    hyperbit_flush_rollups = |_| pending::flush()
);

pub static DELETES_PRUNE: BoolGuc = BoolGuc::new(
    true,
    GucDescription {
        name: c"hyperbit.deletes_prune",
        summary: c"Leaves deleted rows in the history of roll-ups.",
        detail: c"When off, they are taken out, as the old rows of an UPDATE are.",
    },
);

/// The first arguments of each condition are the roll-up's id and the row's table.
const ID: usize = 0;
const TABLE: usize = 1;

/// What one call of a condition, in one statement, does with the rows of one table.
#[derive(Clone, Copy)]
struct CallSite {
    stream: Stream,
    /// How many of the table's columns the roll-up reads.
    columns: usize,
    time: Option<TimeColumn>,
    /// Whether the rows go into parts.
    counts: bool,
    /// The reason with which the rows are marked, unless they are simply counted.
    reason: Option<Reason>,
    is_partition: bool,
    /// Whether deleted rows are taken out of their groups.
    takes_out_deleted: bool,
}

/// The state of a call site. It is `None` if the trigger has no roll-up, as after a restore of the table alone.
struct SiteState(Option<CallSite>);

impl ContextOwned for SiteState {
    type In<'m> = Self;
}

/// The arguments go on with the new row's columns.
#[inline(always)]
fn hyperbit_note_insert(call: &Call) -> Result<bool> {
    note(call, &[TableOid], 1, |site| site.count(call, Direction::In, 2))
}

/// The arguments go on with the old row's columns, and the new row's.
fn hyperbit_note_update(call: &Call) -> Result<bool> {
    // A row that moves between partitions is deleted and inserted. If a foreign key refers to it, it is shown here as
    // well, as a row of no table.
    if call.nullable(TABLE) == Some(Oid::INVALID) && call.trigger_argument(TABLE) == TableOid {
        return Ok(false);
    }
    note(call, &[TableOid], 2, |site| {
        let (old, new) = (2, 2 + site.columns);
        if (0..site.columns)
            .all(|index| is_same(call.nullable(old + index), call.nullable(new + index)))
        {
            return Ok(());
        }
        site.take_out(call, old)?;
        site.count(call, Direction::In, new)
    })
}

/// The arguments go on with the old row's `ctid` and its columns. A pruned row stays in the roll-up, so nothing is
/// evaluated for it.
fn hyperbit_note_delete(call: &Call) -> Result<bool> {
    note(call, &[TableOid, Ctid], 1, |site| {
        if site.takes_out_deleted || site.is_partition && call.was_row_moved(TABLE) {
            return site.take_out(call, 3);
        }
        site.mark(call, Reason::Deleted, 3);
        Ok(())
    })
}

/// Passes a row to `visit`, and returns whether the trigger must fire. After the id, the arguments must be these
/// `system_columns`, and then the columns of so many `rows`.
#[inline(always)]
fn note(
    call: &Call,
    system_columns: &[TriggerArgument],
    rows: usize,
    visit: impl FnOnce(CallSite) -> Result<()>,
) -> Result<bool> {
    // A statement inside ours, such as a trigger's, stores what is pending and so ends the stream.
    let known = call
        .with_known_site::<SiteState, _>(|state| state.0)
        .filter(|site| site.is_none_or(|it| it.stream.is_open()));
    let site = known.map_or_else(|| CallSite::open(call, system_columns, rows), Ok)?;
    site.map(visit).transpose()?;
    Ok(site.is_some() && known.is_none())
}

impl CallSite {
    /// Anybody may call a condition, so this makes sure that the caller is a trigger, with the right arguments.
    #[cold]
    fn open(call: &Call, system_columns: &[TriggerArgument], rows: usize) -> Result<Option<Self>> {
        if !(TABLE..)
            .zip(system_columns)
            .all(|(index, &column)| call.trigger_argument(index) == column)
        {
            return Err(misuse());
        }
        let table = Table::get(call.get(TABLE)).ok_or_else(misuse)?;
        let given = (TABLE + system_columns.len()..).take_while(|&it| call.has_argument(it));
        let given: Option<Vec<_>> = given.map(|it| call.argument_type(it)).collect();
        let site = match Target::find(id_of(call.required(ID, "roll-up")?), table.oid)? {
            Some(target) if given == Some(target.types.repeat(rows)) => {
                let (counts, reason) = treatment(&target, &table)?;
                Some(Self {
                    stream: Stream::open(&target),
                    columns: target.types.len(),
                    time: target.time,
                    counts,
                    reason,
                    is_partition: table.is_partition,
                    takes_out_deleted: target.rollup.keeps_history && !DELETES_PRUNE.is_on(),
                })
            }
            Some(target) if target.is_entitled => return Err(misuse()),
            _ => None,
        };
        call.with_site::<SiteState, _>(|_| SiteState(site), |state| state.0 = site);
        Ok(site)
    }

    /// Adds a row to its group, or takes it out. The row's columns begin at the argument `first`.
    #[inline(always)]
    fn count(self, call: &Call, direction: Direction, first: usize) -> Result<()> {
        if let Some(reason) = self.reason {
            self.mark(call, reason, first);
        }
        match self.counts {
            true => self.stream.push(direction, |column| call.nullable(first + column)),
            false => Ok(()),
        }
    }

    /// Takes out the old version of an updated row. The sketches and the extremes of its group keep its values.
    fn take_out(self, call: &Call, first: usize) -> Result<()> {
        self.mark(call, Reason::Updated, first);
        self.count(call, Direction::Out, first)
    }

    #[inline]
    fn mark(self, call: &Call, reason: Reason, first: usize) {
        match self.time {
            Some(time) => self.stream.mark(
                reason,
                [position_of(call.nullable(first + time.index)); 2],
                time.width,
            ),
            None => self.stream.mark(reason, [i64::MIN, i64::MAX], 0),
        }
    }
}

/// Decides whether this statement's rows are counted, and what mark they leave.
fn treatment(target: &Target, table: &Table) -> Result<(bool, Option<Reason>)> {
    let rollup = &target.rollup;
    Ok(if !target.is_entitled {
        (false, Some(Reason::Unentitled))
    } else if transaction::is_logical_worker() {
        let is_copying = table.is_being_synchronized() || rollup.table()?.is_being_synchronized();
        let counts = !rollup.parts()?.is_subscribed();
        (counts, (counts && is_copying).then_some(Reason::Loaded))
    } else if transaction::has_replica_role() {
        (false, Some(if is_restore_session() { Reason::Restored } else { Reason::Replica }))
    } else if is_restore_session() {
        // This waits for any session that is loading the parts, and keeps one from beginning.
        lock::relation(rollup.source, FOLDING_LOCK);
        match marks::has(rollup.view, Reason::Restoring) {
            true => (false, Some(Reason::Restored)),
            false => (true, Some(Reason::Loaded)),
        }
    } else {
        (true, None)
    })
}
