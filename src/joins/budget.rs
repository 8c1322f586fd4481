//! The limit on what statistics may add to the planning of one statement.
//!
//! They may double the time or add five milliseconds, whichever is more. Work is counted and not timed,
//! and what a session has cached is counted as if it had not, so a query gets the same plan each time.
//! Whatever the budget doesn't stretch to is left to PostgreSQL.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pg::planner::{Planner, PlannerRun};

/// An amount of work, in steps of about a nanosecond.
pub type Work = usize;

pub const MICROSECOND: Work = 1000;

/// What any statement may spend. The rest of the five milliseconds is for reading samples.
const ALLOWANCE: Work = 4000 * MICROSECOND;

/// The memory that the samples of one statement may take: at first, more for each table, and at most. It
/// bounds the time that a new session takes to read them, as PostgreSQL then reads each table's catalogs.
const FIRST_BYTES: usize = 1 << 20;
const TABLE_BYTES: usize = 1 << 19;
const MOST_BYTES: usize = 6 << 20;

/// What a new session spends on a byte of samples, beyond what PostgreSQL then spends on its catalogs.
const READ_BYTE: Work = 1;

/// The least that PostgreSQL spends on a table.
const OWN_TABLE: Work = 10 * MICROSECOND;

#[derive(Default)]
pub struct Budget {
    spent: Cell<Work>,
    /// The least that PostgreSQL's own planning has taken.
    earned: Cell<Work>,
    tables: Cell<usize>,
    bytes: Cell<usize>,
}

thread_local! {
    static CURRENT: RefCell<Option<(PlannerRun, Rc<Budget>)>> = const { RefCell::new(None) };
}

impl Budget {
    /// The budget that all of a statement's subqueries share.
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

    /// Notes work that PostgreSQL has done.
    pub fn earn(&self, work: Work) {
        self.earned.set(self.earned.get() + work);
    }

    /// Notes that PostgreSQL has planned the scans of some tables.
    pub fn earn_for_tables(&self, tables: usize) {
        self.tables.set(self.tables.get() + tables);
        self.earn(OWN_TABLE * tables);
    }

    /// Notes work that we have done.
    pub fn spend(&self, work: Work) {
        self.spent.set(self.spent.get().saturating_add(work));
    }

    /// What may yet go into anything but sizing joins. The rest is kept back for that, which the other
    /// work only serves.
    pub fn spare(&self) -> Work {
        (self.limit() * 2 / 3).saturating_sub(self.spent.get())
    }

    /// Pays for some work, if that much is spare.
    pub fn afford(&self, work: Work) -> bool {
        let is_affordable = work <= self.spare();
        if is_affordable {
            self.spend(work);
        }
        is_affordable
    }

    /// Whether another part of a sample may be read.
    pub fn has_room(&self) -> bool {
        self.bytes.get() < (FIRST_BYTES + TABLE_BYTES * self.tables.get()).min(MOST_BYTES)
    }

    /// Notes the memory of a part that has been read.
    pub fn hold(&self, bytes: usize) {
        self.bytes.set(self.bytes.get() + bytes);
    }
}
