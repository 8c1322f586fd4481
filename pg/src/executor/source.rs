//! Reading a custom scan's table, a page at a time.

use pgrx::pg_sys::{self, ParallelTableScanDesc, ScanState, TableScanDesc};

use crate::MemoryContext;
use crate::fmgr::TupleDescriptor;
use crate::heap::{Batch, PageReader, Rows, begin_scan};

/// A custom scan's sequential scan of a heap, with the rows of the current page that passed the quals.
pub struct PageSource<'m> {
    /// The plan node's state, which has opened the table and owns the scan descriptor.
    node: *mut ScanState,
    pages: Option<PageReader>,
    batch: Batch<'m>,
    /// The batch indexes of the page's selected rows, and how many of those rows have been taken.
    selected: Vec<u16>,
    taken: usize,
}

impl<'m> PageSource<'m> {
    /// # Safety
    /// `node` must scan a heap, and live for `'m`.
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
        Self {
            node,
            pages: None,
            batch: Batch::new(table, columns, memory),
            selected: Vec::new(),
            taken: 0,
        }
    }

    /// Reads the next page that has a visible row, and selects the rows that `filter` returns. Returns false at the
    /// end of the table.
    pub fn read_page<'a>(&'a mut self, filter: impl FnOnce(Rows<'a>) -> Rows<'a>) -> bool {
        self.selected.clear();
        self.taken = 0;
        // SAFETY: the table is an open heap, and the executor's snapshot outlasts the node's scan.
        let pages = self.pages.get_or_insert_with(|| unsafe {
            let node = &mut *self.node;
            if node.ss_currentScanDesc.is_null() {
                let snapshot = (*node.ps.state).es_snapshot;
                node.ss_currentScanDesc = begin_scan(node.ss_currentRelation, snapshot, false);
            }
            PageReader::new(node.ss_currentScanDesc)
        });
        if !pages.read(&mut self.batch) {
            return false;
        }
        let all = self.batch.rows();
        let passed = all.memory().run(|| filter(all));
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

    /// Adds one to the counter that EXPLAIN ANALYZE shows under the provider's `event_label`.
    pub fn count_event(&self) {
        // SAFETY: the node is live, and its `instrument` is either null or valid. PostgreSQL sums `nfiltered2` over
        // the workers.
        if let Some(counters) = unsafe { (*self.node).ps.instrument.as_mut() } {
            counters.nfiltered2 += 1.0;
        }
    }

    /// Ends any scan in progress, and joins a parallel scan with `table_beginscan_parallel`.
    ///
    /// # Safety
    /// `shared` must have been initialised for this table.
    pub(super) unsafe fn join_parallel_scan(&mut self, shared: ParallelTableScanDesc) {
        self.end();
        // SAFETY: the node is live, and the caller vouches for `shared`.
        unsafe {
            let table = (*self.node).ss_currentRelation;
            (*self.node).ss_currentScanDesc = pg!(table_beginscan_parallel(table, shared));
        }
    }

    /// Restarts the scan with `heap_rescan`, if it has begun.
    pub(super) fn rescan(&mut self) {
        if let Some(scan) = self.leave_page() {
            // SAFETY: `scan` is a live heap scan.
            unsafe { pg!(heap_rescan(scan, std::ptr::null_mut(), false, false, false, false)) }
        }
    }

    pub(super) fn end(&mut self) {
        if let Some(scan) = self.leave_page() {
            // SAFETY: `scan` is a live heap scan, and nothing is left pointing into it.
            unsafe {
                (*self.node).ss_currentScanDesc = std::ptr::null_mut();
                pg!(heap_endscan(scan));
            }
        }
    }

    /// Drops everything that points into the scan's page, and returns the scan descriptor if the scan has begun.
    fn leave_page(&mut self) -> Option<TableScanDesc> {
        (self.pages, self.batch.len, self.taken) = (None, 0, 0);
        self.selected.clear();
        // SAFETY: the node is live.
        Some(unsafe { (*self.node).ss_currentScanDesc }).filter(|scan| !scan.is_null())
    }
}
