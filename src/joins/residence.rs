//! How much of a table is likely to be in memory.
//!
//! A loop of look-ups over a cold disk is the worst plan there is, so doubt counts against it. A page is
//! taken to be in memory only as far as the query's tables fit there twice over, and as either the whole
//! database fits or the table's own counts show that its pages are hardly ever read.

use pg::backend::activity::TableStats;
use pg::planner::{CostSettings, Leaf, Rel};

use crate::neighbours::CUSTOM_APPENDS;
use crate::statistics::cache;

/// The share of the pages that is taken to be read from disk whatever the evidence.
const DOUBT: f64 = 0.02;

/// A loop visits the same pages over and over, so each read stands for this many visits.
const VISITS: f64 = 10.0;

/// What is assumed of one table's pages.
#[derive(Clone, Copy)]
pub struct Residence {
    /// The share that needs no read from disk.
    pub in_memory: f64,
    /// The share that is in shared buffers.
    pub buffered: f64,
}

impl Residence {
    pub const WHOLE: Self = Self { in_memory: 1.0 - DOUBT, buffered: 1.0 };

    /// Whether the table could be much quicker to read at random than we assume. The operating system may
    /// cache more than `effective_cache_size`, and the pages that a query wants may be the popular ones.
    pub fn is_in_doubt(self) -> bool {
        self.in_memory.min(self.buffered) < 0.9
    }
}

/// How far the memory goes, for one query.
pub struct CacheCoverage {
    /// The share of the query's pages that shared buffers can hold.
    buffered: f64,
    /// The shares of its pages, and of the database's, that all the memory can.
    of_query: f64,
    of_database: f64,
}

impl CacheCoverage {
    pub fn of(tables: &[Rel]) -> Self {
        let heaps =
            tables.iter().filter_map(|&table| Leaf::all_of(table, CUSTOM_APPENDS)).flatten();
        let pages: f64 = heaps.map(|heap| heap.rel().pages() + heap.rel().index_pages()).sum();
        let CostSettings {
            shared_buffers: buffer_pages, effective_cache_size: cache_pages, ..
        } = CostSettings::current();
        let memory = cache_pages.max(buffer_pages);
        let share = |room: f64, pages: f64| (room / pages.max(1.0)).min(1.0);
        Self {
            buffered: share(buffer_pages, pages),
            of_query: share(memory / 2.0, pages),
            of_database: cache::database_pages().map_or(0.0, |pages| share(memory, pages)),
        }
    }

    /// What to assume of a table that has these cumulative statistics.
    pub fn residence(&self, activity: Option<TableStats>) -> Residence {
        let by_counts = activity.filter(|it| it.blocks_fetched > 0).map_or(0.0, |it| {
            1.0 - VISITS * (it.blocks_fetched - it.blocks_hit) as f64 / it.blocks_fetched as f64
        });
        let in_memory = (1.0 - DOUBT) * self.of_query.min(self.of_database.max(by_counts));
        Residence { in_memory, buffered: self.buffered }
    }
}
