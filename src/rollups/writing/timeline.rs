//! Where in a roll-up's time column the rows of a part are.

use std::cell::RefCell;

use foldhash::HashMap;
use pg::Value;
use pg::backend::memory;
use pg::catalog::{Attribute, Table};
use pg::nodes::Expr;

use super::part::Part;
use crate::buckets::{NULL_POSITION, Preimage, image};
use crate::exprs::INTEGERS;
use crate::rollups::definition::Definition;
use crate::rollups::record::Rollup;

const ANYWHERE: [i64; 2] = [i64::MIN, i64::MAX];

/// Gives each part of one roll-up a range of positions in the time column.
pub struct Timeline<'m> {
    table: Table,
    column: Option<Attribute>,
    /// The first key that is computed from the time column alone and is stored as an integer, with its index.
    pub key: Option<(usize, Expr<'m>)>,
    /// The positions at which that key has each value that has been asked about.
    preimages: RefCell<HashMap<Option<i64>, [i64; 2]>>,
}

impl<'m> Timeline<'m> {
    pub fn new(rollup: &Rollup, definition: &Definition<'m>) -> Self {
        let is_time_key = |key: &Expr| {
            let attnums: Vec<_> = key.vars().iter().map(|it| Some(it.varattno)).collect();
            attnums == [rollup.time_column] && INTEGERS.contains(&key.of_type().oid())
        };
        Self {
            table: definition.table.clone(),
            column: rollup.time_column_in(&definition.table),
            key: definition.keys.iter().copied().enumerate().find(|it| is_time_key(&it.1)),
            preimages: RefCell::default(),
        }
    }

    /// Returns the range of a newly built part. If that has no bounds, its time is NULL.
    pub fn of_built(&self, part: &Part<'_>) -> [i64; 2] {
        part.times().unwrap_or(if self.column.is_some() { [NULL_POSITION; 2] } else { ANYWHERE })
    }

    /// Returns the range of a stored part. If that has no bounds, format 1 may have written it, and only its key tells.
    /// This evaluates the key, so it must be called in the roll-up's context.
    pub fn of_stored(&self, part: &Part<'_>) -> [i64; 2] {
        let by_key = || {
            let ((index, key), column) = (self.key?, self.column.as_ref()?);
            let value = part.keys[index].map(Value::integer);
            Some(
                *self
                    .preimages
                    .borrow_mut()
                    .entry(value)
                    .or_insert_with(|| self.preimage(key, value, column)),
            )
        };
        part.times().or_else(by_key).unwrap_or(ANYWHERE)
    }

    /// Returns the index of [`Self::key`], and the least and greatest value that it has in a range of positions, where
    /// those are known. This evaluates the key, so it must be called in the roll-up's context.
    pub fn keys_in(&self, range: [i64; 2]) -> Option<(usize, [Option<i64>; 2])> {
        let ((index, key), column) = (self.key?, self.column.as_ref()?);
        Some((
            index,
            memory::scratch(|memory| {
                image(key.copy_into(memory).simplified(), &self.table, column, range)
            }),
        ))
    }

    fn preimage(&self, key: Expr<'_>, value: Option<i64>, column: &Attribute) -> [i64; 2] {
        memory::scratch(|memory| {
            let key = key.copy_into(memory).simplified();
            let conditions =
                value.map_or_else(|| vec![key.null_test(true)], |it| key.between([it; 2]).into());
            Preimage::of_all(&conditions, &self.table, column).possible.hull().unwrap_or(ANYWHERE)
        })
    }
}
