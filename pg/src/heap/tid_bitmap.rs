//! A `TIDBitmap`, and its pages in order.

use std::ops::Range;

use pgrx::pg_sys::{self, BlockNumber, OffsetNumber};

/// The bitmap that a plan of bitmap index scans has made. Its memory belongs to the query.
pub(super) struct TidBitmap {
    bitmap: *mut pg_sys::TIDBitmap,
    #[cfg(not(feature = "pg18"))]
    iterator: *mut pg_sys::TBMIterator,
    #[cfg(feature = "pg18")]
    iterator: *mut pg_sys::TBMPrivateIterator,
}

/// What a bitmap has for one page.
pub(super) struct BitmapEntry {
    pub block: BlockNumber,
    /// Whether the page's tuples may fail the index's conditions.
    pub needs_recheck: bool,
    /// Where the offset numbers are in the list that was given to [`TidBitmap::next`], or `None` if the page is lossy.
    pub offsets: Option<Range<usize>>,
}

impl TidBitmap {
    /// Runs the plan, with `MultiExecProcNode`.
    ///
    /// # Safety
    /// `plan` must be a `BitmapIndexScan`, a `BitmapAnd` or a `BitmapOr` that has begun and shares no bitmap.
    pub unsafe fn build(plan: *mut pg_sys::PlanState) -> Self {
        // SAFETY: such a plan returns a bitmap, which is then ours.
        unsafe {
            let bitmap = pg!(MultiExecProcNode(plan)).cast();
            #[cfg(not(feature = "pg18"))]
            let iterator = pg!(tbm_begin_iterate(bitmap));
            #[cfg(feature = "pg18")]
            let iterator = pg!(tbm_begin_private_iterate(bitmap));
            Self { bitmap, iterator }
        }
    }

    /// Returns the next page, and appends its offset numbers to `offsets`.
    #[cfg(not(feature = "pg18"))]
    pub fn next(&mut self, offsets: &mut Vec<OffsetNumber>) -> Option<BitmapEntry> {
        // SAFETY: the iterator is live. Its result has `ntuples` offsets, which is -1 for a lossy page.
        unsafe {
            let page = pg!(tbm_iterate(self.iterator)).as_ref()?;
            let start = offsets.len();
            let offsets = usize::try_from(page.ntuples).ok().map(|len| {
                offsets.extend_from_slice(page.offsets.as_slice(len));
                start..offsets.len()
            });
            Some(BitmapEntry { block: page.blockno, needs_recheck: page.recheck, offsets })
        }
    }

    /// Returns the next page, and appends its offset numbers to `offsets`.
    #[cfg(feature = "pg18")]
    pub fn next(&mut self, offsets: &mut Vec<OffsetNumber>) -> Option<BitmapEntry> {
        const MOST_OFFSETS: usize = pg_sys::BLCKSZ as usize / size_of::<pg_sys::ItemIdData>();
        let mut page = pg_sys::TBMIterateResult::default();
        // SAFETY: the iterator is live, and the list has room for all the line pointers that a page can have.
        unsafe {
            if !pg!(tbm_private_iterate(self.iterator, &raw mut page)) {
                return None;
            }
            let start = offsets.len();
            let offsets = (!page.lossy).then(|| {
                offsets.reserve(MOST_OFFSETS);
                let room = offsets.as_mut_ptr().add(start);
                let len = pg!(tbm_extract_page_tuple(&raw mut page, room, MOST_OFFSETS as u32));
                offsets.set_len(start + len as usize);
                start..offsets.len()
            });
            Some(BitmapEntry { block: page.blockno, needs_recheck: page.recheck, offsets })
        }
    }

    /// Frees the bitmap before its query ends.
    pub fn free(self) {
        // SAFETY: nothing else points to the iterator or the bitmap.
        unsafe {
            #[cfg(not(feature = "pg18"))]
            pg!(tbm_end_iterate(self.iterator));
            #[cfg(feature = "pg18")]
            pg!(tbm_end_private_iterate(self.iterator));
            pg!(tbm_free(self.bitmap));
        }
    }
}
