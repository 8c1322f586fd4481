//! Reading the tuples that a bitmap names, as a Bitmap Heap Scan does, but several pages at a time.
//!
//! On an all-visible page, the line pointers alone tell which tuples to take. Elsewhere `heap_hot_search_buffer`
//! decides, and takes the predicate locks.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU32, Ordering};

use pgrx::pg_sys::{self, BlockNumber, Buffer, OffsetNumber, PlanState, Relation};

use super::Batch;
use super::deform::Deformer;
use super::page::{HeapPage, may_trust_all_visible};
use super::pages::table_counts;
use super::pinned::PinnedTuples;
use super::tid_bitmap::{BitmapEntry, TidBitmap};
use crate::backend::check_for_interrupts;

/// Shares a table's blocks among the processes of a parallel scan, in chunks. It lives in shared memory.
///
/// Each process makes a bitmap of its own, in the time that it would otherwise wait for one. The bitmaps may differ,
/// but each has every row that the snapshot sees. So a chunk that one process has passed by has no such row.
#[derive(Default)]
pub(crate) struct SharedBlocks {
    /// Every earlier chunk has been claimed or passed by.
    next_chunk: AtomicU32,
}

impl SharedBlocks {
    const CHUNK_BLOCKS: u32 = 64;
    const FINISHED: u32 = u32::MAX;

    /// Claims a chunk, unless some process has come as far already.
    fn claim(&self, chunk: u32) -> bool {
        self.next_chunk.fetch_max(chunk + 1, Ordering::Relaxed) <= chunk
    }
}

/// Deforms the visible tuples of a bitmap's pages into a [`Batch`].
pub(crate) struct BitmapReader {
    relation: Relation,
    snapshot: pg_sys::Snapshot,
    /// The plan that makes the bitmap.
    plan: *mut PlanState,
    /// Null unless the scan is parallel.
    shared: *const SharedBlocks,
    progress: Progress,
    /// The last chunk that this process has claimed.
    own_chunk: Option<u32>,
    /// The pages that have been taken from the bitmap but not yet read, and their offset numbers.
    entries: VecDeque<BitmapEntry>,
    offsets: Vec<OffsetNumber>,
    pinned: PinnedTuples,
    needs_recheck: bool,
    deformer: Deformer,
    prefetches_blocks: bool,
}

enum Progress {
    NotBegun,
    Reading(TidBitmap),
    Finished,
}

impl BitmapReader {
    /// # Safety
    /// `relation` must be a heap, `snapshot` an MVCC snapshot, and `plan` a plan that makes a private bitmap of that
    /// heap. All must outlast the reader.
    pub unsafe fn new(
        relation: Relation,
        snapshot: pg_sys::Snapshot,
        plan: *mut PlanState,
    ) -> Self {
        // SAFETY: the relation is open.
        unsafe {
            let tablespace = (*(*relation).rd_rel).reltablespace;
            Self {
                relation,
                snapshot,
                plan,
                shared: std::ptr::null(),
                progress: Progress::NotBegun,
                own_chunk: None,
                entries: VecDeque::new(),
                offsets: Vec::new(),
                pinned: PinnedTuples::new(relation),
                needs_recheck: false,
                deformer: Deformer::new(relation),
                prefetches_blocks: pg!(get_tablespace_io_concurrency(tablespace)) > 0,
            }
        }
    }

    /// From now on, reads only the blocks that it can claim.
    ///
    /// # Safety
    /// `shared` must last until the reader has finished, or is given another.
    pub unsafe fn share(&mut self, shared: *const SharedBlocks) {
        self.shared = shared;
    }

    /// Whether the rows of the current batch may fail the index's conditions.
    pub fn needs_recheck(&self) -> bool {
        self.needs_recheck
    }

    /// Fills `batch` from the next pages that have a visible row, or returns false at the end of the bitmap. The
    /// batch's values point into the pages, which stay pinned until the next call.
    pub fn read(&mut self, batch: &mut Batch<'_>) -> bool {
        batch.len = 0;
        batch.free_scratch();
        self.pinned.tuples.clear();
        while self.pinned.tuples.is_empty() {
            check_for_interrupts();
            // SAFETY: the batch is empty.
            unsafe { self.pinned.release() };
            if self.entries.is_empty() {
                self.take_entries();
            }
            let Some(first) = self.entries.front() else { return false };
            self.needs_recheck = first.needs_recheck;
            while !self.pinned.is_full()
                && let Some(entry) =
                    self.entries.pop_front_if(|it| it.needs_recheck == self.needs_recheck)
            {
                self.read_page(entry);
            }
        }
        // SAFETY: the relation is open, and the tuples are on its pinned pages.
        unsafe {
            if let Some(counts) = table_counts(self.relation) {
                *counts.fetched += self.pinned.tuples.len() as i64;
            }
            self.deformer.deform(&self.pinned.tuples, batch, || {});
        }
        true
    }

    /// Empties the batch that was last filled, and releases its pages and the bitmap. The next read makes a new bitmap.
    pub fn reset(&mut self, batch: &mut Batch<'_>) {
        batch.len = 0;
        // SAFETY: the batch is empty.
        unsafe { self.pinned.release() };
        self.entries.clear();
        self.own_chunk = None;
        self.move_to(Progress::NotBegun);
    }

    fn move_to(&mut self, progress: Progress) {
        if let Progress::Reading(bitmap) = std::mem::replace(&mut self.progress, progress) {
            bitmap.free();
        }
    }

    /// Takes as many pages from the bitmap as may be pinned at once, and asks the kernel for them.
    fn take_entries(&mut self) {
        // SAFETY: `share` requires that it lasts.
        let shared = unsafe { self.shared.as_ref() };
        if let Progress::NotBegun = self.progress {
            if shared
                .is_some_and(|it| it.next_chunk.load(Ordering::Relaxed) == SharedBlocks::FINISHED)
            {
                return;
            }
            // SAFETY: `new` requires such a plan.
            self.progress = Progress::Reading(unsafe { TidBitmap::build(self.plan) });
        }
        self.offsets.clear();
        while self.entries.len() < self.pinned.most_pins
            && let Progress::Reading(bitmap) = &mut self.progress
        {
            let Some(entry) = bitmap.next(&mut self.offsets) else {
                shared.inspect(|it| it.next_chunk.store(SharedBlocks::FINISHED, Ordering::Relaxed));
                return self.move_to(Progress::Finished);
            };
            let chunk = entry.block / SharedBlocks::CHUNK_BLOCKS;
            if self.own_chunk == Some(chunk) || shared.is_none_or(|it| it.claim(chunk)) {
                self.own_chunk = Some(chunk);
                self.prefetch_block(entry.block);
                self.entries.push_back(entry);
            } else if let Some(offsets) = entry.offsets {
                self.offsets.truncate(offsets.start);
            }
        }
    }

    /// Starts reading a block from disk, unless it is needed at once or the kernel reads ahead to it by itself.
    fn prefetch_block(&self, block: BlockNumber) {
        if self.prefetches_blocks && self.entries.back().is_some_and(|it| it.block + 1 != block) {
            // SAFETY: the relation is open, and has the block.
            unsafe { pg!(PrefetchBuffer(self.relation, pg_sys::ForkNumber::MAIN_FORKNUM, block)) };
        }
    }

    /// Pins a page and adds its visible tuples to `tuples`, as `heapam_scan_bitmap_next_block` does.
    fn read_page(&mut self, entry: BitmapEntry) {
        let listed = entry.offsets.map(|range| &self.offsets[range]);
        // SAFETY: the page is pinned, and is locked while we decide what is visible.
        unsafe {
            let buffer = pg!(ReadBuffer(self.relation, entry.block));
            self.pinned.keep_pin(buffer);
            let page = HeapPage::in_buffer(buffer);
            pg!(heap_page_prune_opt(self.relation, buffer));
            pg!(LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32));
            let items = page.line_pointers();
            let every_offset = 1..=items.len() as OffsetNumber;
            let start = self.pinned.tuples.len();
            // The one version of a row is at the indexed line pointer, or where that redirects to.
            let mut take_all_visible = |offset: OffsetNumber| match items
                .get(usize::from(offset) - 1)
                .map(|it| (it.lp_flags(), it.lp_off()))
            {
                Some((pg_sys::LP_NORMAL, _)) => self.pinned.tuples.push(page.tuple(offset)),
                Some((pg_sys::LP_REDIRECT, to)) if listed.is_some() => {
                    self.pinned.tuples.push(page.tuple(to as _))
                }
                _ => {}
            };
            // That is only a guess for any other page, but is good enough for prefetching.
            match listed {
                Some(offsets) => offsets.iter().copied().for_each(&mut take_all_visible),
                None => every_offset.clone().for_each(&mut take_all_visible),
            }
            self.pinned.prefetch_from(start);
            if !(page.is_all_visible() && may_trust_all_visible(self.snapshot)) {
                self.pinned.tuples.truncate(start);
                let visible =
                    |root| visible_version(self.relation, self.snapshot, buffer, entry.block, root);
                let mut offsets: Vec<_> = match listed {
                    Some(roots) => roots.iter().copied().filter_map(visible).collect(),
                    None => every_offset.filter_map(visible).collect(),
                };
                // PostgreSQL returns a lossy page's tuples in their own order, and not in that of their chains.
                if listed.is_none() {
                    offsets.sort_unstable();
                }
                self.pinned.tuples.extend(offsets.into_iter().map(|offset| page.tuple(offset)));
            }
            pg!(LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32));
        }
    }
}

/// Returns the offset number of the tuple that the snapshot sees in the HOT chain that begins at `root`, if one does.
///
/// # Safety
/// The buffer must be locked, and hold that block of the relation.
unsafe fn visible_version(
    relation: Relation,
    snapshot: pg_sys::Snapshot,
    buffer: Buffer,
    block: BlockNumber,
    root: OffsetNumber,
) -> Option<OffsetNumber> {
    let (mut tid, mut tuple) =
        (pg_sys::ItemPointerData::default(), pg_sys::HeapTupleData::default());
    pgrx::itemptr::item_pointer_set_all(&mut tid, block, root);
    let all_dead = std::ptr::null_mut();
    // SAFETY: the caller vouches for the buffer.
    unsafe {
        pg!(heap_hot_search_buffer(
            &raw mut tid,
            relation,
            buffer,
            snapshot,
            &raw mut tuple,
            all_dead,
            true
        ))
    }
    .then_some(tid.ip_posid)
}
