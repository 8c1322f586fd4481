//! How much of a table is likely to be in memory.
//!
//! A nested loop of index look-ups on a cold disk is the worst plan there is, so the estimate is pessimistic.
//! Pages count as in memory only to the extent that the query's tables fit in half the memory, and that either
//! the whole database fits or the table's cumulative statistics show hardly any reads.

use pg::backend::activity::TableStats;
use pg::planner::{CostSettings, Leaf, Rel};

use crate::neighbours::CUSTOM_APPENDS;
use crate::statistics::cache;

/// The fraction of the pages that is assumed to be read from disk whatever the evidence.
const MIN_READ_FRACTION: f64 = 0.02;

/// How many buffer fetches each counted read stands for, since a nested loop visits the same pages repeatedly.
const FETCHES_PER_READ: f64 = 10.0;

/// Where one table's pages are assumed to be.
#[derive(Clone, Copy)]
pub struct Residence {
    /// The fraction of the pages that needs no read from disk.
    pub in_memory: f64,
    /// The fraction of the pages that is in shared buffers.
    pub buffered: f64,
}

impl Residence {
    /// The most optimistic assumption: the table is fully cached.
    pub const FULLY_CACHED: Self = Self { in_memory: 1.0 - MIN_READ_FRACTION, buffered: 1.0 };

    /// Whether the table could be much quicker to read at random than we assume. The operating system may
    /// cache more than `effective_cache_size`, and the pages that a query wants may be the popular ones.
    pub fn is_in_doubt(self) -> bool {
        self.in_memory.min(self.buffered) < 0.9
    }
}

/// How much of one query's data, and of the database, fits in memory.
pub struct CacheCoverage {
    /// The fraction of the query's heap and index pages that `shared_buffers` can hold.
    buffered: f64,
    /// The fraction of those pages that fits in half the memory. The memory is `effective_cache_size` or
    /// `shared_buffers`, whichever is larger.
    of_query: f64,
    /// The fraction of the database's pages that fits in the memory, or 0 if the database's size is unknown.
    of_database: f64,
}

impl CacheCoverage {
    pub fn of(tables: &[Rel]) -> Self {
        let heaps =
            tables.iter().filter_map(|&table| Leaf::all_of(table, CUSTOM_APPENDS)).flatten();
        let pages: f64 = heaps.map(|heap| heap.rel().pages() + heap.rel().index_pages()).sum();
        let CostSettings { shared_buffers, effective_cache_size, .. } = CostSettings::current();
        let memory = effective_cache_size.max(shared_buffers);
        let share = |room: f64, pages: f64| (room / pages.max(1.0)).min(1.0);
        Self {
            buffered: share(shared_buffers, pages),
            of_query: share(memory / 2.0, pages),
            of_database: cache::database_pages().map_or(0.0, |pages| share(memory, pages)),
        }
    }

    /// Returns where a table's pages are assumed to be, given its cumulative statistics.
    pub fn residence(&self, activity: Option<TableStats>) -> Residence {
        let by_counts = activity.filter(|it| it.blocks_fetched > 0).map_or(0.0, |it| {
            1.0 - FETCHES_PER_READ * (it.blocks_fetched - it.blocks_hit) as f64
                / it.blocks_fetched as f64
        });
        let in_memory =
            (1.0 - MIN_READ_FRACTION) * self.of_query.min(self.of_database.max(by_counts));
        Residence { in_memory, buffered: self.buffered }
    }
}
