//! Moving a scan to its next page, and listing the tuples there that its snapshot sees.
//!
//! Before PostgreSQL 17, a scan spends a quarter of our time on each tuple of a page that is marked
//! all-visible, only to find it visible. So after one such page we ask it for the next without that list,
//! and make the list ourselves if that is marked too. Any other page is left to PostgreSQL.

use pgrx::pg_sys::{self, HeapScanDescData};

/// Returns false at the end of the table.
///
/// # Safety
/// `scan` must be a live scan of a heap by pages, which is at no page or at the last tuple of one.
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
    // SAFETY: see `turn_page`.
    !unsafe { pg!(heap_getnext(scan.cast(), pg_sys::ScanDirection::ForwardScanDirection)) }
        .is_null()
}

#[cfg(any(feature = "pg15", feature = "pg16"))]
mod shortcut {
    use pgrx::pg_sys::{self, HeapScanDescData, ItemIdData, PageHeaderData, ScanOptions};

    /// A serialisable transaction looks for conflicts in each tuple, and a standby can't trust the mark.
    /// Without a lock, the mark of the page in hand is only a hint.
    pub unsafe fn is_promising(scan: &HeapScanDescData) -> bool {
        // SAFETY: a scan that has begun has a snapshot, and has pinned its page.
        unsafe {
            scan.rs_inited
                && pg_sys::XactIsoLevel != pg_sys::XACT_SERIALIZABLE as i32
                && !(*scan.rs_base.rs_snapshot).takenDuringRecovery
                && is_all_visible(pg_sys::BufferGetPage(scan.rs_cbuf).cast())
        }
    }

    unsafe fn is_all_visible(page: *const PageHeaderData) -> bool {
        // SAFETY: the page is pinned.
        u32::from(unsafe { (&raw const (*page).pd_flags).read_volatile() }) & pg_sys::PD_ALL_VISIBLE
            != 0
    }

    pub unsafe fn turn_page(scan: *mut HeapScanDescData) -> bool {
        // SAFETY: a scan by tuples goes on from this offset, which is past any page's last. It pins the
        // next page that has a visible tuple, and chooses its pages just as a scan by pages does.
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
            if has_page && !list_all(&mut *scan) {
                pg!(heapgetpage(scan.cast(), (*scan).rs_cblock));
            }
            has_page
        }
    }

    /// Does what `heapgetpage` does, if the page is all-visible.
    unsafe fn list_all(scan: &mut HeapScanDescData) -> bool {
        // SAFETY: the page is pinned, and locked while its lines are read.
        unsafe {
            let page = pg_sys::BufferGetPage(scan.rs_cbuf).cast::<PageHeaderData>();
            pg!(LockBuffer(scan.rs_cbuf, pg_sys::BUFFER_LOCK_SHARE as i32));
            let is_marked = is_all_visible(page);
            if is_marked {
                let bytes =
                    usize::from((*page).pd_lower).saturating_sub(size_of::<PageHeaderData>());
                let lines = (bytes / size_of::<ItemIdData>()).min(scan.rs_vistuples.len());
                let items = (&raw const (*page).pd_linp).cast::<ItemIdData>();
                let mut len = 0;
                for (line, item) in (1..).zip(std::slice::from_raw_parts(items, lines)) {
                    scan.rs_vistuples[len] = line;
                    len += usize::from(item.lp_flags() == pg_sys::LP_NORMAL);
                }
                scan.rs_ntuples = len as i32;
            }
            pg!(LockBuffer(scan.rs_cbuf, pg_sys::BUFFER_LOCK_UNLOCK as i32));
            is_marked
        }
    }
}
