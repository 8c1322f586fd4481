//! The limit on the time that our statistics may add to the planning of one statement.
//!
//! They may double the planning time or add five milliseconds, whichever is more. Work is counted rather than
//! timed, and what a session has cached is charged as if it were not cached, so a query gets the same plan each
//! time. Whatever the budget doesn't cover is left to PostgreSQL.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pg::planner::{Planner, PlannerRun};

/// An amount of work, in units of about a nanosecond.
pub type Work = usize;

pub const MICROSECOND: Work = 1000;

/// The work that any statement may spend. The rest of the five milliseconds is for reading samples.
const ALLOWANCE: Work = 4000 * MICROSECOND;

/// One statement's samples may take `FIRST_BYTES` of memory, plus `TABLE_BYTES` for each table, up to
/// `MOST_BYTES`. This bounds the time that a new session takes to read them. The limit grows with the tables
/// because a new session also has to read each table's catalog entries.
const FIRST_BYTES: usize = 1 << 20;
const TABLE_BYTES: usize = 1 << 19;
const MOST_BYTES: usize = 6 << 20;

/// The work of reading one byte of samples in a new session, beyond what PostgreSQL then spends on its
/// catalogs.
const READ_BYTE: Work = 1;

/// A lower bound on the work that PostgreSQL spends on planning one table's scans.
const PG_WORK_PER_TABLE: Work = 10 * MICROSECOND;

/// The work and memory that our statistics have used, and may use, in planning one statement.
#[derive(Default)]
pub struct Budget {
    spent: Cell<Work>,
    /// A lower bound on the work of PostgreSQL's own planning so far.
    earned: Cell<Work>,
    tables: Cell<usize>,
    /// The memory of the samples that the statement has used.
    bytes: Cell<usize>,
}

thread_local! {
    static CURRENT: RefCell<Option<(PlannerRun, Rc<Budget>)>> = const { RefCell::new(None) };
}

impl Budget {
    /// Returns the budget of the statement being planned, which all its subqueries share.
    pub fn of(planner: Planner) -> Rc<Self> {
        let run = planner.run();
        CURRENT.with_borrow_mut(|current| {
            current.take_if(|(owner, _)| *owner != run);
            current.get_or_insert_with(|| (run, Rc::default())).1.clone()
        })
    }

    fn limit(&self) -> Work {
        self.earned.get().saturating_sub(READ_BYTE * self.bytes.get()).max(ALLOWANCE)
    }

    pub fn is_spent(&self) -> bool {
        self.spent.get() >= self.limit()
    }

    pub fn earned(&self) -> Work {
        self.earned.get()
    }

    /// Records work that PostgreSQL has done, which can raise our limit.
    pub fn earn(&self, work: Work) {
        self.earned.set(self.earned.get() + work);
    }

    /// Records that PostgreSQL has planned the scans of this many tables.
    pub fn earn_for_tables(&self, tables: usize) {
        self.tables.set(self.tables.get() + tables);
        self.earn(PG_WORK_PER_TABLE * tables);
    }

    /// Charges work that we have done, even if it exceeds the limit.
    pub fn spend(&self, work: Work) {
        self.spent.set(self.spent.get().saturating_add(work));
    }

    /// Returns the work still available for anything but estimating joins' rows. The last third of the limit is
    /// reserved for those estimates, which all the other work only serves.
    pub fn spare(&self) -> Work {
        (self.limit() * 2 / 3).saturating_sub(self.spent.get())
    }

    /// Charges `work` and returns true, if it is no more than [`Self::spare`]. Otherwise charges nothing.
    pub fn try_spend(&self, work: Work) -> bool {
        let is_affordable = work <= self.spare();
        if is_affordable {
            self.spend(work);
        }
        is_affordable
    }

    /// Whether the memory limit allows another sample, or another column of a sample, to be read.
    pub fn has_room(&self) -> bool {
        self.bytes.get() < (FIRST_BYTES + TABLE_BYTES * self.tables.get()).min(MOST_BYTES)
    }

    /// Counts the bytes of a sample or column that has been read toward the memory limit.
    pub fn count_bytes(&self, bytes: usize) {
        self.bytes.set(self.bytes.get() + bytes);
    }
}
