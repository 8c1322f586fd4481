//! Reading a heap table a page at a time.
//!
//! PostgreSQL's own scan finds the pages and decides which of their tuples are visible, so
//! snapshots, serialisable conflicts, pruning, ring buffers and parallel ranges are all its doing.
//! We only take apart the tuples that it has found, a column at a time, which spares the processor
//! the branches that it would mispredict in going a tuple at a time.

use std::hint::select_unpredictable;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum, HeapScanDescData, HeapTupleHeaderData, Relation, TableScanDesc};

use super::batch::{Batch, Values};

/// Whether a relation's rows are in heap pages that [`Pages`] can read.
///
/// # Safety
/// The relation must be open.
pub unsafe fn is_heap(relation: Relation) -> bool {
    // SAFETY: an open relation has an access method, or null.
    unsafe { (*relation).rd_tableam == pg_sys::GetHeapamTableAmRoutine() }
}

/// Begins a sequential scan, as `table_beginscan` does in C. With `in_order`, it starts at the first
/// page even if another scan of the table is under way.
///
/// # Safety
/// The relation must be open and have storage, and it and the snapshot must outlast the scan.
pub unsafe fn begin_scan(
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
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            begin(relation, snapshot, 0, no_keys, no_sharing, flags)
        })
    }
}

/// How one attribute is stored.
struct Attribute {
    /// Its bytes, or -1 for a varlena and -2 for a terminated string.
    len: i16,
    by_value: bool,
    alignment: usize,
    /// Its value in a row that was written before it was added.
    missing: Option<Datum>,
}

/// How far one tuple has been taken apart.
#[derive(Clone, Copy)]
struct Cursor {
    header: *const HeapTupleHeaderData,
    /// The end of the last attribute. A tuple's data is aligned, so an address aligns as its offset.
    at: *const u8,
    /// Which of the 64 attributes in hand are stored.
    stored: u64,
}

pub struct Pages {
    scan: *mut HeapScanDescData,
    attributes: Vec<Attribute>,
    cursors: Vec<Cursor>,
    /// Where the attributes go that must be stepped over.
    unwanted: Values,
}

impl Pages {
    /// # Safety
    /// `scan` must be a scan of a heap, with an MVCC snapshot, that outlasts all reading.
    pub unsafe fn new(scan: TableScanDesc) -> Self {
        // SAFETY: the scan's relation is open, and its descriptor pinned with it.
        let attributes = unsafe {
            assert!((*scan).rs_flags & pg_sys::ScanOptions::SO_ALLOW_PAGEMODE != 0);
            let descriptor = (*(*scan).rs_rd).rd_att;
            let describe = |attribute: &pg_sys::FormData_pg_attribute| {
                let mut is_null = true;
                let missing = attribute.atthasmissing.then(|| {
                    pg_sys::getmissingattr(descriptor, attribute.attnum.into(), &mut is_null)
                });
                Attribute {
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
            PgTupleDesc::from_pg_unchecked(descriptor).iter().map(describe).collect()
        };
        Self { scan: scan.cast(), attributes, cursors: Vec::new(), unwanted: Values::default() }
    }

    /// The number of the page last read.
    pub fn position(&self) -> u32 {
        // SAFETY: the scan is live.
        unsafe { (*self.scan).rs_cblock }
    }

    /// Fills `batch` from the next page that has a visible row, or returns false at the end. Its
    /// values point into the page, which stays pinned until the next call.
    pub fn read(&mut self, batch: &mut Batch) -> bool {
        if !self.next_page() {
            return false;
        }
        batch.len = self.cursors.len();
        let (mut index, mut stored_in_all) = (0, 0);
        for column in 0..batch.columns.len() {
            let number = batch.numbers()[column] as usize;
            while index < number {
                if index % 64 == 0 {
                    stored_in_all = self.read_bitmaps(index);
                }
                let attribute = &self.attributes[index];
                let is_wanted = index + 1 == number;
                let values =
                    if is_wanted { &mut batch.columns[column] } else { &mut self.unwanted };
                let bit = 1 << (index % 64);
                values.has_nulls = stored_in_all & bit == 0;
                // SAFETY: the cursors are at this attribute of tuples that the descriptor describes.
                unsafe { attribute.read(&mut self.cursors, bit, values) };
                if let Some(missing) = attribute.missing.filter(|_| values.has_nulls) {
                    fill_in(&self.cursors, index, missing, values);
                }
                index += 1;
            }
        }
        true
    }

    fn next_page(&mut self) -> bool {
        // SAFETY: the scan is live, and has pinned the page whose visible tuples it lists.
        unsafe {
            if pg_sys::heap_getnext(self.scan.cast(), pg_sys::ScanDirection::ForwardScanDirection)
                .is_null()
            {
                return false;
            }
            // That gave the page's first tuple. We take them all, so the next call turns the page.
            let scan = &mut *self.scan;
            scan.rs_cindex = scan.rs_ntuples - 1;
            if let Some(statistics) = (*scan.rs_base.rs_rd).pgstat_info.as_mut() {
                #[cfg(feature = "pg15")]
                let returned = &mut statistics.t_counts.t_tuples_returned;
                #[cfg(not(feature = "pg15"))]
                let returned = &mut statistics.counts.tuples_returned;
                *returned += i64::from(scan.rs_cindex);
            }
            let page = pg_sys::BufferGetPage(scan.rs_cbuf).cast::<u8>();
            let items = page.add(std::mem::offset_of!(pg_sys::PageHeaderData, pd_linp));
            self.cursors.clear();
            self.cursors.extend(scan.rs_vistuples[..scan.rs_ntuples as usize].iter().map(
                |&line| {
                    let item = items.cast::<pg_sys::ItemIdData>().add(usize::from(line) - 1).read();
                    let tuple = page.add(item.lp_off() as usize).cast_const();
                    let header = tuple.cast::<HeapTupleHeaderData>();
                    Cursor { header, at: tuple.add((*header).t_hoff.into()), stored: 0 }
                },
            ));
        }
        true
    }

    /// Notes which of the 64 attributes from `first` each tuple stores, and returns those all do.
    fn read_bitmaps(&mut self, first: usize) -> u64 {
        let mut stored_in_all = u64::MAX;
        for cursor in &mut self.cursors {
            let count = cursor.attribute_count().saturating_sub(first).min(64);
            let mut bitmap = u64::MAX;
            // SAFETY: a tuple with a NULL has a bit for each of its attributes after its header.
            unsafe {
                if u32::from((*cursor.header).t_infomask) & pg_sys::HEAP_HASNULL != 0 {
                    let bytes = (&raw const (*cursor.header).t_bits).cast::<u8>();
                    let byte = |i| u64::from(*bytes.add(first / 8 + i));
                    bitmap = (0..count.div_ceil(8)).rfold(0, |bitmap, i| bitmap << 8 | byte(i));
                }
            }
            cursor.stored = bitmap & !u64::MAX.unbounded_shl(count as u32);
            stored_in_all &= cursor.stored;
        }
        stored_in_all
    }
}

impl Cursor {
    fn attribute_count(&self) -> usize {
        // SAFETY: the tuple's page is pinned.
        usize::from(unsafe { (*self.header).t_infomask2 }) & pg_sys::HEAP_NATTS_MASK as usize
    }
}

/// Gives the rows that are too short to have an attribute the value that it was added with.
fn fill_in(cursors: &[Cursor], index: usize, missing: Datum, values: &mut Values) {
    for (row, _) in cursors.iter().enumerate().filter(|(_, it)| it.attribute_count() <= index) {
        (values.datums[row], values.nulls[row]) = (missing, false);
    }
}

impl Attribute {
    /// Reads this attribute of every tuple, and steps over it.
    ///
    /// # Safety
    /// Each cursor must be at this attribute, whose place in `stored` is `bit`.
    unsafe fn read(&self, cursors: &mut [Cursor], bit: u64, values: &mut Values) {
        let mask = self.alignment - 1;
        let align = move |at: *const u8| at.map_addr(|address| (address + mask) & !mask);
        let by_reference = |start: *const u8, len| (Datum::from(start), start.wrapping_add(len));
        // SAFETY: each arm reads a value as such attributes are stored.
        unsafe {
            macro_rules! by_value {
                ($type:ty) => {
                    step(cursors, bit, values, |at| {
                        let start = align(at).cast::<$type>();
                        (Datum::from(start.read_unaligned() as usize), start.add(1).cast())
                    })
                };
            }
            match (self.len, self.by_value) {
                (1, true) => by_value!(i8),
                (2, true) => by_value!(i16),
                (4, true) => by_value!(i32),
                (8, true) => by_value!(i64),
                (-1, _) => step(cursors, bit, values, |at| {
                    // A short header, which has its low bit set, follows no padding. Padding is zero.
                    if *at & 1 == 1 && *at != 1 {
                        return by_reference(at, usize::from(*at >> 1));
                    }
                    let start = if *at == 0 { align(at) } else { at };
                    by_reference(start, pgrx::varsize_any(start.cast()))
                }),
                (-2, _) => step(cursors, bit, values, |at| {
                    let text = std::ffi::CStr::from_ptr(align(at).cast());
                    by_reference(align(at), text.count_bytes() + 1)
                }),
                (len, _) => step(cursors, bit, values, |at| by_reference(align(at), len as usize)),
            }
        }
    }
}

/// `read` takes the end of the last attribute, and gives the value of this one and its end.
#[inline(always)]
fn step(
    cursors: &mut [Cursor],
    bit: u64,
    values: &mut Values,
    read: impl Fn(*const u8) -> (Datum, *const u8),
) {
    /// What is read in place of a NULL, to save a branch: a number, or an empty varlena or string.
    static STAND_IN: [u64; 2] = [3, 0];

    values.datums.resize(cursors.len().max(values.datums.len()), Datum::null());
    values.nulls.resize(values.datums.len(), false);
    let rows = cursors.iter_mut().zip(&mut values.datums);
    if values.has_nulls {
        for ((cursor, datum), is_null) in rows.zip(&mut values.nulls) {
            *is_null = cursor.stored & bit == 0;
            let end;
            (*datum, end) =
                read(select_unpredictable(*is_null, STAND_IN.as_ptr().cast(), cursor.at));
            cursor.at = select_unpredictable(*is_null, cursor.at, end);
        }
    } else {
        rows.for_each(|(cursor, datum)| (*datum, cursor.at) = read(cursor.at));
        values.nulls.fill(false);
    }
}
