//! Turning values into the cells of a sample, and back.

use hyperbit_core::sample::{Cell, Column, MAX_CELL_BYTES, StoredColumn};
use pg::heap::Dictionary;
use pg::{Type, Value};

/// Calls `visit` with the sample cell for a value, whose type must be one that a [`Dictionary`] can hold.
pub fn with_cell(value: Option<Value<'_>>, visit: impl FnOnce(Cell<'_>)) {
    let Some(value) = value else { return visit(Cell::Null) };
    match value.of_type().fixed_size() {
        Some(len) if value.of_type().is_by_value() => {
            visit(Cell::Bytes(&value.integer().to_le_bytes()[..len]))
        }
        // A wide value is not worth detoasting.
        _ if value.size() > MAX_CELL_BYTES => visit(Cell::Wide),
        _ => visit(Cell::Bytes(value.bytes())),
    }
}

/// Returns the dictionary that maps a sampled column's codes to values. The code for a too-wide value maps to
/// NULL.
pub fn dictionary(column: &StoredColumn<'_>, of_type: Type) -> Option<Dictionary> {
    let reserved = (0..Column::FIRST).map(|_| None);
    Dictionary::of(of_type, reserved.chain(column.dictionary.iter().map(|cell| Some(&cell[..]))))
}
