//! What running statements have written, on its way into parts and marks.
//!
//! It is kept by subtransaction, and stored only by the one that wrote it, so that both are rolled back together.
//! Preparing a builder takes far longer than a small statement does, so idle ones are kept.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::rc::Rc;

use pg::backend::error::with_reworded_error;
use pg::backend::lock;
use pg::backend::memory::{LongLived, work_mem};
use pg::backend::transaction::{self, Subtransaction};
use pg::heap::Snapshot;
use pg::{Oid, Value};

use super::builder::PartBuilder;
use super::folding::{FOLDING_LOCK, PartsTable};
use super::part::{Part, Unmergeable};
use super::target::Target;
use crate::error::{ERRCODE_DATA_EXCEPTION, Result, SqlError};
use crate::rollups::record::catalog::Catalog;
use crate::rollups::record::health::Health;
use crate::rollups::record::marks::{self, MOST_RANGES, Mark};
use crate::rollups::record::{Reason, trust};

/// One subtransaction's writes to one roll-up.
#[derive(Clone, Copy, PartialEq)]
pub struct Stream {
    pub view: Oid,
    pub subtransaction: Subtransaction,
}

/// Whether rows are added to their groups, or are the old versions that an update takes out.
#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    In,
    Out,
}

/// What a stream has yet to store.
struct Pending {
    stream: Stream,
    target: Rc<Target>,
    /// A builder for each [`Direction`], once there is a row for it.
    builders: [Option<Prepared>; 2],
    marks: Vec<Mark>,
}

struct Prepared {
    target: Rc<Target>,
    builder: LongLived<PartBuilder<'static>>,
    /// The `work_mem` that it was made under, in bytes.
    work_mem: usize,
}

thread_local! {
    // Neither is dropped as the process ends, when PostgreSQL must not be called.
    static BUSY: RefCell<ManuallyDrop<Vec<Pending>>> = const { RefCell::new(ManuallyDrop::new(Vec::new())) };
    static IDLE: RefCell<ManuallyDrop<Vec<Prepared>>> = const { RefCell::new(ManuallyDrop::new(Vec::new())) };
}

impl Prepared {
    fn get(target: &Rc<Target>) -> Result<Self> {
        let idle = IDLE.with_borrow_mut(|idle| {
            idle.retain(|it| it.target.is_current() && it.work_mem == work_mem());
            idle.iter()
                .position(|it| Rc::ptr_eq(&it.target, target))
                .map(|index| idle.swap_remove(index))
        });
        let make = || {
            let builder = LongLived::new(c"hyperbit roll-up", |memory| {
                let definition = target.rollup.definition(memory)?;
                PartBuilder::new(
                    &PartsTable::new(&target.rollup, &definition)?,
                    &definition,
                    &[],
                    work_mem() / 4 * 3,
                )
            });
            Ok(Self { target: target.clone(), builder: builder?, work_mem: work_mem() })
        };
        Ok(idle.unwrap_or_else(|| target.context.enter(make)))
    }

    /// Has the builder do something in the roll-up's context. An error may quote a value, and is reworded for a writer
    /// who may not read that.
    fn run(&mut self, work: impl Fn(&mut PartBuilder<'_>) -> Result<()>) -> Result<()> {
        let Target { rollup, attnums, context, .. } = &*self.target;
        let may_read = rollup.table()?.shows_statistics_of(attnums.iter().copied());
        let mut work = || context.enter(|| self.builder.with(&work));
        if may_read {
            work();
            return Ok(());
        }
        let message = format!("{rollup} could not take a row");
        let work = || {
            work();
            Ok(())
        };
        with_reworded_error(work, |error| {
            error.replaced_by(message).hint("A role that may read the table is told why.")
        });
        Ok(())
    }

    fn release(self) {
        IDLE.with_borrow_mut(|idle| idle.push(self));
    }
}

impl Stream {
    /// Begins the current subtransaction's stream for a roll-up, unless it has one.
    pub fn open(target: &Rc<Target>) -> Self {
        let stream = Self { view: target.rollup.view, subtransaction: Subtransaction::current() };
        BUSY.with_borrow_mut(|busy| {
            // What a failed statement has left is of no use.
            busy.retain(|it| it.stream.subtransaction.is_in_force());
            if busy.iter().all(|it| it.stream != stream) {
                busy.push(Pending {
                    stream,
                    target: target.clone(),
                    builders: [None, None],
                    marks: Vec::new(),
                });
            }
        });
        stream
    }

    /// Lends out what the stream has pending. Returns `None` if a statement inside ours has stored that, and so ended
    /// the stream.
    #[inline(always)]
    fn with<R>(self, visit: impl FnOnce(&mut Pending) -> R) -> Option<R> {
        BUSY.with_borrow_mut(|busy| busy.iter_mut().find(|it| it.stream == self).map(visit))
    }

    #[inline(always)]
    pub fn is_open(self) -> bool {
        self.with(|_| ()).is_some()
    }

    /// Adds a row to an open stream. `value` is called with the index of each column that the roll-up reads.
    #[inline]
    pub fn push<'a>(
        self,
        direction: Direction,
        value: impl Fn(usize) -> Option<Value<'a>>,
    ) -> Result<()> {
        let push = |prepared: &mut Prepared| {
            prepared.builder.with(|builder| {
                builder.feed.push(&value);
                builder.feed.is_full()
            })
        };
        match self.with(|it| it.builders[direction as usize].as_mut().map(push)).flatten() {
            Some(false) => Ok(()),
            Some(true) => self.with_builder(direction, |prepared| prepared.run(|it| it.digest())),
            None => self.with_builder(direction, |prepared| match push(prepared) {
                true => prepared.run(|it| it.digest()),
                false => Ok(()),
            }),
        }
    }

    /// Adds a part that no row of the table stands for to an open stream.
    pub fn push_history(self, part: &Part<'_>) -> Result<()> {
        self.with_builder(Direction::In, |prepared| {
            prepared.run(|builder| {
                builder.add_stored(part.clone());
                Ok(())
            })
        })
    }

    /// The owner's code may write to a table too, so the stream is taken off the list while its builder works.
    fn with_builder(
        self,
        direction: Direction,
        work: impl FnOnce(&mut Prepared) -> Result<()>,
    ) -> Result<()> {
        let mut pending = take(|it| it == self).expect("the stream is open");
        let builder = match &mut pending.builders[direction as usize] {
            Some(prepared) => prepared,
            slot => slot.insert(Prepared::get(&pending.target)?),
        };
        work(builder)?;
        BUSY.with_borrow_mut(|busy| busy.insert(0, pending));
        Ok(())
    }

    /// Adds a row to one of an open stream's marks. `times` are the row's first and last possible position in the time
    /// column, and positions that are within `slack` of each other share a range.
    #[inline]
    pub fn mark(self, reason: Reason, times: [i64; 2], slack: u64) {
        self.with(|Pending { marks, .. }| {
            let index = marks.iter().position(|it| it.reason == reason).unwrap_or_else(|| {
                marks.push(Mark::empty(reason));
                marks.len() - 1
            });
            marks[index].times.cover(times, slack, MOST_RANGES);
            marks[index].rows += 1;
        });
    }
}

/// Takes the first stream that passes a test off the list.
fn take(test: impl Fn(Stream) -> bool) -> Option<Pending> {
    BUSY.with_borrow_mut(|busy| {
        busy.iter().position(|it| test(it.stream)).map(|index| busy.remove(index))
    })
}

/// Stores all that the current subtransaction has pending.
pub fn flush() -> Result<()> {
    let current = Subtransaction::current();
    while let Some(Pending { target, builders, marks, .. }) =
        take(|it| it.subtransaction == current)
    {
        for (direction, mut prepared) in [Direction::In, Direction::Out]
            .into_iter()
            .zip(builders)
            .filter_map(|(a, b)| Some((a, b?)))
        {
            prepared.run(|builder| store_parts(builder, direction))?;
            prepared.release();
        }
        marks.into_iter().try_for_each(|mark| store_mark(&target, mark))?;
        trust::note_stored();
    }
    Ok(())
}

fn store_parts(builder: &mut PartBuilder<'_>, direction: Direction) -> Result<()> {
    let table = builder.table.clone();
    // The lock keeps a rebuild from counting the rows meanwhile, and only a new snapshot shows that none has.
    let may_be_uncounted = direction == Direction::Out
        && !transaction::uses_xact_snapshot()
        && marks::has(table.rollup.view, Reason::Omitted)
        && lock::try_relation(table.rollup.source, FOLDING_LOCK);
    Snapshot::of_transaction(|snapshot| {
        table.open(snapshot, |folder| {
            builder.finish(|group, memory| {
                if !group.stored.is_empty() {
                    folder.add_history(&group.stored).unwrap_or_else(|Unmergeable| {
                        let message = format!("a row cannot be merged into its group of {}", table.rollup);
                        SqlError::new(ERRCODE_DATA_EXCEPTION, message)
                            .detail("A total would overflow, or a sketch has another hash scheme than the group's.")
                            .raise()
                    });
                }
                for part in &group.built {
                    match direction {
                        Direction::In => folder.add(part),
                        Direction::Out if may_be_uncounted && folder.try_empty(part) => {}
                        Direction::Out => folder.add(&Part {
                            changed_rows: [part.rows, 0],
                            ..table.merger.negated(part, memory)
                        }),
                    }
                }
            })
        })
    })
}

fn store_mark(target: &Rc<Target>, mark: Mark) -> Result<()> {
    let rollup = &target.rollup;
    if Catalog::find().is_none() {
        return if mark.reason == Reason::Deleted && target.is_entitled {
            count_deleted(target, mark.rows)
        } else {
            Ok(())
        };
    }
    if mark.reason == Reason::Loaded {
        // The roll-up may have counted these rows before, if they have been pruned and loaded again.
        let history = Health::of(rollup, &rollup.table()?.inheritance_tree(None)).history();
        marks::add(rollup.view, Mark::new(Reason::Returned, mark.times.intersection(&history)));
    }
    marks::add(rollup.view, mark);
    Ok(())
}

/// Before `ALTER EXTENSION UPDATE` there is no table of marks, so deleted rows are counted in any one group's parts.
fn count_deleted(target: &Rc<Target>, rows: i64) -> Result<()> {
    let mut prepared = Prepared::get(target)?;
    prepared.run(|PartBuilder { table, .. }| {
        Snapshot::of_transaction(|snapshot| {
            table.open(snapshot, |folder| {
                table.lookup_index.map(|index| {
                    folder.heap.for_each_in(index, |row| {
                        let like = folder.layout.read(&row.values);
                        folder.add(&Part {
                            rows: 0,
                            changed_rows: [0, rows],
                            states: vec![None; like.states.len()],
                            ..like
                        });
                        false
                    })
                });
                Ok(())
            })
        })
    })?;
    prepared.release();
    Ok(())
}

/// Whether a statement that is still running has written rows that aren't in a roll-up's parts or marks yet.
pub fn has_rows_of(view: Oid) -> bool {
    BUSY.with_borrow(|busy| {
        busy.iter().any(|it| it.stream.view == view && it.stream.subtransaction.is_in_force())
    })
}
