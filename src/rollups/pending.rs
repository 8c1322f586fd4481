//! The rows that running statements have written, on their way into parts.
//!
//! They are kept by subtransaction, and stored only by the one that wrote them, so that both are rolled
//! back together. Preparing a maker takes far longer than a small statement does, so idle ones are kept.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;

use pg::backend::error::with_reworded_error;
use pg::backend::invalidation;
use pg::backend::memory::{LongLived, work_mem};
use pg::backend::transaction::Subtransaction;
use pg::{Oid, Value};

use super::maker::Maker;
use super::objects::{Context, Rollup};
use super::part::Effect;
use crate::error::{ERRCODE_WRONG_OBJECT_TYPE, Result, SqlError};

/// Whose rows they are, and what has happened to them.
#[derive(Clone, Copy, PartialEq)]
pub struct Stream {
    pub view: Oid,
    pub subtransaction: Subtransaction,
    pub effect: Effect,
}

pub struct Prepared {
    pub rollup: Rollup,
    context: Context,
    pub maker: LongLived<Maker<'static>>,
    /// The count of changes to the catalogs, and the `work_mem`, that it was made under.
    circumstances: (u64, usize),
}

thread_local! {
    // Neither is dropped as the process ends, when PostgreSQL must not be called.
    static BUSY: RefCell<ManuallyDrop<Vec<(Stream, Prepared)>>> = const { RefCell::new(ManuallyDrop::new(Vec::new())) };
    static IDLE: RefCell<ManuallyDrop<Vec<Prepared>>> = const { RefCell::new(ManuallyDrop::new(Vec::new())) };
    static CHANGES: Cell<u64> = const { Cell::new(0) };
}

pub fn install() {
    invalidation::on_relation_change(|_| CHANGES.set(CHANGES.get() + 1));
    invalidation::on_code_change(|_| CHANGES.set(CHANGES.get() + 1));
}

fn circumstances() -> (u64, usize) {
    (CHANGES.get(), work_mem())
}

impl Prepared {
    fn get(view: Oid) -> Result<Self> {
        let idle = IDLE.with_borrow_mut(|idle| {
            idle.retain(|it| it.circumstances == circumstances());
            idle.iter()
                .position(|it| it.rollup.view.oid == view)
                .map(|place| idle.swap_remove(place))
        });
        idle.map_or_else(|| Self::new(view), Ok)
    }

    fn new(view: Oid) -> Result<Self> {
        let circumstances = circumstances();
        let rollup = Rollup::find(view).ok_or_else(|| {
            SqlError::new(
                ERRCODE_WRONG_OBJECT_TYPE,
                "a roll-up's trigger names a view that is not a roll-up",
            )
            .hint("Drop the trigger.")
        })?;
        let context = rollup.context()?;
        let make = || {
            LongLived::new(c"hyperbit roll-up", |memory| {
                Maker::new(&rollup, &rollup.definition(memory)?, None)
            })
        };
        Ok(Self { maker: context.enter(make)?, rollup, context, circumstances })
    }

    /// Has the maker do something as the roll-up's owner. An error may quote a value, which a writer need not
    /// have the right to read.
    fn run(&mut self, work: impl Fn(&mut Maker<'_>) -> Result<()>) -> Result<()> {
        let may_read =
            self.maker.with(|it| it.table.shows_statistics_of(it.feed.columns().map(|it| it.0)));
        let message =
            (!may_read).then(|| format!("roll-up {} could not take a row", self.rollup.view));
        let mut work = || self.context.enter(|| self.maker.with(&work));
        let Some(message) = message else { return work() };
        with_reworded_error(work, |error| {
            error.replaced_by(message).hint("A role that may read the table is told why.")
        });
        Ok(())
    }
}

impl Stream {
    /// The owner's code may write to the table too, so no list is borrowed while a maker works.
    fn take(self) -> Result<Prepared> {
        let busy = BUSY.with_borrow_mut(|busy| {
            // What a failed statement has left is of no use.
            busy.retain(|(stream, _)| stream.subtransaction.is_in_force());
            busy.iter().position(|it| it.0 == self).map(|place| busy.swap_remove(place).1)
        });
        busy.map_or_else(|| Prepared::get(self.view), Ok)
    }

    pub fn with<R>(self, visit: impl FnOnce(&mut Prepared) -> Result<R>) -> Result<R> {
        let mut prepared = self.take()?;
        let result = visit(&mut prepared)?;
        BUSY.with_borrow_mut(|busy| busy.push((self, prepared)));
        Ok(result)
    }

    /// Adds a row, whose value is asked for by the place of each column that the roll-up reads.
    #[inline]
    pub fn push<'a>(self, value: impl Fn(usize) -> Option<Value<'a>>) -> Result<()> {
        let push = |prepared: &mut Prepared| {
            prepared.maker.with(|maker| {
                maker.feed.push(&value);
                maker.feed.is_full()
            })
        };
        let at_hand = BUSY.with_borrow_mut(|busy| {
            busy.iter_mut().find(|it| it.0 == self).map(|it| push(&mut it.1))
        });
        if at_hand.map_or_else(|| self.with(|prepared| Ok(push(prepared))), Ok)? {
            self.with(|prepared| prepared.run(|maker| maker.digest(self.effect)))?;
        }
        Ok(())
    }
}

/// Stores all that the current subtransaction has pending.
pub fn flush() -> Result<()> {
    let current = Subtransaction::current();
    let next = || {
        BUSY.with_borrow(|busy| busy.iter().map(|it| it.0).find(|it| it.subtransaction == current))
    };
    while let Some(stream) = next() {
        let mut prepared = stream.take()?;
        prepared.run(|maker| maker.finish(stream.effect))?;
        IDLE.with_borrow_mut(|idle| idle.push(prepared));
    }
    Ok(())
}

/// Whether a statement that is still running has written rows that aren't in a roll-up's parts yet.
pub fn has_rows_of(view: Oid) -> bool {
    BUSY.with_borrow(|busy| {
        busy.iter().any(|(it, _)| it.view == view && it.subtransaction.is_in_force())
    })
}
