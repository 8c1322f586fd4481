//! The tables in which statistics are kept, and the rows of `hyperbit_catalog`, which has the sketches.

use hyperbit_core::Sketch;
use pg::Oid;
use pg::builtin::TimestampTz;
use pg::catalog::{Attribute, CatalogTable, ColumnId, Extension, Table, find_schema};
use pg::fmgr::Row;

use crate::error::{CoreResult, ERRCODE_UNDEFINED_OBJECT, Result, SqlError};
use crate::extension;
use crate::hashing;
use crate::statistics::freshness::{RETYPED, StaleReason, TableState};

/// The extension's tables of statistics in the current database.
#[derive(Clone, Copy, Debug)]
pub struct Catalog {
    pub extension: Extension,
    /// The table `hyperbit_catalog`.
    pub sketches: CatalogTable,
    /// `None` in a database that is still at version 0.1.0.
    pub internal: Option<InternalTables>,
}

/// The tables of the schema `hyperbit_internal`.
#[derive(Clone, Copy, Debug)]
pub struct InternalTables {
    pub schema: Oid,
    pub expressions: CatalogTable,
    pub keys: CatalogTable,
    pub samples: CatalogTable,
    /// `None` in a database that is still at version 0.2.0, which keeps each sample whole in its row of
    /// `samples`.
    pub pieces: Option<CatalogTable>,
    /// The expressions that are in keys. `None` at version 0.2.0, whose keys have only columns.
    pub computed: Option<CatalogTable>,
}

/// A fixed count hides the values that new rows bring, so it is stale once the table has grown by this
/// fraction. That is when autovacuum's ANALYZE would have seen those values.
const STALE_GROWTH: f64 = 0.1;

/// The value of [`SketchEntry::storage`] which marks that the column's `n_distinct` option could not be
/// written.
pub const OPTION_NOT_WRITTEN: i64 = 0;

/// A row of `hyperbit_catalog`, without its sketch.
#[derive(Clone, Debug)]
pub struct SketchEntry {
    pub column: ColumnId,
    pub analyzed_at: TimestampTz,
    pub rows: i64,
    /// The rows in which the column was not NULL.
    pub non_null_rows: i64,
    /// The column's [`crate::hashing::family`].
    pub family: Vec<u8>,
    /// The table's [`TableState::storage`] before the scan.
    pub storage: i64,
    /// The table's cumulative count of updated and deleted rows before the scan.
    pub changes: i64,
    /// The `n_distinct` option as we left it.
    pub option_set: f64,
    /// The `n_distinct` option as it was before we first set it.
    pub option_before: f64,
}

impl SketchEntry {
    /// Returns the planner's estimate of the column's distinct values, for the rows that the table had at the
    /// scan.
    pub fn distinct(&self) -> f64 {
        self.column.distinct(self.rows as f64)
    }

    pub fn read(row: &Row<'_>) -> Self {
        Self {
            column: ColumnId {
                table: row.get("relid"),
                attnum: row.get("attnum"),
                inherited: row.get("inherited"),
            },
            analyzed_at: row.get("analyzed_at"),
            rows: row.get("row_count"),
            non_null_rows: row.get("value_count"),
            family: row.get("hashed_as"),
            storage: row.get("storage"),
            changes: row.get("changes"),
            option_set: row.get("option_set"),
            option_before: row.get("option_before"),
        }
    }

    /// Whether the column's values still hash as they did.
    pub fn matches(&self, column: &Attribute) -> bool {
        self.family == hashing::family(column.type_oid, column.collation)
    }

    /// Returns the fraction of the rows that has changed since the scan, or the reason why the sketch is stale.
    pub fn drift(&self, now: TableState) -> Result<f64, StaleReason> {
        let Self { storage, changes, rows, .. } = *self;
        if storage == OPTION_NOT_WRITTEN {
            return Err("the column's option could not be written");
        }
        let drift =
            now.drift_since(TableState::stored(storage, changes, rows as f64), self.analyzed_at)?;
        let is_fixed = self.option_set > 0.0 && self.option_set != self.option_before;
        if is_fixed && now.rows > (1.0 + STALE_GROWTH) * rows as f64 {
            return Err("the count is a fixed one, and the table has grown by over a tenth");
        }
        Ok(drift)
    }

    /// Returns the reason why the sketch is stale, if it is.
    pub fn staleness(&self, column: &Attribute, now: TableState) -> Option<StaleReason> {
        if self.matches(column) { self.drift(now).err() } else { Some(RETYPED) }
    }
}

impl Catalog {
    /// Looks up the tables. Returns `None` if the extension is not installed in this database.
    pub fn find() -> Option<Self> {
        let extension = Extension::find(extension::NAME)?;
        let sketches = extension.member_table(extension.schema, c"hyperbit_catalog")?;
        let schema = find_schema(extension::INTERNAL_SCHEMA);
        let store = |name| extension.member_table(schema, name);
        let internal = || {
            Some(InternalTables {
                schema,
                expressions: store(c"expressions")?,
                keys: store(c"keys")?,
                samples: store(c"samples")?,
                pieces: store(c"sample_pieces"),
                computed: store(c"computed_keys"),
            })
        };
        Some(Self { extension, sketches, internal: internal() })
    }

    pub fn require() -> Result<Self> {
        Self::find().ok_or_else(|| {
            SqlError::new(ERRCODE_UNDEFINED_OBJECT, "extension \"hyperbit\" is not installed")
        })
    }

    pub fn require_internal(self) -> Result<InternalTables> {
        self.internal.ok_or_else(|| {
            SqlError::new(
                ERRCODE_UNDEFINED_OBJECT,
                "schema \"hyperbit_internal\" lacks hyperbit's tables",
            )
            .hint("If it has been renamed, rename it back.")
        })
    }

    /// Returns all our tables of statistics. The first column of each is the OID of the table that a row
    /// describes.
    pub fn tables(self) -> impl Iterator<Item = CatalogTable> {
        let internal =
            self.internal.into_iter().flat_map(|it| [it.expressions, it.keys, it.samples]);
        let later = self.internal.into_iter().flat_map(|it| [it.pieces, it.computed]).flatten();
        internal.chain(later).chain([self.sketches])
    }

    /// Returns the entries of one table's sketches, in order of attribute number.
    pub fn entries(self, table: Oid) -> Vec<SketchEntry> {
        self.sketches.rows(Some(table), SketchEntry::read)
    }

    pub fn load(self, column: ColumnId) -> Result<Option<(SketchEntry, Sketch)>> {
        let read = |row: &Row<'_>| {
            let entry = Some(SketchEntry::read(row)).filter(|entry| entry.column == column)?;
            Some(Sketch::from_bytes(row.get("sketch")).map(|sketch| (entry, sketch)))
        };
        self.sketches.rows(Some(column.table), read).into_iter().flatten().next().transpose().sql()
    }

    /// Deletes the table's entries that `is_doomed` selects, and invalidates its relcache entry.
    pub fn delete(self, table: &Table, is_doomed: impl Fn(ColumnId) -> bool) {
        self.sketches.delete(Some(table.oid), |row| is_doomed(SketchEntry::read(row).column));
        table.invalidate();
    }

    /// Adds an entry for a column that has none.
    pub fn insert(self, entry: &SketchEntry, sketch: &[u8]) {
        self.sketches.insert(&[
            ("relid", &entry.column.table),
            ("attnum", &entry.column.attnum),
            ("inherited", &entry.column.inherited),
            ("analyzed_at", &entry.analyzed_at),
            ("row_count", &entry.rows),
            ("value_count", &entry.non_null_rows),
            ("hashed_as", &entry.family),
            ("storage", &entry.storage),
            ("changes", &entry.changes),
            ("option_set", &entry.option_set),
            ("option_before", &entry.option_before),
            ("sketch", &sketch),
        ]);
    }
}
