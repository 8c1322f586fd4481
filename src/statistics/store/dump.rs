//! The catalog by name rather than by number: what `hyperbit_stats` shows, and what a dump holds.
//!
//! OIDs and attribute numbers change in a restore, so `pg_dump` is never given the catalog itself. Through the
//! condition of `pg_extension_config_dump`, it reads a function's rows as if they were the contents of an empty
//! table, and `restore` intercepts them on their way into that table. The function and the table are in a
//! schema of our own, so nothing that an administrator does to the extension's schema can put them out of a
//! dump's reach.

use std::collections::{HashMap, HashSet};

use pg::backend::settings::{self, SAFE_SEARCH_PATH};
use pg::backend::spi::Sql;
use pg::backend::transaction;
use pg::catalog::{ColumnId, Table};
use pg::fmgr::ResultSet;
use pg::{Call, Oid, Value, builtin, export};

use super::catalog::{Catalog, SketchEntry};
use crate::error::Result;
use crate::statistics::freshness::{TableState, members};

export!(
    hyperbit_entries = |call| entries(call, |_| true),
    hyperbit_dumped_entries =
        |call| Dump::in_progress().and_then(|dump| entries(call, |it| dump.has(it))),
);

fn entries(call: &Call, is_wanted: impl Fn(&Table) -> bool) -> Result<()> {
    let results = ResultSet::new(call);
    let mut states = HashMap::new();
    Catalog::require()?.sketches.rows(None, |row| {
        let entry = SketchEntry::read(row);
        let ColumnId { table, attnum, inherited } = entry.column;
        let Some(table) = Table::get(table).filter(&is_wanted) else { return };
        let Some(column) = table.column(attnum).filter(|_| table.shows_statistics_of([attnum]))
        else {
            return;
        };
        let now = *states
            .entry((table.oid, inherited))
            .or_insert_with(|| TableState::of(&members(&table, inherited)));
        results.push(&[
            ("schemaname", &table.schema_name()),
            ("tablename", &table.name),
            ("attname", &column.name),
            ("inherited", &inherited),
            ("analyzed_at", &entry.analyzed_at),
            ("row_count", &entry.rows),
            ("value_count", &entry.non_null_rows),
            ("hashed_as", &entry.family),
            ("option_set", &entry.option_set),
            ("option_before", &entry.option_before),
            ("sketch", &row.get::<Value>("sketch")),
            ("stale_reason", &entry.staleness(&column, now)),
        ]);
    });
    Ok(())
}

/// The tables that a running `pg_dump` includes. `pg_dump` doesn't say which they are, but it begins by locking
/// exactly those tables.
pub struct Dump {
    locked: HashSet<Oid>,
    has_every_table: bool,
}

/// Lists each user table, and whether the dump has locked it. In a parallel dump the locks are held by the
/// leader's connection, whose snapshot the workers share.
const LOCKED_TABLES: &str = "
    SELECT c.oid, c.oid IN (
        SELECT l.relation
        FROM pg_locks AS l JOIN pg_stat_activity AS other USING (pid), pg_stat_activity AS own
        WHERE own.pid = pg_backend_pid() AND l.mode = 'AccessShareLock' AND l.granted
            AND (other.datid, other.usesysid, other.application_name, other.backend_xmin::text)
                = (own.datid, own.usesysid, own.application_name, own.backend_xmin::text)
            AND l.relation IS NOT NULL
    ) AS is_locked, c.oid IN (
        SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'e'
    ) AS is_of_extension
    FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p') AND n.nspname !~ '^pg_|^information_schema$'";

impl Dump {
    pub fn in_progress() -> Result<Self> {
        let mut dump = Self { locked: HashSet::new(), has_every_table: true };
        let read = || {
            Sql::default().push(LOCKED_TABLES).for_each_row(|row| {
                let is_locked: bool = row.get("is_locked");
                dump.locked.extend(is_locked.then(|| row.get::<Oid>("oid")));
                dump.has_every_table &= is_locked || row.get("is_of_extension");
                Ok(())
            })
        };
        // The user who dumps may have been denied access to the system views.
        let superuser = builtin::BOOTSTRAP_SUPERUSERID.into();
        transaction::as_role(superuser, || settings::with(&[SAFE_SEARCH_PATH], read))?;
        Ok(dump)
    }

    /// Whether the dump should include a table's statistics. Inherited statistics describe the children's rows
    /// too, so all the children must be in the dump. `pg_dump` never locks materialised views or foreign
    /// tables, so their statistics go only with a dump of everything.
    pub fn has(&self, table: &Table) -> bool {
        let is_locked = |table: &Table| self.locked.contains(&table.oid);
        !table.is_temporary()
            && (self.has_every_table || members(table, true).iter().all(is_locked))
    }
}
