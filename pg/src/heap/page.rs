//! The line pointers and tuples of one heap page.

use pgrx::pg_sys::{self, HeapTupleHeaderData, ItemIdData, OffsetNumber, PageHeaderData};

/// The bytes that a processor reads into its cache at once.
pub(super) const CACHE_LINE: usize = 64;

/// The page in a buffer.
#[derive(Clone, Copy)]
pub(super) struct HeapPage(*const PageHeaderData);

impl HeapPage {
    /// # Safety
    /// The buffer must hold a heap's page, and stay pinned for as long as the result is used.
    #[inline]
    pub unsafe fn in_buffer(buffer: pg_sys::Buffer) -> Self {
        // SAFETY: the buffer is pinned.
        Self(unsafe { pg_sys::BufferGetPage(buffer) }.cast())
    }

    pub fn address(self) -> *const u8 {
        self.0.cast()
    }

    /// Whether the page has `PD_ALL_VISIBLE`. Without a lock on the buffer, that is only a hint.
    #[inline]
    pub fn is_all_visible(self) -> bool {
        // SAFETY: the page is pinned.
        u32::from(unsafe { (&raw const (*self.0).pd_flags).read_volatile() })
            & pg_sys::PD_ALL_VISIBLE
            != 0
    }

    /// Returns the line pointers. The first is that of offset number 1.
    ///
    /// # Safety
    /// The buffer must be locked for as long as the result is used.
    #[inline]
    pub unsafe fn line_pointers<'a>(self) -> &'a [ItemIdData] {
        // SAFETY: the line pointers end at `pd_lower`, which is 0 in a new page.
        unsafe {
            let bytes = usize::from((*self.0).pd_lower).saturating_sub(size_of::<PageHeaderData>());
            std::slice::from_raw_parts(
                (&raw const (*self.0).pd_linp).cast(),
                bytes / size_of::<ItemIdData>(),
            )
        }
    }

    /// Returns the tuple at an offset number.
    ///
    /// # Safety
    /// The tuple must have been found visible since the page was pinned.
    #[inline]
    pub unsafe fn tuple(self, offset: OffsetNumber) -> *const HeapTupleHeaderData {
        // SAFETY: a visible tuple has a normal line pointer, which no process changes while the page is pinned.
        unsafe {
            let items = (&raw const (*self.0).pd_linp).cast::<ItemIdData>();
            self.address().add(items.add(usize::from(offset) - 1).read().lp_off() as usize).cast()
        }
    }
}

/// Whether the tuples of an all-visible page need no test. A serialisable transaction must check each tuple for
/// conflicts, and a standby can't trust `PD_ALL_VISIBLE`.
///
/// # Safety
/// The snapshot must be live.
pub(super) unsafe fn may_trust_all_visible(snapshot: pg_sys::Snapshot) -> bool {
    // SAFETY: a backend has one thread.
    unsafe {
        pg_sys::XactIsoLevel != pg_sys::XACT_SERIALIZABLE as i32 && !(*snapshot).takenDuringRecovery
    }
}

/// Asks the processor to read an address into its cache. A wrong address does no harm.
#[inline(always)]
pub(super) fn prefetch(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every such processor has the instruction, and it never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(_address.cast());
    }
}
