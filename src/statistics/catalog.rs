//! The tables in which statistics are kept, and the rows of `hyperbit_catalog`, which has the sketches.

use hyperbit_core::Sketch;
use pgrx::pg_sys::{self, Oid};

use crate::error::{ERRCODE_UNDEFINED_OBJECT, Result, SqlError};
use crate::pg::relation::{self, Table};
use crate::pg::statistic::ColumnId;
use crate::pg::store::{Extension, Store};
use crate::pg::{IntoDatum, Tuple};

#[derive(Clone, Copy, Debug)]
pub struct Catalog {
    pub(super) extension: Extension,
    pub(super) sketches: Store,
    /// A database that is still at version 0.1.0 has none of these.
    pub(super) internal: Option<Internal>,
}

/// The tables of the schema `hyperbit_internal`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Internal {
    pub(super) schema: Oid,
    pub(super) expressions: Store,
    pub(super) keys: Store,
    pub(super) samples: Store,
    /// A database that is still at version 0.2.0 keeps each sample whole, in its row of `samples`.
    pub(super) pieces: Option<Store>,
}

/// A row of `hyperbit_catalog`, but for its sketch.
#[derive(Clone, Debug)]
pub struct Entry {
    pub column: ColumnId,
    pub(super) analyzed_at: pg_sys::TimestampTz,
    pub(super) rows: i64,
    /// The rows in which the column was not NULL.
    pub(super) values: i64,
    /// The column's [`crate::hashing::family`].
    pub family: Vec<u8>,
    /// The table's [`super::freshness::Observation`] before the scan.
    pub(super) storage: i64,
    pub(super) changes: i64,
    /// The `n_distinct` option as we left it, and as it was before we first set it.
    pub(super) option_set: f64,
    pub(super) option_before: f64,
}

impl Entry {
    /// The place of the sketch in a row. It is fetched only if it is read.
    pub(super) const SKETCH: usize = 11;

    pub(super) fn read(row: &Tuple<'_>) -> Self {
        Self {
            column: ColumnId { table: row.get(0), number: row.get(1), inherited: row.get(2) },
            analyzed_at: row.get(3),
            rows: row.get(4),
            values: row.get(5),
            family: row.get::<&[u8]>(6).to_vec(),
            storage: row.get(7),
            changes: row.get(8),
            option_set: row.get(9),
            option_before: row.get(10),
        }
    }
}

impl Catalog {
    /// The catalog, if the extension is installed in this database.
    pub(super) fn find() -> Option<Self> {
        let extension = Extension::find(c"hyperbit")?;
        let sketches = extension.store(extension.schema, c"hyperbit_catalog")?;
        let schema = relation::schema(c"hyperbit_internal");
        let store = |name| extension.store(schema, name);
        let internal = || {
            Some(Internal {
                schema,
                expressions: store(c"expressions")?,
                keys: store(c"keys")?,
                samples: store(c"samples")?,
                pieces: store(c"sample_pieces"),
            })
        };
        Some(Self { extension, sketches, internal: internal() })
    }

    pub(super) fn require() -> Result<Self> {
        Self::find().ok_or_else(|| {
            SqlError::new(ERRCODE_UNDEFINED_OBJECT, "extension \"hyperbit\" is not installed")
        })
    }

    pub(super) fn require_internal(self) -> Result<Internal> {
        self.internal.ok_or_else(|| {
            SqlError::new(
                ERRCODE_UNDEFINED_OBJECT,
                "schema \"hyperbit_internal\" lacks hyperbit's tables",
            )
            .hint("If it has been renamed, rename it back.")
        })
    }

    /// All the tables, each of which begins with the OID of the table that a row is about.
    pub(super) fn stores(self) -> impl Iterator<Item = Store> {
        let internal =
            self.internal.into_iter().flat_map(|it| [it.expressions, it.keys, it.samples]);
        internal.chain(self.internal.and_then(|it| it.pieces)).chain([self.sketches])
    }

    /// The entries of one table, in order of column.
    pub(super) fn entries(self, table: Oid) -> Vec<Entry> {
        self.sketches.rows(Some(table), Entry::read)
    }

    pub(super) fn load(self, column: ColumnId) -> Result<Option<(Entry, Sketch)>> {
        let mut found = None;
        self.sketches.for_each(Some(column.table), |row| {
            let entry = Entry::read(row);
            if entry.column == column {
                found = Some(Sketch::from_bytes(row.get(Entry::SKETCH)).map(|it| (entry, it)));
            }
        });
        Ok(found.transpose()?)
    }

    /// Removes some of a table's entries.
    pub(super) fn delete(self, table: &Table, is_doomed: impl Fn(ColumnId) -> bool) {
        self.sketches.delete(Some(table.oid), |row| is_doomed(Entry::read(row).column));
        table.invalidate();
    }

    /// Adds an entry for a column that has none.
    pub(super) fn insert(self, entry: &Entry, sketch: &[u8]) {
        self.sketches.insert(&[
            entry.column.table.into_datum(),
            entry.column.number.into_datum(),
            entry.column.inherited.into_datum(),
            entry.analyzed_at.into_datum(),
            entry.rows.into_datum(),
            entry.values.into_datum(),
            entry.family.as_slice().into_datum(),
            entry.storage.into_datum(),
            entry.changes.into_datum(),
            entry.option_set.into_datum(),
            entry.option_before.into_datum(),
            sketch.into_datum(),
        ]);
    }

    /// Removes what was kept of dropped tables and columns, which nothing reads in the meantime.
    pub(super) fn delete_orphans(self) {
        self.sketches.delete(None, |row| {
            let ColumnId { table, number, .. } = Entry::read(row).column;
            Table::get(table).and_then(|table| table.column(number)).is_none()
        });
        if let Some(internal) = self.internal {
            internal.expressions.delete(None, |row| Table::get(row.get(0)).is_none());
            super::keys::delete_orphans(internal);
        }
    }
}
