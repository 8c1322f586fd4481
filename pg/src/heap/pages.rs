//! Reading a whole heap table, a few pages at a time.
//!
//! PostgreSQL's own heap scan finds the pages and decides which of their tuples are visible, so it handles
//! snapshots, serialisable conflicts, pruning, ring buffers and parallel block ranges. We only deform the tuples
//! that it has found.

use pgrx::pg_sys::{self, HeapScanDescData, Relation, TableScanDesc};

use super::Batch;
use super::deform::Deformer;
use super::page::{CACHE_LINE, HeapPage, prefetch};
use super::pinned::PinnedTuples;
use super::visible::turn_page;
use crate::backend::bridge::protect;

const PAGE_SIZE: usize = pg_sys::BLCKSZ as usize;

/// Begins a sequential scan, as `table_beginscan` does in C. With `in_order`, it starts at the first
/// page even if another scan of the table is under way.
///
/// # Safety
/// The relation must be open and have storage. The relation and the snapshot must outlast the scan.
pub(crate) unsafe fn begin_scan(
    relation: Relation,
    snapshot: pg_sys::Snapshot,
    in_order: bool,
) -> TableScanDesc {
    use pg_sys::ScanOptions::*;
    let sync = if in_order { 0 } else { SO_ALLOW_SYNC };
    let flags = SO_TYPE_SEQSCAN | SO_ALLOW_STRAT | SO_ALLOW_PAGEMODE | sync;
    let (no_keys, no_sharing) = (std::ptr::null_mut(), std::ptr::null_mut());
    // SAFETY: every access method can begin a scan.
    unsafe {
        let begin = (*(*relation).rd_tableam).scan_begin.expect("an access method can scan");
        protect(|| begin(relation, snapshot, 0, no_keys, no_sharing, flags))
    }
}

/// Deforms the visible tuples of a heap scan into a [`Batch`].
pub(crate) struct PageReader {
    scan: *mut HeapScanDescData,
    pinned: PinnedTuples,
    /// Whether the scan has reached its end, after which it would begin again.
    is_at_end: bool,
    block_number: u32,
    deformer: Deformer,
}

impl PageReader {
    /// # Safety
    /// `scan` must be a heap scan with an MVCC snapshot, and must outlast all reading.
    pub unsafe fn new(scan: TableScanDesc) -> Self {
        // SAFETY: the scan's relation is open.
        unsafe {
            assert!((*scan).rs_flags & pg_sys::ScanOptions::SO_ALLOW_PAGEMODE != 0);
            Self {
                scan: scan.cast(),
                pinned: PinnedTuples::new((*scan).rs_rd),
                is_at_end: false,
                block_number: 0,
                deformer: Deformer::new((*scan).rs_rd),
            }
        }
    }

    /// Returns the block number of the page last read.
    pub fn block_number(&self) -> u32 {
        self.block_number
    }

    /// Fills `batch` from the next pages that have a visible row, or returns false at the end of the table. The
    /// batch's values point into the pages, which stay pinned until the next call or [`Self::release`].
    pub fn read(&mut self, batch: &mut Batch<'_>) -> bool {
        self.release(batch);
        let mut last_page = None;
        while !self.is_at_end && !self.pinned.is_full() {
            let (first, page) = (self.pinned.tuples.len(), self.take_page());
            self.is_at_end = page.is_none();
            // The first page has been prefetched whole.
            if last_page.is_some() {
                self.pinned.prefetch_from(first);
            }
            last_page = page.or(last_page);
        }
        let Some(last_page) = last_page else { return false };
        let mut prefetcher = Prefetcher::new(last_page.address(), batch.last_attnum() + 1);
        // SAFETY: the tuples are the scan's, on pinned pages.
        unsafe { self.deformer.deform(&self.pinned.tuples, batch, || prefetcher.advance()) };
        prefetcher.advance();
        true
    }

    /// Empties the batch that was last filled, and releases its pages.
    pub fn release(&mut self, batch: &mut Batch<'_>) {
        batch.len = 0;
        batch.free_scratch();
        // SAFETY: the batch is empty.
        unsafe { self.pinned.release() }
    }

    /// Moves to the next page that has a visible row, and takes its tuples.
    fn take_page(&mut self) -> Option<HeapPage> {
        // SAFETY: the scan is live, and has pinned the page whose visible tuples it lists.
        unsafe {
            turn_page(self.scan).then(|| {
                // `heap_getnext` counted only the page's first tuple in the statistics. We take them all, so we count
                // the rest, and set `rs_cindex` so that the next call moves to a new page.
                let scan = &mut *self.scan;
                scan.rs_cindex = scan.rs_ntuples - 1;
                if let Some(counts) = table_counts(scan.rs_base.rs_rd) {
                    *counts.returned += i64::from(scan.rs_cindex);
                }
                pg!(IncrBufferRefCount(scan.rs_cbuf));
                self.pinned.keep_pin(scan.rs_cbuf);
                self.block_number = scan.rs_cblock;
                let (page, offsets) = (
                    HeapPage::in_buffer(scan.rs_cbuf),
                    &scan.rs_vistuples[..scan.rs_ntuples as usize],
                );
                self.pinned.tuples.extend(offsets.iter().map(|&offset| page.tuple(offset)));
                page
            })
        }
    }
}

/// The counters behind a table's `seq_tup_read` and `idx_tup_fetch`.
pub(super) struct TableCounts<'a> {
    pub returned: &'a mut i64,
    pub fetched: &'a mut i64,
}

/// Returns this session's counters for a table, if it keeps any.
///
/// # Safety
/// The relation must be open, and the result must not be kept.
pub(super) unsafe fn table_counts<'a>(relation: Relation) -> Option<TableCounts<'a>> {
    // SAFETY: `pgstat_info` is null or live.
    let statistics = unsafe { (*relation).pgstat_info.as_mut()? };
    #[cfg(feature = "pg15")]
    let pg_sys::PgStat_TableCounts {
        t_tuples_returned: returned, t_tuples_fetched: fetched, ..
    } = &mut statistics.t_counts;
    #[cfg(not(feature = "pg15"))]
    let pg_sys::PgStat_TableCounts { tuples_returned: returned, tuples_fetched: fetched, .. } =
        &mut statistics.counts;
    Some(TableCounts { returned, fetched })
}

/// Prefetches the next page into the CPU's cache while we work on the current page. Pages that were read in order
/// are mostly adjacent in shared buffers, and a wrong guess does no harm. The page is fetched in steps, because a
/// CPU can have only a few cache lines in flight at once.
struct Prefetcher {
    lines: std::ops::Range<usize>,
    lines_per_step: usize,
    next_page: *const u8,
}

impl Prefetcher {
    fn new(page: *const u8, steps: usize) -> Self {
        let (lines, next_page) = (PAGE_SIZE / CACHE_LINE, page.wrapping_add(PAGE_SIZE));
        Self { lines: 0..lines, lines_per_step: lines.div_ceil(steps), next_page }
    }

    #[inline(always)]
    fn advance(&mut self) {
        for line in self.lines.by_ref().take(self.lines_per_step) {
            prefetch(self.next_page.wrapping_add(line * CACHE_LINE));
        }
    }
}
