//! The keys by name rather than by number: what `hyperbit_join_keys` shows, and what a dump holds.

use std::collections::HashMap;
use std::ffi::CString;

use pg::catalog::{Attribute, Table};
use pg::fmgr::{Fields, List, ResultSet};
use pg::{Call, export};

use super::catalog::{Catalog, InternalTables};
use super::dump::Dump;
use super::keys;
use super::samples::{self, SampleHeader};
use crate::error::Result;
use crate::statistics::freshness::{StaleReason, TableState, members};

export!(hyperbit_join_keys, hyperbit_dumped_keys);

/// A key with its table and columns looked up, its group's number, and the state of its sample.
pub struct JoinKey {
    pub group: u32,
    pub table: Table,
    columns: Vec<Attribute>,
    header: Option<SampleHeader>,
    pub staleness: Option<StaleReason>,
}

/// Returns every key whose table and columns still exist, in order of group.
pub fn all(internal: InternalTables) -> Vec<JoinKey> {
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
                Some(it) => it.staleness(&columns, TableState::of(&members(&table, true))),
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
                self.table.shows_statistics_of(self.table.columns().map(|column| column.attnum))
            }
        }
    }

    fn column_names(&self) -> List<CString> {
        List(self.columns.iter().map(|column| column.name.clone()).collect())
    }

    /// Adds a result row with the columns of `hyperbit_analyze_joins`, followed by the columns in `more`.
    pub fn write(&self, results: &ResultSet<'_>, more: &Fields<'_>) {
        let header = self.header.as_ref();
        let fields: &Fields<'_> = &[
            ("key_group", &i64::from(self.group)),
            ("schemaname", &self.table.schema_name()),
            ("tablename", &self.table.name),
            ("columns", &self.column_names()),
            ("row_count", &header.map(|it| it.rows)),
            ("sampled_rows", &header.map_or(0, |it| it.sampled_rows)),
            ("bytes", &header.map_or(0, |it| it.bytes)),
        ];
        results.push(&[fields, more].concat());
    }
}

fn hyperbit_join_keys(call: &Call) -> Result<()> {
    let results = ResultSet::new(call);
    let keys = all(Catalog::require()?.require_internal()?);
    for key in keys.iter().filter(|key| key.is_visible()) {
        let analyzed_at = key.header.as_ref().map(|it| it.analyzed_at);
        key.write(&results, &[("analyzed_at", &analyzed_at), ("stale_reason", &key.staleness)]);
    }
    Ok(())
}

/// Returns the key groups to `pg_dump`. Each key is paired with the first key of its group, so that a restore
/// can rebuild the group by joining pairs. Only names are dumped, so no privilege on the table is needed.
fn hyperbit_dumped_keys(call: &Call) -> Result<()> {
    let (results, dump) = (ResultSet::new(call), Dump::in_progress()?);
    let mut keys = all(Catalog::require()?.require_internal()?);
    keys.retain(|key| dump.has(&key.table));
    for group in keys.chunk_by(|a, b| a.group == b.group) {
        for key in group {
            results.push(&[
                ("schemaname", &key.table.schema_name()),
                ("tablename", &key.table.name),
                ("columns", &key.column_names()),
                ("joined_schemaname", &group[0].table.schema_name()),
                ("joined_tablename", &group[0].table.name),
                ("joined_columns", &group[0].column_names()),
            ]);
        }
    }
    Ok(())
}
