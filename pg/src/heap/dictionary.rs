//! Turning bytes that were saved from a table's values back into datums.

use pgrx::pg_sys::{self, Datum};

use super::validators::validator;
use super::{ColumnBuffer, ColumnVector};
use crate::{MemoryContext, Type};

/// A column that owns its values, and so can be kept from one statement to the next.
pub struct Dictionary {
    pub(super) values: ColumnBuffer,
    of_type: Type,
    /// The memory that pass-by-reference values point into.
    pub(super) storage: Vec<u64>,
}

impl Dictionary {
    /// Whether bytes can be validated as values of this type, as [`Self::of`] requires.
    pub fn can_hold(of_type: Type) -> bool {
        validator(of_type).is_some()
    }

    /// Makes a column from `cells`, or returns `None` unless each is known to be valid for the type. A cell is
    /// NULL, the low bytes of a pass-by-value datum in little-endian order, or the bytes that a datum points to,
    /// without any varlena header.
    pub fn of<'a>(
        of_type: Type,
        cells: impl Iterator<Item = Option<&'a [u8]>> + Clone,
    ) -> Option<Self> {
        if !cells.clone().flatten().all(validator(of_type)?) {
            return None;
        }
        // SAFETY: the cells have just been checked.
        unsafe { Self::unchecked(of_type, cells) }
    }

    /// As [`Self::of`], but checks only the length of a fixed-size value.
    ///
    /// # Safety
    /// Each cell of the right length must be the bytes of a value of `of_type`.
    pub(super) unsafe fn unchecked<'a>(
        of_type: Type,
        cells: impl Iterator<Item = Option<&'a [u8]>> + Clone,
    ) -> Option<Self> {
        let header = if of_type.is_varlena() { pg_sys::VARHDRSZ } else { 0 };
        let words =
            |cell: &[u8]| if of_type.is_by_value() { 0 } else { (header + cell.len()).div_ceil(8) };
        let mut storage = vec![0u64; cells.clone().flatten().map(words).sum()];
        let (mut values, mut unused) = (ColumnBuffer::default(), &mut storage[..]);
        values.datums.reserve_exact(cells.size_hint().0);
        for cell in cells {
            values.push(match cell {
                None => None,
                Some(cell) if !of_type.is_varlena() && of_type.fixed_size() != Some(cell.len()) => {
                    return None;
                }
                Some(cell) if of_type.is_by_value() => {
                    let word = cell.iter().rfold(0, |word, &byte| word << 8 | i64::from(byte));
                    let unused_bits = 64 - 8 * cell.len();
                    Some(Datum::from(word << unused_bits >> unused_bits))
                }
                Some(cell) => {
                    let start = unused.split_off_mut(..words(cell))?.as_mut_ptr().cast::<u8>();
                    // SAFETY: the words that were split off have room for the cell and its header.
                    unsafe {
                        start.add(header).copy_from_nonoverlapping(cell.as_ptr(), cell.len());
                        if header > 0 {
                            pgrx::set_varsize_4b(start.cast(), (header + cell.len()) as i32);
                        }
                    }
                    Some(Datum::from(start))
                }
            });
        }
        Some(Self { values, of_type, storage })
    }

    pub fn len(&self) -> usize {
        self.values.datums.len()
    }

    pub fn is_empty(&self) -> bool {
        self.values.datums.is_empty()
    }

    /// Returns the dictionary's memory use, in bytes.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.storage[..])
            + size_of_val(&self.values.datums[..])
            + self.values.nulls.len()
    }

    pub fn column<'a>(&'a self, memory: MemoryContext<'a>) -> ColumnVector<'a> {
        // SAFETY: the values point into the storage, which never moves.
        unsafe { ColumnVector::new(&self.values.datums, &self.values.nulls, self.of_type, memory) }
    }
}
