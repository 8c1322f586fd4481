//! The overlap of two measured columns, from their sketches and their common values.

use std::collections::BTreeMap;

use hyperbit_core::Sketch;
use hyperbit_core::join::{Overlap, Side};

use super::catalog::Entry;
use crate::error::Result;
use crate::hashing::ColumnHasher;
use crate::pg::batch::Values;
use crate::pg::relation::Table;
use crate::pg::statistic::ColumnId;

pub fn measure(a: (Entry, Sketch), b: (Entry, Sketch)) -> Result<Overlap> {
    let side = |(entry, sketch): (Entry, Sketch)| -> Result<Side> {
        let common = common_values(entry.column)?;
        Ok(Side { rows: entry.rows as f64, values: entry.values as f64, sketch, common })
    };
    Ok(Overlap::of(&side(a)?, &side(b)?)?)
}

/// The hashes of the values that ANALYZE has found common, each with its share of the rows.
pub fn common_values(id: ColumnId) -> Result<BTreeMap<u64, f64>> {
    let column = Table::get(id.table).and_then(|table| table.column(id.number));
    let Some((column, common)) = column.zip(id.common_values()) else {
        return Ok(BTreeMap::new());
    };
    let (mut values, mut hashes) = (Values::default(), Vec::new());
    common.values.iter().for_each(|&(value, _)| values.push(Some(value)));
    let mut hasher = ColumnHasher::new(common.type_oid, column.collation)?;
    hasher.hash(&values, common.values.len(), &mut hashes)?;
    Ok(hashes.into_iter().flatten().zip(common.values.iter().map(|&(_, share)| share)).collect())
}
