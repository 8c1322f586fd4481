//! Tables whose rows Citus or TimescaleDB keeps, wholly or in part, outside the tables' own heaps.
//!
//! Reading the heap of such a table would silently miss those rows. So the table is never measured or sampled,
//! and any statistics that we stored for it earlier count as stale.

use std::ffi::CStr;
use std::sync::LazyLock;

use pg::Oid;
use pg::backend::settings;
use pg::catalog::{CatalogTable, Extension, Table, find_schema};
use pg::fmgr::Row;
use pg::planner::Leaf;

use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};

/// An extension that keeps rows outside a table's heap, and its catalog of such tables. The first column of
/// that catalog is the table's OID.
struct Keeper {
    extension: &'static CStr,
    schema: &'static CStr,
    catalog: &'static CStr,
    /// Whether a row of the catalog says that its table has rows elsewhere.
    implies_rows_elsewhere: fn(&Row<'_>) -> bool,
    whereabouts: &'static str,
    hint: &'static str,
}

const CITUS: Keeper = Keeper {
    extension: c"citus",
    schema: c"pg_catalog",
    catalog: c"pg_dist_partition",
    implies_rows_elsewhere: |_| true,
    whereabouts: "Citus keeps in shards",
    hint: "Use ANALYZE, which Citus runs on every shard.",
};

const TIMESCALE: Keeper = Keeper {
    extension: c"timescaledb",
    schema: c"_timescaledb_catalog",
    catalog: c"compression_settings",
    // `compress_relid` names the table that holds a chunk's compressed rows. If the catalog lacks that column,
    // any table that it lists may have compressed rows.
    implies_rows_elsewhere: |row| {
        !row.has("compress_relid") || row.nullable::<Oid>("compress_relid").is_some()
    },
    whereabouts: "TimescaleDB keeps in compressed chunks",
    hint: "Use ANALYZE, and hyperbit_forget if the table was measured before. Or decompress its chunks.",
};

/// TimescaleDB's custom paths that append the scans of a hypertable's chunks, and may skip some.
pub const CUSTOM_APPENDS: &[&CStr] = &[c"ChunkAppend", c"ConstraintAwareAppend"];

const KEEPERS: [Keeper; 2] = [CITUS, TIMESCALE];

impl Keeper {
    fn catalog(&self) -> Option<CatalogTable> {
        Extension::find(self.extension)?.member_table(find_schema(self.schema), self.catalog)
    }

    fn keeps_any(&self, tables: &[Table]) -> bool {
        let Some(catalog) = self.catalog() else { return false };
        tables
            .iter()
            .any(|table| catalog.rows(Some(table.oid), self.implies_rows_elsewhere).contains(&true))
    }
}

/// Whether the server has loaded Citus. Citus can only be preloaded, so the answer never changes.
pub fn has_citus() -> bool {
    static IS_LOADED: LazyLock<bool> =
        LazyLock::new(|| !settings::get(c"citus.version").is_empty());
    *IS_LOADED
}

/// Whether Citus spreads a table's rows over shards. A reference table is whole on every node.
pub fn is_distributed(table: Oid) -> bool {
    let has_shards = |row: &Row<'_>| row.get::<i8>("partmethod") != b'n' as i8;
    CITUS.catalog().is_some_and(|catalog| catalog.rows(Some(table), has_shards).contains(&true))
}

/// Whether a table is listed in Citus's `pg_dist_partition`, as a distributed table or any other kind.
pub fn is_in_citus(table: &Table) -> bool {
    CITUS.keeps_any(std::slice::from_ref(table))
}

/// Whether a table is one of TimescaleDB's hypertables or chunks.
pub fn is_in_timescale(table: &Table) -> bool {
    let Some(extension) = Extension::find(TIMESCALE.extension) else { return false };
    let Some(hypertables) = extension.member_table(find_schema(TIMESCALE.schema), c"hypertable")
    else {
        return false;
    };
    let is_listed = |table: &Table| {
        let mut is_found = false;
        hypertables.search(
            &[("table_name", &table.name), ("schema_name", &table.schema_name())],
            |_| {
                is_found = true;
                false
            },
        );
        is_found
    };
    is_listed(table) || table.parents().iter().any(is_listed)
}

/// Whether a leaf table is a hypertable's chunk, which TimescaleDB may exclude at run time. TimescaleDB marks
/// its relations in `RelOptInfo.fdw_private`, which PostgreSQL itself uses only for foreign tables.
pub fn is_chunk(table: &Leaf) -> bool {
    table.is_child() && table.has_fdw_private()
}

/// Whether Citus or TimescaleDB keeps rows of any of these tables outside its heap.
pub fn has_rows_elsewhere(tables: &[Table]) -> bool {
    KEEPERS.iter().any(|keeper| keeper.keeps_any(tables))
}

/// Returns an error if any table of an inheritance tree has rows outside its heap. The error names the root,
/// which must come first.
pub fn check_readable(tree: &[Table]) -> Result<()> {
    let Some(keeper) = KEEPERS.iter().find(|keeper| keeper.keeps_any(tree)) else { return Ok(()) };
    let message = format!("cannot measure {}, whose rows {}", tree[0], keeper.whereabouts);
    Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message).hint(keeper.hint))
}
