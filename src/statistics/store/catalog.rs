//! The tables in which statistics are kept, and the rows of `hyperbit_catalog`, which has the sketches.

use hyperbit_core::Sketch;
use pg::Oid;
use pg::builtin::TimestampTz;
use pg::catalog::{Attribute, ColumnId, Extension, Store, Table, find_schema};
use pg::fmgr::Row;

use crate::error::{CoreResult, ERRCODE_UNDEFINED_OBJECT, Result, SqlError};
use crate::extension;
use crate::hashing;
use crate::statistics::freshness::{Observation, RETYPED, Reason};

#[derive(Clone, Copy, Debug)]
pub struct Catalog {
    pub extension: Extension,
    pub sketches: Store,
    /// A database that is still at version 0.1.0 has none of these.
    pub internal: Option<Internal>,
}

/// The tables of the schema `hyperbit_internal`.
#[derive(Clone, Copy, Debug)]
pub struct Internal {
    pub schema: Oid,
    pub expressions: Store,
    pub keys: Store,
    pub samples: Store,
    /// A database that is still at version 0.2.0 keeps each sample whole, in its row of `samples`.
    pub pieces: Option<Store>,
    /// Nor has it any keys that are expressions.
    pub computed: Option<Store>,
}

/// A fixed count hides the values that new rows bring, so it is stale once the table has grown by this
/// share. That is when autovacuum's ANALYZE would have seen them.
const STALE_GROWTH: f64 = 0.1;

/// What an entry has in place of its table's storage if its option could not be written.
pub const UNFINISHED: i64 = 0;

/// A row of `hyperbit_catalog`, but for its sketch.
#[derive(Clone, Debug)]
pub struct Entry {
    pub column: ColumnId,
    pub analyzed_at: TimestampTz,
    pub rows: i64,
    /// The rows in which the column was not NULL.
    pub values: i64,
    /// The column's [`crate::hashing::family`].
    pub family: Vec<u8>,
    /// The table's [`Observation`] before the scan.
    pub storage: i64,
    pub changes: i64,
    /// The `n_distinct` option as we left it, and as it was before we first set it.
    pub option_set: f64,
    pub option_before: f64,
}

impl Entry {
    /// The distinct values that the planner takes the column to have had at the scan.
    pub fn keys(&self) -> f64 {
        self.column.distinct(self.rows as f64)
    }

    pub fn read(row: &Row<'_>) -> Self {
        Self {
            column: ColumnId {
                table: row.get("relid"),
                number: row.get("attnum"),
                inherited: row.get("inherited"),
            },
            analyzed_at: row.get("analyzed_at"),
            rows: row.get("row_count"),
            values: row.get("value_count"),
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

    /// The share of the rows that has changed since the scan, or why the sketch is stale.
    pub fn drift(&self, now: Observation) -> Result<f64, Reason> {
        let Self { storage, changes, rows, .. } = *self;
        if storage == UNFINISHED {
            return Err("the column's option could not be written");
        }
        let drift =
            now.drift_since(Observation::stored(storage, changes, rows as f64), self.analyzed_at)?;
        let is_fixed = self.option_set > 0.0 && self.option_set != self.option_before;
        if is_fixed && now.rows > (1.0 + STALE_GROWTH) * rows as f64 {
            return Err("the count is a fixed one, and the table has grown by over a tenth");
        }
        Ok(drift)
    }

    /// Why the sketch is stale, if it is.
    pub fn staleness(&self, column: &Attribute, now: Observation) -> Option<Reason> {
        if self.matches(column) { self.drift(now).err() } else { Some(RETYPED) }
    }
}

impl Catalog {
    /// The catalog, if the extension is installed in this database.
    pub fn find() -> Option<Self> {
        let extension = Extension::find(extension::NAME)?;
        let sketches = extension.store(extension.schema, c"hyperbit_catalog")?;
        let schema = find_schema(extension::INTERNAL_SCHEMA);
        let store = |name| extension.store(schema, name);
        let internal = || {
            Some(Internal {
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

    pub fn require_internal(self) -> Result<Internal> {
        self.internal.ok_or_else(|| {
            SqlError::new(
                ERRCODE_UNDEFINED_OBJECT,
                "schema \"hyperbit_internal\" lacks hyperbit's tables",
            )
            .hint("If it has been renamed, rename it back.")
        })
    }

    /// All the tables, each of which begins with the OID of the table that a row is about.
    pub fn stores(self) -> impl Iterator<Item = Store> {
        let internal =
            self.internal.into_iter().flat_map(|it| [it.expressions, it.keys, it.samples]);
        let later = self.internal.into_iter().flat_map(|it| [it.pieces, it.computed]).flatten();
        internal.chain(later).chain([self.sketches])
    }

    /// The entries of one table, in order of column.
    pub fn entries(self, table: Oid) -> Vec<Entry> {
        self.sketches.rows(Some(table), Entry::read)
    }

    pub fn load(self, column: ColumnId) -> Result<Option<(Entry, Sketch)>> {
        let read = |row: &Row<'_>| {
            let entry = Some(Entry::read(row)).filter(|entry| entry.column == column)?;
            Some(Sketch::from_bytes(row.get("sketch")).map(|sketch| (entry, sketch)))
        };
        self.sketches.rows(Some(column.table), read).into_iter().flatten().next().transpose().sql()
    }

    /// Removes some of a table's entries.
    pub fn delete(self, table: &Table, is_doomed: impl Fn(ColumnId) -> bool) {
        self.sketches.delete(Some(table.oid), |row| is_doomed(Entry::read(row).column));
        table.invalidate();
    }

    /// Adds an entry for a column that has none.
    pub fn insert(self, entry: &Entry, sketch: &[u8]) {
        self.sketches.insert(&[
            ("relid", &entry.column.table),
            ("attnum", &entry.column.number),
            ("inherited", &entry.column.inherited),
            ("analyzed_at", &entry.analyzed_at),
            ("row_count", &entry.rows),
            ("value_count", &entry.values),
            ("hashed_as", &entry.family),
            ("storage", &entry.storage),
            ("changes", &entry.changes),
            ("option_set", &entry.option_set),
            ("option_before", &entry.option_before),
            ("sketch", &sketch),
        ]);
    }
}
