//! The keys by name rather than by number: what `hyperbit_join_keys` shows, and what a dump holds.

use std::collections::HashMap;
use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum};

use super::catalog::{Catalog, Internal};
use super::dump::Dump;
use super::freshness::{Observation, Reason, members};
use super::keys::{self, Key};
use super::restore::with_table;
use super::samples::{self, Header};
use crate::error::Result;
use crate::pg::relation::{Column, Table};
use crate::pg::{Array, Call, IntoDatum, ResultSet, Tuple, not_null, text};

export!(hyperbit_join_keys, hyperbit_dumped_keys);

pub struct JoinKey {
    pub group: u32,
    pub table: Table,
    columns: Vec<Column>,
    header: Option<Header>,
    pub staleness: Option<Reason>,
}

/// Every key that still exists, in order of group.
pub fn all(internal: Internal) -> Vec<JoinKey> {
    let headers = samples::headers(internal, None);
    let by_key: HashMap<_, _> = headers.iter().map(|header| (&header.key, header)).collect();
    let mut all = Vec::new();
    for (group, keys) in keys::groups(internal) {
        let headers = keys.iter().filter_map(|key| by_key.get(key));
        let latest = headers.max_by_key(|header| header.analyzed_at).map(|header| header.choice);
        for (key, (table, columns)) in
            keys.iter().filter_map(|key| Some((key, keys::resolve(key)?)))
        {
            let header = by_key.get(key).copied().cloned();
            let staleness = match &header {
                None => Some("the key has not been sampled on this server"),
                Some(it) if Some(it.choice) != latest => {
                    Some("its group was sampled again without it")
                }
                Some(it) => it.staleness(&columns, Observation::of(&members(&table, true))),
            };
            all.push(JoinKey { group, table, columns, header, staleness });
        }
    }
    all
}

impl JoinKey {
    fn is_visible(&self) -> bool {
        match &self.header {
            Some(header) => header.is_visible(&self.table),
            None => {
                self.table.shows_statistics_of(self.table.columns().map(|column| column.number))
            }
        }
    }

    fn names(&self) -> [Option<Datum>; 3] {
        let columns =
            Array::of(pg_sys::TEXTOID, self.columns.iter().map(|column| column.name.as_bytes()));
        [text::name(&self.table.schema_name()), text::name(&self.table.name), columns].map(Some)
    }

    pub fn row(&self) -> [Option<Datum>; 9] {
        let ([schema, table, columns], header) = (self.names(), self.header.as_ref());
        [
            i64::from(self.group).into_datum(),
            schema,
            table,
            columns,
            header.map(|it| it.rows).into_datum(),
            header.map_or(0, |it| it.sampled_rows).into_datum(),
            header.map_or(0, |it| it.bytes).into_datum(),
            header.map(|it| it.analyzed_at).into_datum(),
            self.staleness.map(str::as_bytes).into_datum(),
        ]
    }
}

fn hyperbit_join_keys(call: &Call) -> Result<()> {
    let results = ResultSet::new(call);
    let keys = all(Catalog::require()?.require_internal()?);
    keys.iter().filter(|key| key.is_visible()).for_each(|key| results.push(&key.row()));
    Ok(())
}

/// A group is dumped as pairs of keys: each with the first, so that a restore can build it as it was
/// built before. Only names are dumped, so it takes no right to read the table.
fn hyperbit_dumped_keys(call: &Call) -> Result<()> {
    let (results, dump) = (ResultSet::new(call), Dump::in_progress()?);
    let mut keys = all(Catalog::require()?.require_internal()?);
    keys.retain(|key| dump.has(&key.table));
    for group in keys.chunk_by(|a, b| a.group == b.group) {
        group.iter().for_each(|key| results.push(&[key.names(), group[0].names()].concat()));
    }
    Ok(())
}

/// Files a dumped pair of keys. `hyperbit_refresh` samples them.
pub fn file(catalog: Catalog, row: &Tuple<'_>) -> Result<()> {
    if (0..6).any(|index| row.nullable::<Datum>(index).is_none()) {
        return Err(not_null("a column of a dumped key"));
    }
    let (internal, mut pair) = (catalog.require_internal()?, Vec::new());
    for first in [3, 0] {
        with_table(row.get(first), row.get::<&CStr>(first + 1), |table| {
            // SAFETY: the column is a text[].
            let names = unsafe { row.get::<Array>(first + 2).elements() };
            let columns: Option<Vec<_>> =
                names.map(|name| Some(table.column_named(name?)?.number)).collect();
            pair.extend(
                columns
                    .filter(|it| !it.is_empty())
                    .map(|columns| Key { table: table.oid, columns }),
            );
            if let [first, key] = &pair[..]
                && first.columns.len() == key.columns.len()
            {
                keys::attach(internal, first, key);
            }
            Ok(())
        });
    }
    Ok(())
}
