//! Reading a heap table a page at a time.
//!
//! PostgreSQL's own heap scan finds the pages and decides which of their tuples are visible, so it handles
//! snapshots, serialisable conflicts, pruning, ring buffers and parallel block ranges. We only deform the tuples
//! that it has found. Doing that a column at a time avoids the branch mispredictions of going a tuple at a time.

use std::hint::select_unpredictable;

use pgrx::pg_sys::{self, HeapScanDescData, HeapTupleHeaderData, Relation, TableScanDesc};

use super::Batch;
use super::attribute::{AttributeLayout, DeformCursor, fill_missing};
use super::column::ColumnBuffer;
use super::visible::turn_page;
use crate::backend::bridge::protect;
use crate::fmgr::TupleDescriptor;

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

/// Deforms the visible tuples of each page of a heap scan into a [`Batch`].
pub(crate) struct PageReader {
    scan: *mut HeapScanDescData,
    attributes: Vec<AttributeLayout>,
    cursors: Vec<DeformCursor>,
    page: *const u8,
    /// Receives the values of attributes that are read only to step over them.
    unwanted: ColumnBuffer,
}

impl PageReader {
    /// # Safety
    /// `scan` must be a heap scan with an MVCC snapshot, and must outlast all reading.
    pub unsafe fn new(scan: TableScanDesc) -> Self {
        // SAFETY: the scan's relation is open, and its descriptor pinned with it.
        let attributes = unsafe {
            assert!((*scan).rs_flags & pg_sys::ScanOptions::SO_ALLOW_PAGEMODE != 0);
            let descriptor = (*(*scan).rs_rd).rd_att;
            let describe = |attribute: &pg_sys::FormData_pg_attribute| {
                let mut is_null = true;
                let missing = attribute.atthasmissing.then(|| {
                    pg!(getmissingattr(descriptor, attribute.attnum.into(), &mut is_null))
                });
                AttributeLayout {
                    len: attribute.attlen,
                    by_value: attribute.attbyval,
                    alignment: match attribute.attalign as u8 {
                        pg_sys::TYPALIGN_DOUBLE => pg_sys::ALIGNOF_DOUBLE as usize,
                        pg_sys::TYPALIGN_INT => 4,
                        pg_sys::TYPALIGN_SHORT => 2,
                        _ => 1,
                    },
                    missing: missing.filter(|_| !is_null),
                }
            };
            TupleDescriptor::new(descriptor).attributes().iter().map(describe).collect()
        };
        let (cursors, page, unwanted) = (Vec::new(), std::ptr::null(), ColumnBuffer::default());
        Self { scan: scan.cast(), attributes, cursors, page, unwanted }
    }

    /// Returns the block number of the page last read.
    pub fn block_number(&self) -> u32 {
        // SAFETY: the scan is live.
        unsafe { (*self.scan).rs_cblock }
    }

    /// Fills `batch` from the next page that has a visible row, or returns false at the end of the table. The
    /// batch's values point into the page, which stays pinned until the next call.
    pub fn read(&mut self, batch: &mut Batch<'_>) -> bool {
        batch.len = 0;
        batch.free_scratch();
        if !self.next_page() {
            return false;
        }
        let needed = batch.attnums().last().map_or(0, |&last| last as usize);
        let mut prefetcher = Prefetcher::new(self.page, needed + 2);
        let are_whole = self.find_tuples() >= needed;
        prefetcher.advance();
        batch.len = self.cursors.len();
        let (mut index, mut stored_in_all) = (0, u64::MAX);
        for column in 0..batch.buffers.len() {
            let number = batch.attnums()[column] as usize;
            while index < number {
                if index % 64 == 0 && !are_whole {
                    stored_in_all = self.read_bitmaps(index);
                }
                prefetcher.advance();
                let attribute = &self.attributes[index];
                let is_wanted = index + 1 == number;
                let values =
                    if is_wanted { &mut batch.buffers[column] } else { &mut self.unwanted };
                let bit = 1 << (index % 64);
                let has_nulls = stored_in_all & bit == 0;
                // SAFETY: the cursors are at this attribute of tuples that the descriptor describes.
                unsafe { attribute.read(&mut self.cursors, bit, has_nulls, values) };
                if let Some(missing) = attribute.missing.filter(|_| has_nulls) {
                    fill_missing(&self.cursors, index, missing, values);
                }
                index += 1;
            }
        }
        prefetcher.advance();
        true
    }

    fn next_page(&mut self) -> bool {
        // SAFETY: the scan is live, and has pinned the page whose visible tuples it lists.
        unsafe {
            if !turn_page(self.scan) {
                return false;
            }
            // `heap_getnext` counted only the page's first tuple in the statistics. We take them all, so we count
            // the rest, and set `rs_cindex` so that the next call moves to a new page.
            let scan = &mut *self.scan;
            scan.rs_cindex = scan.rs_ntuples - 1;
            if let Some(statistics) = (*scan.rs_base.rs_rd).pgstat_info.as_mut() {
                #[cfg(feature = "pg15")]
                let returned = &mut statistics.t_counts.t_tuples_returned;
                #[cfg(not(feature = "pg15"))]
                let returned = &mut statistics.counts.tuples_returned;
                *returned += i64::from(scan.rs_cindex);
            }
            self.page = pg_sys::BufferGetPage(scan.rs_cbuf).cast();
        }
        true
    }

    /// Puts a cursor at the start of each visible tuple. Returns the number of leading attributes that every tuple
    /// is sure to store, which is 0 if any tuple has a NULL.
    fn find_tuples(&mut self) -> usize {
        let (page, mut flags, mut fewest) = (self.page, 0, usize::MAX);
        // SAFETY: the page is pinned, and `rs_vistuples` has the offset numbers of its visible tuples.
        unsafe {
            let offsets = &(&(*self.scan).rs_vistuples)[..(*self.scan).rs_ntuples as usize];
            let items = page.add(std::mem::offset_of!(pg_sys::PageHeaderData, pd_linp));
            self.cursors.clear();
            self.cursors.extend(offsets.iter().map(|&offset| {
                let item = items.cast::<pg_sys::ItemIdData>().add(usize::from(offset) - 1).read();
                let tuple = page.add(item.lp_off() as usize);
                let header = tuple.cast::<HeapTupleHeaderData>();
                let cursor =
                    DeformCursor { header, at: tuple.add((*header).t_hoff.into()), stored: 0 };
                flags |= u32::from((*header).t_infomask);
                fewest = fewest.min(cursor.attribute_count());
                cursor
            }));
        }
        if flags & pg_sys::HEAP_HASNULL == 0 { fewest } else { 0 }
    }

    /// Sets each cursor's `stored` from its tuple's null bitmap, for the 64 attributes from index `first`. Returns
    /// the bits that are set in every cursor.
    fn read_bitmaps(&mut self, first: usize) -> u64 {
        let mut stored_in_all = u64::MAX;
        for cursor in &mut self.cursors {
            let count = cursor.attribute_count().saturating_sub(first).min(64);
            // SAFETY: a tuple with a NULL has a bit for each of its attributes after its header.
            // To save a branch we read a word there in any case, but never past the page's end.
            let bitmap = unsafe {
                let bytes =
                    (&raw const (*cursor.header).t_bits).cast::<u8>().wrapping_add(first / 8);
                let start = bytes.min(self.page.add(PAGE_SIZE - 8));
                let word = u64::from_le_bytes(start.cast::<[u8; 8]>().read());
                let bitmap = word.wrapping_shr(8 * (bytes.addr() - start.addr()) as u32);
                let has_nulls = u32::from((*cursor.header).t_infomask) & pg_sys::HEAP_HASNULL != 0;
                select_unpredictable(has_nulls, bitmap, u64::MAX)
            };
            cursor.stored = bitmap & !u64::MAX.unbounded_shl(count as u32);
            stored_in_all &= cursor.stored;
        }
        stored_in_all
    }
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
    const LINE: usize = 64;

    fn new(page: *const u8, steps: usize) -> Self {
        let (lines, next_page) = (PAGE_SIZE / Self::LINE, page.wrapping_add(PAGE_SIZE));
        Self { lines: 0..lines, lines_per_step: lines.div_ceil(steps), next_page }
    }

    #[inline(always)]
    fn advance(&mut self) {
        for line in self.lines.by_ref().take(self.lines_per_step) {
            let _address = self.next_page.wrapping_add(line * Self::LINE);
            #[cfg(target_arch = "x86_64")]
            // SAFETY: every such processor has the instruction, and it never faults.
            unsafe {
                use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
                _mm_prefetch::<_MM_HINT_T1>(_address.cast());
            }
        }
    }
}
