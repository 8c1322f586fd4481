//! What the steps of a join cost on a machine with caches, beyond what PostgreSQL charges for them.
//!
//! The unit is the time in which a sequential scan passes one row, which PostgreSQL calls
//! `cpu_tuple_cost`. The constants are rounded from a least-squares fit to the times of plans;
//! `make bench-planner SET=fit` makes one.

/// The bytes of a page.
const PAGE: f64 = 8192.0;

/// Copying a page from the operating system's cache into a shared buffer.
const COPY_PAGE: f64 = 80.0;

/// How far reading at random in so many bytes has left the processor's caches behind, from 0 to 1. There
/// are several caches and they are shared, so it rises with the logarithm and has no step.
pub fn missing(bytes: f64) -> f64 {
    const ALL_HIT: f64 = (1 << 19) as f64;
    const ALL_MISS: f64 = (1 << 26) as f64;
    ((bytes / ALL_HIT).ln() / (ALL_MISS / ALL_HIT).ln()).clamp(0.0, 1.0)
}

/// An entry that a scan of an index finds.
pub const INDEX_ENTRY: f64 = 0.7;

/// A row that a join gives.
pub const JOINED_ROW: f64 = 2.0;

/// A pair of rows that a nested loop compares without an index.
pub const COMPARED_PAIR: f64 = 1.0;

/// A row that a merge join reads.
pub const MERGED_ROW: f64 = 2.5;

/// A row that a hash join writes to a file and reads again.
pub const SPILLED_ROW: f64 = 5.0;

/// A comparison in a sort.
pub const COMPARISON: f64 = 0.5;

/// Sorting some rows.
pub fn sorting(rows: f64) -> f64 {
    COMPARISON * rows * rows.max(2.0).log2()
}

/// A hash table in memory.
#[derive(Clone, Copy, Debug)]
pub struct HashTable {
    missing: f64,
}

impl HashTable {
    /// One for so many rows of a width, of which at most `limit` bytes are held at a time.
    pub fn of(rows: f64, width: f64, limit: f64) -> Self {
        const ROW_OVERHEAD: f64 = 44.0;
        Self { missing: missing((rows * (width + ROW_OVERHEAD)).min(limit)) }
    }

    /// Putting a row in it.
    pub fn insertion(self) -> f64 {
        3.0 + 6.0 * self.missing
    }

    /// Looking for a key in it.
    pub fn probe(self) -> f64 {
        1.7 + 8.5 * self.missing
    }

    /// Looking for a key in it as a cache, which keeps its entries in order of use.
    pub fn recall(self) -> f64 {
        6.0 + 8.0 * self.missing
    }

    /// Putting a key in it as a cache, with that key's rows.
    pub fn remembering(self, rows: f64) -> f64 {
        5.0 + 5.0 * rows
    }
}

/// A table or an index whose pages are read at random.
#[derive(Clone, Copy, Debug)]
pub struct Pages {
    /// How many it has.
    pub count: f64,
    /// The share of them that is in shared buffers.
    pub buffered: f64,
}

impl Pages {
    fn copying(self) -> f64 {
        (1.0 - self.buffered) * COPY_PAGE
    }

    /// Going from an index's root to a leaf.
    pub fn descent(self) -> f64 {
        8.0 + self.far_descent() + self.copying()
    }

    fn far_descent(self) -> f64 {
        40.0 * missing(self.count * PAGE)
    }

    /// What so many descents save if they are for keys in order, and so mostly pass the last one's pages.
    pub fn descending_in_order(self, descents: f64) -> f64 {
        (descents - self.count).max(0.0) * self.far_descent()
    }

    /// Fetching some of a table's rows in the order of an index. Its `correlation` with the table's order
    /// tells how often the next row is on the same page.
    pub fn fetching(self, rows: f64, correlation: f64) -> f64 {
        let first = rows.min(1.0);
        self.visiting(rows, first + (rows - first) * (1.0 - correlation * correlation))
    }

    /// Fetching them in the table's order, by way of a bitmap.
    pub fn fetching_in_order(self, rows: f64) -> f64 {
        const BITMAP: f64 = 30.0;
        BITMAP + self.visiting(rows, rows.min(self.count))
    }

    fn visiting(self, rows: f64, pages: f64) -> f64 {
        3.5 * rows + pages * (2.0 + 11.0 * missing(self.count * PAGE) + self.copying())
    }
}
