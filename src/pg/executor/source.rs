//! The table that a node reads, a page at a time.

use pgrx::pg_sys::{self, ExprContext, ParallelTableScanDesc, ScanState, TableScanDesc};

use crate::pg::Context;
use crate::pg::batch::Batch;
use crate::pg::bridge::protect;
use crate::pg::heap::{Pages, begin_scan};

pub struct Source {
    /// The node, which has opened the table and owns the scan.
    node: *mut ScanState,
    pages: Option<Pages>,
    pub(super) batch: Batch,
    /// The places of the page's rows that were selected, and how many of those have been taken.
    selected: Vec<u16>,
    taken: usize,
    /// Holds what is computed from some rows, until the next are lent.
    pub(super) scratch: Context,
}

/// Some rows of the page that was read last. What is computed from them lives as long as this does.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub(super) source: &'a Source,
    /// Their places in the page's batch, in rising order.
    pub(super) places: &'a [u16],
}

impl<'a> Rows<'a> {
    pub fn len(self) -> usize {
        self.places.len()
    }

    pub fn is_empty(self) -> bool {
        self.places.is_empty()
    }

    /// The first `len` of them.
    pub fn take(self, len: usize) -> Self {
        Self { places: &self.places[..len], ..self }
    }

    /// Those that come before the row at `index` of `others`, or all if there is no such row.
    pub fn before(self, others: Self, index: usize) -> Self {
        match others.places.get(index) {
            Some(end) => self.take(self.places.partition_point(|place| place < end)),
            None => self,
        }
    }

    /// Those that do not come after the last of `others`.
    pub fn as_far_as(self, others: Self) -> Self {
        match (self.places.last(), others.places.last()) {
            (Some(own), Some(last)) if own <= last => self,
            (_, last) => self.take(self.places.partition_point(|place| Some(place) <= last)),
        }
    }

    /// Calls `step` with the index of each row, until it returns false. As in PostgreSQL's own
    /// nodes, what one call allocates is freed before the next, and a cancellation acts between them.
    ///
    /// # Safety
    /// An error jumps over `step`, so it must have nothing to drop.
    #[inline(always)]
    pub(super) unsafe fn for_each(self, mut step: impl FnMut(usize) -> bool) {
        // SAFETY: the memory is the node's own, and nothing in it outlasts a step.
        unsafe {
            let memory = (*self.source.expression_context()).ecxt_per_tuple_memory;
            let each_row = || {
                for index in 0..self.len() {
                    if (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
                        super::ProcessInterrupts();
                    }
                    let goes_on = step(index);
                    if !(*memory).isReset || !(*memory).firstchild.is_null() {
                        super::MemoryContextReset(memory);
                    }
                    if !goes_on {
                        break;
                    }
                }
            };
            Context::from_raw(memory).run(|| protect(each_row));
        }
    }

    /// Those rows whose flag is set. `buffer` holds them.
    pub fn only(self, flags: &[bool], buffer: &'a mut Vec<u16>) -> Self {
        // Whether a row stays is unpredictable, so copy first and decide after.
        buffer.resize(self.places.len().max(buffer.len()), 0);
        let mut len = 0;
        for (&place, &stays) in self.places.iter().zip(flags) {
            buffer[len] = place;
            len += usize::from(stays);
        }
        Self { source: self.source, places: &buffer[..len] }
    }

    /// Of `items`, which has one for each of these rows, those that belong to `some` of them.
    pub fn pick<'b>(self, some: Self, items: &[u32], buffer: &'b mut Vec<u32>) -> &'b [u32] {
        buffer.resize(self.source.batch.len.max(buffer.len()), 0);
        for (&place, &item) in self.places.iter().zip(items) {
            buffer[usize::from(place)] = item;
        }
        // Places rise, so no item is overwritten before it has been moved.
        for (index, &place) in some.places.iter().enumerate() {
            buffer[index] = buffer[usize::from(place)];
        }
        &buffer[..some.len()]
    }
}

/// More places than the largest page has.
static ALL_PLACES: [u16; 2048] = {
    let mut places = [0; _];
    let mut place = 0;
    while place < places.len() {
        places[place] = place as u16;
        place += 1;
    }
    places
};

impl Source {
    /// # Safety
    /// `node` must scan a heap that has these columns, and outlast every use of the result.
    pub(super) unsafe fn new(node: *mut ScanState, columns: Vec<i16>) -> Self {
        let batch = Batch::new(columns);
        // SAFETY: the node has opened its table, whose descriptor is pinned with it.
        unsafe {
            let descriptor = (*(*node).ss_currentRelation).rd_att;
            let row = pg!(ExecInitExtraTupleSlot(
                (*node).ps.state,
                descriptor,
                &raw const pg_sys::TTSOpsVirtual,
            ));
            (*(*node).ps.ps_ExprContext).ecxt_scantuple = pg!(ExecStoreAllNullTuple(row));
        }
        let scratch = Context::current().child(c"hyperbit rows");
        Self { node, pages: None, batch, selected: Vec::new(), taken: 0, scratch }
    }

    /// The context in which expressions are evaluated. Its scan tuple has the table's columns.
    pub(super) fn expression_context(&self) -> *mut ExprContext {
        // SAFETY: the node is live.
        unsafe { (*self.node).ps.ps_ExprContext }
    }

    /// Reads the next page that has a visible row, and selects the rows that `filter` gives to its
    /// second argument. Returns false at the end of the table.
    pub fn read_page(&mut self, filter: impl FnOnce(Rows<'_>, &mut dyn FnMut(Rows<'_>))) -> bool {
        let mut selected = std::mem::take(&mut self.selected);
        selected.clear();
        (self.batch.len, self.taken) = (0, 0);
        // SAFETY: the table is an open heap, and the executor's snapshot outlasts the node's scan.
        let pages = self.pages.get_or_insert_with(|| unsafe {
            let node = &mut *self.node;
            if node.ss_currentScanDesc.is_null() {
                let snapshot = (*node.ps.state).es_snapshot;
                node.ss_currentScanDesc = begin_scan(node.ss_currentRelation, snapshot, false);
            }
            Pages::new(node.ss_currentScanDesc)
        });
        if !pages.read(&mut self.batch) {
            return false;
        }
        let all = Rows { source: self, places: &ALL_PLACES[..self.batch.len] };
        let mut select = |rows: Rows<'_>| {
            assert!(std::ptr::eq(rows.source, all.source));
            selected.clear();
            selected.extend_from_slice(rows.places);
        };
        self.in_scratch(|| filter(all, &mut select));
        self.count(all.len(), all.len() - selected.len(), 0);
        self.selected = selected;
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
        let rows = Rows { source: self, places: &self.selected[self.taken..][..len] };
        let taken = self.in_scratch(|| work(rows))?;
        self.taken += taken;
        Ok(taken)
    }

    /// Frees the scratch memory, and runs `work` in it.
    pub fn with_scratch<R>(&mut self, work: impl FnOnce() -> R) -> R {
        self.in_scratch(work)
    }

    /// Only for methods that take `&mut self`, which shows that no rows are still on loan.
    fn in_scratch<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: nothing that was computed from earlier rows outlives its borrow of `self`.
        unsafe {
            if !(*self.scratch.raw()).isReset {
                pg!(MemoryContextReset(self.scratch.raw()));
            }
        }
        self.scratch.run(work)
    }

    /// Adds to what EXPLAIN ANALYZE shows. PostgreSQL sums these counters over the workers.
    pub fn count(&self, read: usize, removed: usize, flushes: usize) {
        // SAFETY: the node is live, and its instrumentation is null unless it is being measured.
        if let Some(counters) = unsafe { (*self.node).ps.instrument.as_mut() } {
            counters.ntuples2 += read as f64;
            counters.nfiltered1 += removed as f64;
            counters.nfiltered2 += flushes as f64;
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
