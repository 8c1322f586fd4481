//! Reading a custom scan's table, a batch of rows at a time.

use std::ffi::c_void;

use pgrx::pg_sys::{self, ScanState, TableScanDesc};

use crate::MemoryContext;
use crate::backend::bridge::protect;
use crate::fmgr::TupleDescriptor;
use crate::heap::{Batch, BitmapReader, PageReader, Rows, SharedBlocks, begin_scan};

/// A custom scan's reading of a heap, with the rows of the current batch that passed the quals.
pub struct PageSource<'m> {
    /// The plan node's state, which has opened the table and owns the scan descriptor.
    node: *mut ScanState,
    /// Reads every page. It is made when it is first needed, and only if there is no `bitmap`.
    pages: Option<PageReader>,
    /// Reads the pages that the node's outer plan finds, if it has one.
    bitmap: Option<BitmapReader>,
    batch: Batch<'m>,
    /// The batch indexes of the selected rows, and how many of those rows have been taken.
    selected: Vec<u16>,
    taken: usize,
}

impl<'m> PageSource<'m> {
    /// # Safety
    /// `node` must scan a table, and live for `'m`. Its outer plan, if any, must make a private bitmap of that heap.
    pub(super) unsafe fn new(
        node: *mut ScanState,
        columns: Vec<i16>,
        memory: MemoryContext<'m>,
    ) -> Self {
        // SAFETY: the node has opened its table, whose descriptor is pinned with it.
        let table = unsafe {
            let table = (*(*node).ss_currentRelation).rd_att;
            let row = pg!(ExecInitExtraTupleSlot(
                (*node).ps.state,
                table,
                &raw const pg_sys::TTSOpsVirtual
            ));
            (*(*node).ps.ps_ExprContext).ecxt_scantuple = pg!(ExecStoreAllNullTuple(row));
            TupleDescriptor::new(table)
        };
        // SAFETY: the executor's snapshot outlasts the node.
        let bitmap = unsafe {
            let (relation, snapshot, plan) =
                ((*node).ss_currentRelation, (*(*node).ps.state).es_snapshot, (*node).ps.lefttree);
            (!plan.is_null()).then(|| BitmapReader::new(relation, snapshot, plan))
        };
        Self {
            node,
            pages: None,
            bitmap,
            batch: Batch::new(table, columns, memory),
            selected: Vec::new(),
            taken: 0,
        }
    }

    /// Reads the next batch of visible rows, and selects the rows that `filter` returns. `filter` is also told whether
    /// the rows may fail the conditions of the bitmap's indexes. Returns false at the end of the table.
    pub fn read<'a>(&'a mut self, filter: impl FnOnce(Rows<'a>, bool) -> Rows<'a>) -> bool {
        self.selected.clear();
        self.taken = 0;
        // SAFETY: the table is an open heap, and the executor's snapshot outlasts the node's scan.
        let begin = || unsafe {
            let node = &mut *self.node;
            if node.ss_currentScanDesc.is_null() {
                assert!((*node.ss_currentRelation).rd_tableam == pg!(GetHeapamTableAmRoutine()));
                let snapshot = (*node.ps.state).es_snapshot;
                node.ss_currentScanDesc = begin_scan(node.ss_currentRelation, snapshot, false);
            }
            PageReader::new(node.ss_currentScanDesc)
        };
        let has_rows = match &mut self.bitmap {
            Some(bitmap) => bitmap.read(&mut self.batch),
            None => self.pages.get_or_insert_with(begin).read(&mut self.batch),
        };
        if !has_rows {
            return false;
        }
        let (all, needs_recheck) =
            (self.batch.rows(), self.bitmap.as_ref().is_some_and(BitmapReader::needs_recheck));
        let passed = all.memory().run(|| filter(all, needs_recheck));
        assert!(std::ptr::eq(passed.batch, all.batch));
        self.selected.extend_from_slice(passed.indexes);
        // SAFETY: the node is live, and its `instrument` is either null or valid.
        if let Some(counters) = unsafe { (*self.node).ps.instrument.as_mut() } {
            counters.ntuples2 += all.len() as f64;
            counters.nfiltered1 += (all.len() - passed.len()) as f64;
        }
        true
    }

    /// Returns the number of selected rows that have yet to be taken.
    pub fn remaining(&self) -> usize {
        self.selected.len() - self.taken
    }

    /// Calls `work` with the next `len` selected rows. `work` returns how many it took, and the rest stay selected.
    pub fn take<E>(
        &mut self,
        len: usize,
        work: impl FnOnce(Rows<'_>) -> Result<usize, E>,
    ) -> Result<usize, E> {
        self.batch.free_scratch();
        let rows = Rows { batch: &self.batch, indexes: &self.selected[self.taken..][..len] };
        let taken = rows.memory().run(|| work(rows))?;
        self.taken += taken.min(len);
        Ok(taken)
    }

    /// Adds one to the count of events that the node can show in EXPLAIN ANALYZE.
    pub fn count_event(&self) {
        // SAFETY: the node is live, and its `instrument` is either null or valid. PostgreSQL sums `nfiltered2` over
        // the workers.
        if let Some(counters) = unsafe { (*self.node).ps.instrument.as_mut() } {
            counters.nfiltered2 += 1.0;
        }
    }

    /// Returns the bytes of shared memory that a parallel scan needs.
    pub(super) fn shared_size(&self) -> usize {
        // SAFETY: the node has opened its table.
        self.bitmap.as_ref().map_or_else(
            || unsafe {
                pg!(table_parallelscan_estimate(
                    (*self.node).ss_currentRelation,
                    (*(*self.node).ps.state).es_snapshot
                ))
            },
            |_| size_of::<SharedBlocks>(),
        )
    }

    /// Prepares the shared memory of a parallel scan, for its first run or for another.
    ///
    /// # Safety
    /// `shared` must have [`Self::shared_size`] bytes, which no worker is using.
    pub(super) unsafe fn initialize_shared(&self, shared: *mut c_void, is_first_run: bool) {
        // SAFETY: the node has opened its table, and the caller vouches for `shared`.
        unsafe {
            let (table, snapshot) =
                ((*self.node).ss_currentRelation, (*(*self.node).ps.state).es_snapshot);
            let reinitialize =
                (*(*table).rd_tableam).parallelscan_reinitialize.expect("a heap has it");
            match self.bitmap {
                Some(_) => shared.cast::<SharedBlocks>().write(SharedBlocks::default()),
                None if is_first_run => {
                    pg!(table_parallelscan_initialize(table, shared.cast(), snapshot))
                }
                None => protect(|| reinitialize(table, shared.cast())),
            }
        }
    }

    /// Ends any scan in progress, and joins a parallel scan.
    ///
    /// # Safety
    /// [`Self::initialize_shared`] must have prepared `shared`, in this process or in the leader.
    pub(super) unsafe fn join_parallel_scan(&mut self, shared: *mut c_void) {
        self.end();
        // SAFETY: the node is live, and the caller vouches for `shared`.
        unsafe {
            let table = (*self.node).ss_currentRelation;
            match &mut self.bitmap {
                Some(bitmap) => bitmap.share(shared.cast()),
                None => {
                    (*self.node).ss_currentScanDesc =
                        pg!(table_beginscan_parallel(table, shared.cast()))
                }
            }
        }
    }

    /// Makes the next read begin again.
    pub(super) fn rescan(&mut self) {
        if let Some(scan) = self.leave_pages() {
            // SAFETY: `scan` is a live heap scan.
            unsafe { pg!(heap_rescan(scan, std::ptr::null_mut(), false, false, false, false)) }
        }
    }

    pub(super) fn end(&mut self) {
        if let Some(scan) = self.leave_pages() {
            // SAFETY: `scan` is a live heap scan, and nothing is left pointing into it.
            unsafe {
                (*self.node).ss_currentScanDesc = std::ptr::null_mut();
                pg!(heap_endscan(scan));
            }
        }
    }

    /// Drops everything that points into a page, and returns the descriptor of any sequential scan that has begun.
    fn leave_pages(&mut self) -> Option<TableScanDesc> {
        self.selected.clear();
        self.taken = 0;
        self.pages.take().into_iter().for_each(|mut it| it.release(&mut self.batch));
        self.bitmap.iter_mut().for_each(|it| it.reset(&mut self.batch));
        // SAFETY: the node is live.
        Some(unsafe { (*self.node).ss_currentScanDesc }).filter(|scan| !scan.is_null())
    }
}
