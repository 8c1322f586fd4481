//! Turning values into the cells of a sample, and back.

use hyperbit_core::sample::{Cell, Column, MAX_CELL_BYTES, StoredColumn};
use pgrx::pg_sys::{self, Datum, Oid};

use super::batch::Values;
use super::varlena;

/// How the values of a type are stored.
#[derive(Clone, Copy, Debug)]
pub enum Layout {
    ByValue(usize),
    Fixed(usize),
    Varlena,
}

impl Layout {
    /// `None` for arrays, rows and ranges, whose bytes depend on definitions that can change.
    pub fn of(type_oid: Oid) -> Option<Self> {
        let (mut len, mut by_value) = (0, false);
        // SAFETY: these raise an error if there is no such type.
        let is_scalar = unsafe {
            let base = pg!(getBaseType(type_oid));
            pg!(get_typlenbyval(base, &mut len, &mut by_value));
            [pg_sys::TYPTYPE_BASE, pg_sys::TYPTYPE_ENUM].contains(&(pg!(get_typtype(base)) as u8))
                && pg!(get_element_type(base)) == Oid::INVALID
        };
        match usize::try_from(len) {
            _ if !is_scalar => None,
            Ok(len) if by_value => Some(Self::ByValue(len)),
            Ok(len) => Some(Self::Fixed(len)),
            Err(_) => (len == -1).then_some(Self::Varlena),
        }
    }

    /// Lends `visit` the cell for a row of `values`, which must be of a type with this layout.
    pub fn with_cell(self, values: &Values, row: usize, visit: impl FnOnce(Cell<'_>)) {
        let Some(value) = values.get(row) else { return visit(Cell::Null) };
        // SAFETY: a batch holds live values of its columns' types.
        unsafe {
            match self {
                Self::ByValue(len) => visit(Cell::Bytes(&value.value().to_le_bytes()[..len])),
                Self::Fixed(len) => {
                    visit(Cell::Bytes(std::slice::from_raw_parts(value.cast_mut_ptr(), len)))
                }
                Self::Varlena => visit(match varlena::plain_content(value) {
                    Some(content) => Cell::Bytes(content),
                    None if pg!(toast_raw_datum_size(value)) > MAX_CELL_BYTES => Cell::Wide,
                    None => Cell::Bytes(varlena::content(value)),
                }),
            }
        }
    }
}

/// The value that each code of a sampled column stands for. That of a wide cell is NULL.
pub struct Dictionary {
    values: Values,
    /// What the values point into.
    storage: Vec<u64>,
}

impl Dictionary {
    /// The column must have been sampled from values with this layout. It is `None` if it wasn't.
    pub fn of(column: &StoredColumn<'_>, layout: Layout) -> Option<Self> {
        let header = if let Layout::Varlena = layout { pg_sys::VARHDRSZ } else { 0 };
        let words = |cell: &[u8]| {
            if let Layout::ByValue(_) = layout { 0 } else { (header + cell.len()).div_ceil(8) }
        };
        let mut storage = vec![0u64; column.dictionary.iter().map(|cell| words(cell)).sum()];
        let (mut values, mut next) = (Values::default(), storage.as_mut_ptr());
        values.datums.reserve_exact(usize::from(Column::FIRST) + column.dictionary.len());
        (0..Column::FIRST).for_each(|_| values.push(None));
        for cell in &column.dictionary {
            values.push(Some(match layout {
                Layout::ByValue(len) | Layout::Fixed(len) if cell.len() != len => return None,
                Layout::ByValue(len) => {
                    let word = cell.iter().rfold(0, |word, &byte| word << 8 | i64::from(byte));
                    Datum::from(word << (64 - 8 * len) >> (64 - 8 * len))
                }
                // SAFETY: the storage has these words for this cell, and never moves.
                _ => unsafe {
                    let start = next.cast::<u8>();
                    start.add(header).copy_from_nonoverlapping(cell.as_ptr(), cell.len());
                    if header > 0 {
                        pgrx::set_varsize_4b(start.cast(), (header + cell.len()) as i32);
                    }
                    next = next.add(words(cell));
                    Datum::from(start)
                },
            }));
        }
        Some(Self { values, storage })
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.storage[..])
            + size_of_val(&self.values.datums[..])
            + self.values.nulls.len()
    }

    pub fn values(&self) -> &Values {
        &self.values
    }
}
