//! Reading one attribute of every tuple in a page.

use std::hint::select_unpredictable;

use pgrx::pg_sys::{self, Datum, HeapTupleHeaderData};

use super::column::ColumnBuffer;

/// How one attribute is stored.
pub(super) struct AttributeLayout {
    /// `attlen`: the length in bytes, or -1 for a varlena and -2 for a C string.
    pub len: i16,
    pub by_value: bool,
    pub alignment: usize,
    /// `attmissingval`: the value for tuples that were written before the attribute was added.
    pub missing: Option<Datum>,
}

/// How far one tuple has been deformed.
#[derive(Clone, Copy)]
pub(super) struct DeformCursor {
    pub header: *const HeapTupleHeaderData,
    /// The end of the last attribute read. A tuple's data is MAXALIGNed, so aligning this address aligns the offset.
    pub at: *const u8,
    /// A bit for each of the current run of 64 attributes, which is set if the tuple has it and it is not NULL.
    pub stored: u64,
}

impl DeformCursor {
    pub fn attribute_count(&self) -> usize {
        // SAFETY: the tuple's page is pinned.
        usize::from(unsafe { (*self.header).t_infomask2 }) & pg_sys::HEAP_NATTS_MASK as usize
    }
}

/// Stores the `missing` value for each tuple that is too short to have the attribute at `index`, counted from 0.
pub(super) fn fill_missing(
    cursors: &[DeformCursor],
    index: usize,
    missing: Datum,
    values: &mut ColumnBuffer,
) {
    for (row, _) in cursors.iter().enumerate().filter(|(_, it)| it.attribute_count() <= index) {
        (values.datums[row], values.nulls[row]) = (missing, false);
    }
}

impl AttributeLayout {
    /// Reads this attribute of every tuple into `values`, and advances the cursors past it. If `has_nulls` is
    /// false, every tuple must store the attribute.
    ///
    /// # Safety
    /// Each cursor must be at this attribute, and `bit` must be the attribute's mask in `stored`.
    pub unsafe fn read(
        &self,
        cursors: &mut [DeformCursor],
        bit: u64,
        has_nulls: bool,
        values: &mut ColumnBuffer,
    ) {
        let mask = self.alignment - 1;
        let align = move |at: *const u8| at.map_addr(|address| (address + mask) & !mask);
        let by_reference = |start: *const u8, len| (Datum::from(start), start.wrapping_add(len));
        // SAFETY: each arm reads a value as attributes with that `attlen` and `attbyval` are stored.
        unsafe {
            macro_rules! by_value {
                ($type:ty) => {
                    step(cursors, bit, has_nulls, values, |at| {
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
                (-1, _) => step(cursors, bit, has_nulls, values, |at| {
                    // A 1-byte header has its low bit set, and is never preceded by padding. Padding bytes are zero.
                    if *at & 1 == 1 && *at != 1 {
                        return by_reference(at, usize::from(*at >> 1));
                    }
                    let start = if *at == 0 { align(at) } else { at };
                    by_reference(start, pgrx::varsize_any(start.cast()))
                }),
                (-2, _) => step(cursors, bit, has_nulls, values, |at| {
                    let text = std::ffi::CStr::from_ptr(align(at).cast());
                    by_reference(align(at), text.count_bytes() + 1)
                }),
                (len, _) => step(cursors, bit, has_nulls, values, |at| {
                    by_reference(align(at), len as usize)
                }),
            }
        }
    }
}

/// Reads one attribute at every cursor. `read` takes the end of the previous attribute, and returns this
/// attribute's value and end.
#[inline(always)]
fn step(
    cursors: &mut [DeformCursor],
    bit: u64,
    has_nulls: bool,
    values: &mut ColumnBuffer,
    read: impl Fn(*const u8) -> (Datum, *const u8),
) {
    /// Bytes to read in place of a NULL, to save a branch. They are valid as a number, a varlena and a C string.
    static STAND_IN: [u64; 2] = [3, 0];

    let (datums, nulls) = values.first_mut(cursors.len());
    let rows = cursors.iter_mut().zip(datums);
    if has_nulls {
        for ((cursor, datum), is_null) in rows.zip(nulls) {
            *is_null = cursor.stored & bit == 0;
            let end;
            (*datum, end) =
                read(select_unpredictable(*is_null, STAND_IN.as_ptr().cast(), cursor.at));
            cursor.at = select_unpredictable(*is_null, cursor.at, end);
        }
    } else {
        rows.for_each(|(cursor, datum)| (*datum, cursor.at) = read(cursor.at));
        nulls.fill(false);
    }
}
