//! `hyperbit_join_rows`.

use std::rc::Rc;

use hyperbit_core::Sketch;
use hyperbit_core::join::{Estimate, Filtered, Link, Model, Source};
use hyperbit_core::sample::Slot;
use pg::backend::text;
use pg::catalog::{Attribute, Table};
use pg::{Call, export};

use super::access::{existing_column, existing_table};
use super::freshness::{TableState, members};
use super::store::catalog::{Catalog, SketchEntry};
use super::{cache, overlap};
use crate::error::{
    ERRCODE_DATATYPE_MISMATCH, ERRCODE_INSUFFICIENT_PRIVILEGE,
    ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, ERRCODE_WARNING, Result, SqlError,
};

export!(hyperbit_join_rows);

const HINT: &str = "Run hyperbit_analyze on the table.";

/// Estimates the rows of an equi-join of two columns. Samples are preferred, because they show skew. Sketches
/// are used instead, if both columns have them, when a sample is stale or the overlap is too small for the
/// samples to show.
fn hyperbit_join_rows(call: &Call) -> Result<u64> {
    let (catalog, sides) = (Catalog::require()?, [Side::named(call, 0)?, Side::named(call, 2)?]);
    let has_sketches = sides.iter().all(|side| side.sketched(catalog).is_some());
    let rows = match sampled(catalog, &sides) {
        Some((rows, None)) if !(rows.is_ceiling && has_sketches) => rows.rows,
        Some((rows, Some(warning))) if !has_sketches => {
            warning.warn();
            rows.rows
        }
        _ => sketched(catalog, &sides)?,
    };
    Ok(rows.round() as u64)
}

struct Side {
    table: Table,
    column: Attribute,
}

impl Side {
    fn named(call: &Call, first: usize) -> Result<Self> {
        let table = existing_table(call.get(first))?;
        let side = Self { column: existing_column(&table, call.get(first + 1))?, table };
        if !side.table.shows_statistics_of([side.column.attnum]) {
            let message = format!("permission denied for the statistics of {side}");
            return Err(SqlError::new(ERRCODE_INSUFFICIENT_PRIVILEGE, message));
        }
        Ok(side)
    }

    /// Returns the entry of the column's sketch, preferring the one that includes the table's children.
    fn sketched(&self, catalog: Catalog) -> Option<SketchEntry> {
        catalog
            .entries(self.table.oid)
            .into_iter()
            .rfind(|it| it.column.attnum == self.column.attnum)
    }

    fn sketch(&self, catalog: Catalog) -> Result<(SketchEntry, Sketch)> {
        let loaded = self.sketched(catalog).map(|entry| catalog.load(entry.column)).transpose()?;
        let Some((entry, sketch)) = loaded.flatten() else {
            let message = format!("{self} has no sketch");
            return Err(SqlError::new(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message).hint(HINT));
        };
        let now = TableState::of(&members(&self.table, entry.column.inherited));
        if let Some(reason) = entry.staleness(&self.column, now) {
            SqlError::new(ERRCODE_WARNING, format!("the sketch of {self} is stale: {reason}"))
                .hint(HINT)
                .warn();
        }
        Ok((entry, sketch))
    }
}

impl std::fmt::Display for Side {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "column {} of relation {}", self.column, self.table)
    }
}

fn sketched(catalog: Catalog, [a, b]: &[Side; 2]) -> Result<f64> {
    let (a, b) = (a.sketch(catalog)?, b.sketch(catalog)?);
    if a.0.family != b.0.family {
        let (a, b) = (text::display(&a.0.family), text::display(&b.0.family));
        let message = format!("cannot compare a column hashed as {a} with one hashed as {b}");
        return Err(SqlError::new(ERRCODE_DATATYPE_MISMATCH, message));
    }
    Ok(overlap::measure(a, b)?.rows())
}

/// Two unfiltered samples of one key group.
struct Pair(Vec<Rc<Filtered>>);

impl Source for Pair {
    fn filtered(&self, table: usize, _: usize) -> Rc<Filtered> {
        self.0[table].clone()
    }

    fn slots(&self, _: usize, _: usize, _: usize) -> Option<Rc<[Slot]>> {
        None
    }
}

/// Returns the samples' estimate if both columns are keys of one key group, with a warning if either sample is
/// stale.
fn sampled(catalog: Catalog, sides: &[Side; 2]) -> Option<(Estimate, Option<SqlError>)> {
    let [Some(a), Some(b)] = sides.each_ref().map(|Side { table, column }| {
        cache::headers(catalog, table.oid)
            .into_iter()
            .find(|it| it.key.columns == [column.attnum] && it.is_visible(table))
    }) else {
        return None;
    };
    if (a.choice, &a.family) != (b.choice, &b.family) {
        return None;
    }
    let (mut pair, mut warning) = (Pair(Vec::new()), None);
    for (side, header) in sides.iter().zip([a, b]) {
        let sample = cache::sample(catalog, &header)?;
        let drift = header.drift(TableState::of(&members(&side.table, true)));
        if let Err(reason) = drift {
            let message = format!("the sample of {side} is stale: {reason}");
            warning =
                Some(SqlError::new(ERRCODE_WARNING, message).hint("Run CALL hyperbit_refresh()."));
        }
        pair.0.push(Rc::new(Filtered::new(
            sample.weights.clone(),
            None,
            drift.map_or(1.0, |it| it.1),
        )));
    }
    let model = Model::new(pair, vec![Link { tables: 0b11, classes: Vec::new() }], Vec::new());
    model.rows(0b11, &[]).map(|rows| (rows, warning))
}
