//! The table that a node reads, a page at a time.

use pgrx::pg_sys::{self, ParallelTableScanDesc, ScanState, TableScanDesc};

use crate::MemoryContext;
use crate::fmgr::TupleDescriptor;
use crate::heap::{Batch, PageReader, Rows, begin_scan};

pub struct PageSource<'m> {
    /// The node, which has opened the table and owns the scan.
    node: *mut ScanState,
    pages: Option<PageReader>,
    batch: Batch<'m>,
    /// The places of the page's rows that were selected, and how many of those have been taken.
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

    /// Reads the next page that has a visible row, and selects the rows that `filter` gives back.
    /// Returns false at the end of the table.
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
        self.selected.extend_from_slice(passed.places);
        // SAFETY: the node is live, and its instrumentation is null unless it is being measured.
        if let Some(counters) = unsafe { (*self.node).ps.instrument.as_mut() } {
            counters.ntuples2 += all.len() as f64;
            counters.nfiltered1 += (all.len() - passed.len()) as f64;
        }
        true
    }

    /// How many of the selected rows have yet to be taken.
    pub fn remaining(&self) -> usize {
        self.selected.len() - self.taken
    }

    /// Lends `work` the next `len` of those rows. It returns how many of them it has taken.
    pub fn take<E>(
        &mut self,
        len: usize,
        work: impl FnOnce(Rows<'_>) -> Result<usize, E>,
    ) -> Result<usize, E> {
        self.batch.free_scratch();
        let rows = Rows { batch: &self.batch, places: &self.selected[self.taken..][..len] };
        let taken = rows.memory().run(|| work(rows))?;
        self.taken += taken.min(len);
        Ok(taken)
    }

    /// Counts one of the events that the node's provider has named, for EXPLAIN ANALYZE.
    pub fn count_event(&self) {
        // SAFETY: as in `read_page`. PostgreSQL sums these counters over the workers.
        if let Some(counters) = unsafe { (*self.node).ps.instrument.as_mut() } {
            counters.nfiltered2 += 1.0;
        }
    }

    /// Takes part in a scan that several processes share.
    ///
    /// # Safety
    /// `shared` must have been initialised for this table.
    pub(super) unsafe fn share(&mut self, shared: ParallelTableScanDesc) {
        self.end();
        // SAFETY: the node is live, and the caller vouches for the rest.
        unsafe {
            let table = (*self.node).ss_currentRelation;
            (*self.node).ss_currentScanDesc = pg!(table_beginscan_parallel(table, shared));
        }
    }

    pub(super) fn rewind(&mut self) {
        if let Some(scan) = self.leave_page() {
            // SAFETY: it is a scan of a heap.
            unsafe { pg!(heap_rescan(scan, std::ptr::null_mut(), false, false, false, false)) }
        }
    }

    pub(super) fn end(&mut self) {
        if let Some(scan) = self.leave_page() {
            // SAFETY: it is a scan of a heap, to which nothing is left pointing.
            unsafe {
                (*self.node).ss_currentScanDesc = std::ptr::null_mut();
                pg!(heap_endscan(scan));
            }
        }
    }

    /// Forgets all that points into the scan, and returns the scan if it has begun.
    fn leave_page(&mut self) -> Option<TableScanDesc> {
        (self.pages, self.batch.len, self.taken) = (None, 0, 0);
        self.selected.clear();
        // SAFETY: the node is live.
        Some(unsafe { (*self.node).ss_currentScanDesc }).filter(|scan| !scan.is_null())
    }
}
