//! Moving a scan to its next page, and listing the tuples there that its snapshot sees.
//!
//! Before PostgreSQL 17, `heapgetpage` spends a quarter of our time visiting each tuple of an all-visible page,
//! only to find it visible. So after one such page we fetch the next with page mode turned off, and fill in
//! `rs_vistuples` ourselves if that page is all-visible too. Any other page is left to `heapgetpage`.

use pgrx::pg_sys::{self, HeapScanDescData};

/// Moves the scan to the next page that has a visible tuple, and fills in `rs_vistuples`. Returns false at the end
/// of the table.
///
/// # Safety
/// `scan` must be a live heap scan in page mode, which is at no page or at the last visible tuple of a page.
pub(super) unsafe fn turn_page(scan: *mut HeapScanDescData) -> bool {
    // SAFETY: the caller vouches for the scan.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        if shortcut::is_promising(&*scan) {
            return shortcut::turn_page(scan);
        }
        next_tuple(scan)
    }
}

unsafe fn next_tuple(scan: *mut HeapScanDescData) -> bool {
    // SAFETY: the caller passes a live heap scan.
    !unsafe { pg!(heap_getnext(scan.cast(), pg_sys::ScanDirection::ForwardScanDirection)) }
        .is_null()
}

#[cfg(any(feature = "pg15", feature = "pg16"))]
mod shortcut {
    use pgrx::pg_sys::{self, HeapScanDescData, ItemIdData, ScanOptions};

    use crate::heap::page::{HeapPage, may_trust_all_visible};

    /// Whether the shortcut is allowed, and the current page seems to be all-visible.
    pub unsafe fn is_promising(scan: &HeapScanDescData) -> bool {
        // SAFETY: a scan that has begun has a snapshot, and has pinned its page.
        unsafe {
            scan.rs_inited
                && may_trust_all_visible(scan.rs_base.rs_snapshot)
                && HeapPage::in_buffer(scan.rs_cbuf).is_all_visible()
        }
    }

    pub unsafe fn turn_page(scan: *mut HeapScanDescData) -> bool {
        // SAFETY: without page mode, the scan resumes from this offset, which is past any page's last line pointer.
        // It pins the next page that has a visible tuple, and chooses its pages just as it does in page mode.
        unsafe {
            let past_the_end = (pg_sys::BLCKSZ as usize / size_of::<ItemIdData>()) as u16;
            #[cfg(feature = "pg15")]
            let offset = &raw mut (*scan).rs_ctup.t_self.ip_posid;
            #[cfg(feature = "pg16")]
            let offset = &raw mut (*scan).rs_coffset;
            *offset = past_the_end;
            (*scan).rs_base.rs_flags &= !ScanOptions::SO_ALLOW_PAGEMODE;
            let has_page = super::next_tuple(scan);
            (*scan).rs_base.rs_flags |= ScanOptions::SO_ALLOW_PAGEMODE;
            if has_page && !list_if_all_visible(&mut *scan) {
                pg!(heapgetpage(scan.cast(), (*scan).rs_cblock));
            }
            has_page
        }
    }

    /// Fills in `rs_vistuples` as `heapgetpage` does, or returns false if the page is not all-visible.
    unsafe fn list_if_all_visible(scan: &mut HeapScanDescData) -> bool {
        // SAFETY: the page is pinned, and is locked while its line pointers are read.
        unsafe {
            let page = HeapPage::in_buffer(scan.rs_cbuf);
            pg!(LockBuffer(scan.rs_cbuf, pg_sys::BUFFER_LOCK_SHARE as i32));
            let is_marked = page.is_all_visible();
            if is_marked {
                let mut len = 0;
                for (offset, item) in (1..).zip(page.line_pointers()).take(scan.rs_vistuples.len())
                {
                    scan.rs_vistuples[len] = offset;
                    len += usize::from(item.lp_flags() == pg_sys::LP_NORMAL);
                }
                scan.rs_ntuples = len as i32;
            }
            pg!(LockBuffer(scan.rs_cbuf, pg_sys::BUFFER_LOCK_UNLOCK as i32));
            is_marked
        }
    }
}
