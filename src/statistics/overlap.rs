//! The overlap of two measured columns, from their sketches and their MCV lists.

use std::collections::BTreeMap;

use hyperbit_core::Sketch;
use hyperbit_core::join::{Overlap, Side};
use pg::backend::memory;
use pg::catalog::{ColumnId, Table};

use super::store::catalog::SketchEntry;
use crate::error::{CoreResult, Result};
use crate::hashing::BatchHasher;

pub fn measure(a: (SketchEntry, Sketch), b: (SketchEntry, Sketch)) -> Result<Overlap> {
    let side = |(entry, sketch): (SketchEntry, Sketch)| -> Result<Side> {
        let common = mcv_frequencies(entry.column)?;
        Ok(Side { rows: entry.rows as f64, values: entry.non_null_rows as f64, sketch, common })
    };
    Overlap::of(&side(a)?, &side(b)?).sql()
}

/// Returns the hash of each of a column's MCVs in `pg_statistic`, with its frequency.
pub fn mcv_frequencies(id: ColumnId) -> Result<BTreeMap<u64, f64>> {
    let column = Table::get(id.table).and_then(|table| table.column(id.attnum));
    memory::scratch(|memory| {
        let Some((column, common)) = column.zip(id.mcv_list(memory)) else {
            return Ok(BTreeMap::new());
        };
        let mut hasher = BatchHasher::new([column.collation], memory);
        let hashes = hasher.values(common.values)?.iter().copied();
        Ok(hashes.zip(common.frequencies.iter().map(|&share| share.into())).collect())
    })
}
