//! Deforming heap tuples into a [`Batch`].
//!
//! Going a column at a time avoids the branch mispredictions of going a tuple at a time.

use std::hint::select_unpredictable;

use pgrx::pg_sys::{self, HeapTupleHeaderData, Relation};

use super::Batch;
use super::attribute::{AttributeLayout, DeformCursor, fill_missing};
use super::column::ColumnBuffer;
use crate::fmgr::TupleDescriptor;

/// Takes a batch's columns out of one table's tuples, as `heap_deform_tuple` would.
pub(super) struct Deformer {
    attributes: Vec<AttributeLayout>,
    cursors: Vec<DeformCursor>,
    /// Receives the values of attributes that are read only to step over them.
    unwanted: ColumnBuffer,
}

impl Deformer {
    /// # Safety
    /// The relation must stay open for as long as the deformer is used.
    pub unsafe fn new(relation: Relation) -> Self {
        // SAFETY: an open relation's descriptor is pinned with it.
        let attributes = unsafe {
            let descriptor = (*relation).rd_att;
            let describe = |attribute: &pg_sys::FormData_pg_attribute| {
                let mut is_null = true;
                let missing = attribute.atthasmissing.then(|| {
                    pg!(getmissingattr(descriptor, attribute.attnum.into(), &mut is_null))
                });
                AttributeLayout {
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
            TupleDescriptor::new(descriptor).attributes().iter().map(describe).collect()
        };
        Self { attributes, cursors: Vec::new(), unwanted: ColumnBuffer::default() }
    }

    /// Fills `batch` from `tuples`, and calls `between` before each attribute. The batch's values point into the
    /// tuples.
    ///
    /// # Safety
    /// The tuples must be the relation's, on pages that stay pinned for as long as the batch has them.
    #[inline]
    pub unsafe fn deform(
        &mut self,
        tuples: &[*const HeapTupleHeaderData],
        batch: &mut Batch<'_>,
        mut between: impl FnMut(),
    ) {
        // SAFETY: the caller vouches for the tuples.
        let are_whole = unsafe { self.place_cursors(tuples) } >= batch.last_attnum();
        batch.len = self.cursors.len();
        let (mut index, mut stored_in_all) = (0, u64::MAX);
        for column in 0..batch.buffers.len() {
            let number = batch.attnums()[column] as usize;
            while index < number {
                if index % 64 == 0 && !are_whole {
                    stored_in_all = self.read_bitmaps(index);
                }
                between();
                let attribute = &self.attributes[index];
                let is_wanted = index + 1 == number;
                let values =
                    if is_wanted { &mut batch.buffers[column] } else { &mut self.unwanted };
                let bit = 1 << (index % 64);
                let has_nulls = stored_in_all & bit == 0;
                // SAFETY: the cursors are at this attribute of tuples that the descriptor describes.
                unsafe { attribute.read(&mut self.cursors, bit, has_nulls, values) };
                if let Some(missing) = attribute.missing.filter(|_| has_nulls) {
                    fill_missing(&self.cursors, index, missing, values);
                }
                index += 1;
            }
        }
    }

    /// Puts a cursor at the start of each tuple. Returns the number of leading attributes that every tuple is sure to
    /// store, which is 0 if any tuple has a NULL.
    unsafe fn place_cursors(&mut self, tuples: &[*const HeapTupleHeaderData]) -> usize {
        let (mut flags, mut fewest) = (0, usize::MAX);
        self.cursors.clear();
        // SAFETY: each tuple's page is pinned.
        self.cursors.extend(tuples.iter().map(|&header| unsafe {
            let at = header.cast::<u8>().add((*header).t_hoff.into());
            let cursor = DeformCursor { header, at, stored: 0 };
            flags |= u32::from((*header).t_infomask);
            fewest = fewest.min(cursor.attribute_count());
            cursor
        }));
        if flags & pg_sys::HEAP_HASNULL == 0 { fewest } else { 0 }
    }

    /// Sets each cursor's `stored` from its tuple's null bitmap, for the 64 attributes from index `first`. Returns
    /// the bits that are set in every cursor.
    fn read_bitmaps(&mut self, first: usize) -> u64 {
        let mut stored_in_all = u64::MAX;
        for cursor in &mut self.cursors {
            let count = cursor.attribute_count().saturating_sub(first).min(64);
            // SAFETY: a tuple with a NULL has a bit for each of its attributes after its header.
            // To save a branch we read a word there in any case, but never past the start of the tuple's data.
            let bitmap = unsafe {
                let bytes =
                    (&raw const (*cursor.header).t_bits).cast::<u8>().wrapping_add(first / 8);
                let start = bytes
                    .min(cursor.header.cast::<u8>().add(usize::from((*cursor.header).t_hoff) - 8));
                let word = u64::from_le_bytes(start.cast::<[u8; 8]>().read());
                let bitmap = word.wrapping_shr(8 * (bytes.addr() - start.addr()) as u32);
                let has_nulls = u32::from((*cursor.header).t_infomask) & pg_sys::HEAP_HASNULL != 0;
                select_unpredictable(has_nulls, bitmap, u64::MAX)
            };
            cursor.stored = bitmap & !u64::MAX.unbounded_shl(count as u32);
            stored_in_all &= cursor.stored;
        }
        stored_in_all
    }
}
