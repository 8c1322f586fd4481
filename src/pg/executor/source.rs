//! The table that a node reads, a page at a time.

use pgrx::pg_sys::{self, ExprContext, ParallelTableScanDesc, ScanState, TableScanDesc};

use crate::pg::batch::Batch;
use crate::pg::heap::{Pages, begin_scan};
use crate::pg::{Context, varlena};

pub struct Source {
    /// The node, which has opened the table and owns the scan.
    node: *mut ScanState,
    pages: Option<Pages>,
    pub(super) batch: Batch,
    /// Which of the batch's columns are varlenas.
    varlenas: Vec<usize>,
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

    pub fn first(self) -> Self {
        Self { places: &self.places[..1], ..self }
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
        let varlenas = unsafe {
            let descriptor = (*(*node).ss_currentRelation).rd_att;
            let row = pg!(ExecInitExtraTupleSlot(
                (*node).ps.state,
                descriptor,
                &raw const pg_sys::TTSOpsVirtual,
            ));
            (*(*node).ps.ps_ExprContext).ecxt_scantuple = pg!(ExecStoreAllNullTuple(row));
            let descriptor = pgrx::PgTupleDesc::from_pg_unchecked(descriptor);
            let is_varlena = |&index: &usize| {
                let attribute = descriptor.get(batch.numbers()[index] as usize - 1);
                attribute.expect("the table has the column").attlen == -1
            };
            (0..batch.numbers().len()).filter(is_varlena).collect()
        };
        Self { node, pages: None, batch, varlenas }
    }

    /// The context in which expressions are evaluated. Its scan tuple has the table's columns.
    pub(super) fn expression_context(&self) -> *mut ExprContext {
        // SAFETY: the node is live.
        unsafe { (*self.node).ps.ps_ExprContext }
    }

    /// Reads the next page that has a visible row, and returns how many it has.
    pub fn read_page(&mut self) -> Option<usize> {
        self.batch.len = 0;
        // SAFETY: the table is an open heap, and the executor's snapshot outlasts the node's scan.
        let pages = self.pages.get_or_insert_with(|| unsafe {
            let node = &mut *self.node;
            if node.ss_currentScanDesc.is_null() {
                let snapshot = (*node.ps.state).es_snapshot;
                node.ss_currentScanDesc = begin_scan(node.ss_currentRelation, snapshot, false);
            }
            Pages::new(node.ss_currentScanDesc)
        });
        pages.read(&mut self.batch).then_some(self.batch.len)
    }

    /// The bytes that the page's values will take if those that are compressed or out of line are
    /// fetched.
    pub fn toasted_bytes(&self) -> usize {
        let columns = self.varlenas.iter().map(|&index| &self.batch.columns[index]);
        let values = columns.flat_map(|it| (0..self.batch.len).filter_map(|row| it.get(row)));
        // SAFETY: they are varlenas in a page that is pinned.
        unsafe {
            let toasted = values.filter(|&value| varlena::plain_content(value).is_none());
            toasted.map(|value| pg!(toast_raw_datum_size(value))).sum()
        }
    }

    /// Frees the scratch memory, and runs `work` in it on a range of the page's rows. Returns also
    /// how many bytes of that memory it took.
    pub fn with_rows<R>(
        &mut self,
        range: std::ops::Range<usize>,
        work: impl FnOnce(Rows<'_>) -> R,
    ) -> (R, usize) {
        // SAFETY: nothing that was computed from earlier rows outlives its borrow of `self`.
        unsafe {
            let scratch = (*self.expression_context()).ecxt_per_tuple_memory;
            if !(*scratch).isReset {
                pg!(MemoryContextReset(scratch));
            }
            let rows = Rows { source: self, places: &ALL_PLACES[..self.batch.len][range] };
            (Context::from_raw(scratch).run(|| work(rows)), (*scratch).mem_allocated)
        }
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
        (self.pages, self.batch.len) = (None, 0);
        // SAFETY: the node is live.
        Some(unsafe { (*self.node).ss_currentScanDesc }).filter(|scan| !scan.is_null())
    }
}
