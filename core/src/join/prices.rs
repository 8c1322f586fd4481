//! Surcharges: what the steps of a join cost on a machine with caches, beyond what PostgreSQL charges for them.
//!
//! Every cost here is a multiple of `cpu_tuple_cost`, taken as the time in which a sequential scan passes one
//! row. The constants are rounded from a least-squares fit to the times of plans; `make bench-planner SET=fit`
//! makes such a fit.

/// The size of a page in bytes: PostgreSQL's default `BLCKSZ`.
const PAGE: f64 = 8192.0;

/// The cost of copying a page from the operating system's cache into a shared buffer.
const COPY_PAGE: f64 = 80.0;

/// Returns how badly random reads within `bytes` of memory miss the processor's caches, from 0 at 512 kB to 1
/// at 64 MB. There are several caches and they are shared, so the figure rises with the logarithm of the size
/// and has no step.
pub fn missing(bytes: f64) -> f64 {
    const ALL_HIT: f64 = (1 << 19) as f64;
    const ALL_MISS: f64 = (1 << 26) as f64;
    ((bytes / ALL_HIT).ln() / (ALL_MISS / ALL_HIT).ln()).clamp(0.0, 1.0)
}

/// The cost of each index tuple that an index scan finds.
pub const INDEX_ENTRY: f64 = 0.7;

/// The cost of each row that a join emits.
pub const JOINED_ROW: f64 = 2.0;

/// The cost of each pair of rows that a nested loop compares without an index.
pub const COMPARED_PAIR: f64 = 1.0;

/// The cost of each row that a merge join reads.
pub const MERGED_ROW: f64 = 2.5;

/// The cost of each row that a hash join writes to a batch file and reads again.
pub const SPILLED_ROW: f64 = 5.0;

/// The cost of each comparison in a sort.
pub const COMPARISON: f64 = 0.5;

/// Returns the cost of sorting `rows` rows.
pub fn sorting(rows: f64) -> f64 {
    COMPARISON * rows * rows.max(2.0).log2()
}

/// The costs of using a hash table in memory, which depend on its size.
#[derive(Clone, Copy, Debug)]
pub struct HashTable {
    missing: f64,
}

impl HashTable {
    /// Describes a hash table of `rows` rows of `width` bytes each, of which at most `limit` bytes are in
    /// memory at a time.
    pub fn of(rows: f64, width: f64, limit: f64) -> Self {
        const ROW_OVERHEAD: f64 = 44.0;
        Self { missing: missing((rows * (width + ROW_OVERHEAD)).min(limit)) }
    }

    /// Returns the cost of inserting one row.
    pub fn insertion(self) -> f64 {
        3.0 + 6.0 * self.missing
    }

    /// Returns the cost of one probe.
    pub fn probe(self) -> f64 {
        1.7 + 8.5 * self.missing
    }

    /// Returns the cost of one look-up in a Memoize cache, which also keeps its entries in order of use.
    pub fn recall(self) -> f64 {
        6.0 + 8.0 * self.missing
    }

    /// Returns the cost of adding one key, with its `rows` rows, to a Memoize cache.
    pub fn remembering(self, rows: f64) -> f64 {
        5.0 + 5.0 * rows
    }
}

/// A table or an index whose pages are read at random.
#[derive(Clone, Copy, Debug)]
pub struct Pages {
    /// The number of pages.
    pub count: f64,
    /// The share of the pages that is in shared buffers, from 0 to 1.
    pub buffered: f64,
}

impl Pages {
    /// Returns the expected cost of bringing one page into shared buffers.
    fn copying(self) -> f64 {
        (1.0 - self.buffered) * COPY_PAGE
    }

    /// Returns the cost of one descent from an index's root to a leaf.
    pub fn descent(self) -> f64 {
        8.0 + self.far_descent() + self.copying()
    }

    /// Returns the part of a descent's cost that is due to misses in the processor's caches.
    fn far_descent(self) -> f64 {
        40.0 * missing(self.count * PAGE)
    }

    /// Returns the total cost that `descents` descents save if their keys come in order, so that most visit the
    /// same pages as the descent before.
    pub fn descending_in_order(self, descents: f64) -> f64 {
        (descents - self.count).max(0.0) * self.far_descent()
    }

    /// Returns the cost of fetching `rows` heap tuples in the order of an index. The index's `correlation` with
    /// the heap's order tells how often the next tuple is on the same page.
    pub fn fetching(self, rows: f64, correlation: f64) -> f64 {
        let first = rows.min(1.0);
        self.visiting(rows, first + (rows - first) * (1.0 - correlation * correlation))
    }

    /// Returns the cost of fetching `rows` heap tuples in the heap's order, as a bitmap heap scan does.
    pub fn fetching_in_order(self, rows: f64) -> f64 {
        const BITMAP: f64 = 30.0;
        BITMAP + self.visiting(rows, rows.min(self.count))
    }

    fn visiting(self, rows: f64, pages: f64) -> f64 {
        3.5 * rows + pages * (2.0 + 11.0 * missing(self.count * PAGE) + self.copying())
    }
}
