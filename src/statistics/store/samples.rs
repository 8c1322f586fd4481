//! The stored samples, and the rule of who may use them.
//!
//! A sample is a copy of some of a table's rows. It is kept in an unlogged table, so it reaches no dump,
//! replica or WAL archive. It is cut into pieces small enough to need no TOAST table, where row-level security
//! would not hide them. Each column is stored separately, so that a query reads only the columns that it needs.

use std::collections::HashSet;

use hyperbit_core::sample::{MAX_BYTES, Sample};
use pg::Oid;
use pg::backend::transaction;
use pg::builtin::TimestampTz;
use pg::catalog::{Attribute, CatalogTable, Table};
use pg::fmgr::{List, Row};

use super::catalog::{Catalog, InternalTables};
use super::computed;
use super::keys::{self, SampleKey};
use crate::statistics::freshness::{RETYPED, StaleReason, TableState};

/// A row of `hyperbit_internal.samples`, without the sample itself.
#[derive(Clone, Debug)]
pub struct SampleHeader {
    pub key: SampleKey,
    /// Identifies the choice of key values from which the sample was made. Only samples with the same choice
    /// can be joined.
    pub choice: Oid,
    pub analyzed_at: TimestampTz,
    /// The number of rows that the scan found in the table.
    pub rows: i64,
    /// The table's state before the scan.
    pub table_state: TableState,
    /// The key's [`keys::family`].
    pub family: Vec<u8>,
    /// The columns whose values the sample holds.
    pub columns: Vec<i16>,
    pub sampled_rows: i64,
    pub bytes: i64,
}

/// The `part` number of the pieces that hold a sample's key values. A column's pieces have its attribute
/// number.
const VALUES: i16 = 0;

/// Two pieces fill a page.
const PIECE_BYTES: usize = 3900;

/// A row of `hyperbit_internal.sample_pieces`.
struct Piece<'a> {
    /// The key and the choice of the sample that the piece belongs to.
    sample: (SampleKey, Oid),
    number: i32,
    bytes: &'a [u8],
}

impl<'a> Piece<'a> {
    fn read(row: &Row<'a>) -> Self {
        Self {
            sample: (keys::read(row), row.get("choice")),
            number: row.get("piece"),
            bytes: row.get("bytes"),
        }
    }
}

impl SampleHeader {
    pub fn read(row: &Row<'_>) -> Self {
        Self {
            key: keys::read(row),
            choice: row.get("choice"),
            analyzed_at: row.get("analyzed_at"),
            rows: row.get("row_count"),
            table_state: TableState::stored(
                row.get("storage"),
                row.get("changes"),
                row.get("estimated_rows"),
            ),
            family: row.get("hashed_as"),
            columns: row.get::<List<_>>("sampled_columns").0,
            sampled_rows: row.get("sampled_rows"),
            bytes: row.get("bytes"),
        }
    }

    /// Whether the user may read all that the sample holds, in every row. In a view too it is the
    /// user's own rights that count, since the sample has rows that the view may not show.
    pub fn is_visible(&self, table: &Table) -> bool {
        if self.key.columns.iter().any(|&number| computed::is_computed(number)) {
            return table.shows_statistics_of(table.columns().map(|column| column.attnum));
        }
        let columns = self.columns.iter().chain(&self.key.columns).copied();
        table.shows_statistics_of(columns.filter(|&number| table.column(number).is_some()))
    }

    /// Returns the fraction of the rows that has changed since the sample was made, and the factor by which the
    /// table has grown; or the reason why the sample is stale.
    pub fn drift(&self, now: TableState) -> Result<(f64, f64), StaleReason> {
        // The planner's row estimate may have been far off at the scan. It stays off by the same factor until
        // VACUUM or ANALYZE corrects it. So compare with the old estimate until then, and with the true count
        // afterwards.
        let is_recounted = now.activity.last_vacuum_or_analyze > self.analyzed_at;
        let rows = if is_recounted { self.rows as f64 } else { self.table_state.rows };
        let drift = now.drift_since(TableState { rows, ..self.table_state }, self.analyzed_at)?;
        Ok((drift, now.rows.max(1.0) / rows.max(1.0)))
    }

    pub fn staleness(&self, columns: &[Attribute], now: TableState) -> Option<StaleReason> {
        if self.family == keys::family(columns) { self.drift(now).err() } else { Some(RETYPED) }
    }
}

/// Returns the headers of one table's samples, or of all samples if `table` is `None`. A standby has none.
pub fn headers(internal: InternalTables, table: Option<Oid>) -> Vec<SampleHeader> {
    if transaction::recovery_in_progress() {
        Vec::new()
    } else {
        internal.samples.rows(table, SampleHeader::read)
    }
}

/// Returns a sample's key values, and the encoded columns if the sample was stored whole rather than in pieces.
///
/// Returns `None` if the sample has been replaced since its header was read. It also does if the sample can't
/// be decoded, as may happen to one from a later release, since that is no reason for a query to fail.
pub fn load(internal: InternalTables, header: &SampleHeader) -> Option<(Sample, Vec<u8>)> {
    let in_pieces = internal.pieces.and_then(|pieces| read_part(pieces, header, VALUES));
    let bytes = in_pieces.or_else(|| read_whole(internal, header))?;
    let (sample, columns) = Sample::values_from_bytes(&bytes).ok()?;
    (sample.rows() as i64 == header.sampled_rows).then(|| (sample, columns.to_vec()))
}

/// Returns one encoded column of a sample that is stored in pieces, unless the sample has been replaced since
/// its header was read.
pub fn load_column(
    internal: InternalTables,
    header: &SampleHeader,
    number: i16,
) -> Option<Vec<u8>> {
    read_part(internal.pieces?, header, number)
}

fn read_whole(internal: InternalTables, header: &SampleHeader) -> Option<Vec<u8>> {
    let is_wanted =
        |row: &Row<'_>| keys::read(row) == header.key && row.get::<Oid>("choice") == header.choice;
    let read = |row: &Row<'_>| is_wanted(row).then(|| row.get("sample"));
    let found =
        internal.samples.if_readable(|| internal.samples.rows(Some(header.key.table), read))?;
    found.into_iter().flatten().next()
}

fn read_part(pieces: CatalogTable, header: &SampleHeader, part: i16) -> Option<Vec<u8>> {
    // Reserve enough for the whole sample: memory that is never written costs nothing, and growing would copy.
    let (mut bytes, mut next) = (Vec::with_capacity((header.bytes as usize).min(MAX_BYTES)), 0);
    // The primary key gives the pieces in order.
    let SampleKey { table, columns } = header.key.clone();
    pieces.if_readable(|| {
        pieces.search(&[("relid", &table), ("part", &part), ("columns", &List(columns))], |row| {
            let Piece { sample: (_, choice), number, bytes: piece } = Piece::read(row);
            if (choice, number) == (header.choice, next) {
                bytes.extend(piece);
                next += 1;
            }
            true
        })
    });
    (next > 0).then_some(bytes)
}

fn write_part(pieces: CatalogTable, header: &SampleHeader, part: i16, bytes: &[u8]) {
    for (piece, number) in bytes.chunks(PIECE_BYTES).zip(0i32..) {
        pieces.insert(&[
            ("relid", &header.key.table),
            ("part", &part),
            ("columns", &List(header.key.columns.clone())),
            ("choice", &header.choice),
            ("piece", &number),
            ("bytes", &piece),
        ]);
    }
}

/// Returns the table of pieces. The caller must have written to the table of samples. ALTER EXTENSION UPDATE
/// may have created the table of pieces since `internal` was looked up, but from now on must wait for the
/// caller's lock.
fn pieces_to_write(internal: InternalTables) -> Option<CatalogTable> {
    internal.pieces.or_else(|| Catalog::find()?.internal?.pieces)
}

/// Deletes the samples that `is_doomed` selects, of one table or of all, and then any pieces that have no
/// header. The library of version 0.2.0 leaves such pieces behind when it replaces a sample.
pub fn delete(
    internal: InternalTables,
    table: Option<Oid>,
    is_doomed: impl Fn(&SampleHeader) -> bool,
) {
    internal.samples.delete(table, |row| is_doomed(&SampleHeader::read(row)));
    let Some(pieces) = pieces_to_write(internal) else { return };

    // Read the pieces before the headers, so that a sample committed in between doesn't look like an orphan.
    let mut orphans = HashSet::new();
    let note = |row: &Row<'_>| {
        orphans.insert(Piece::read(row).sample);
        true
    };
    match table {
        Some(table) => pieces.search(&[("relid", &table)], note),
        // The first piece of each sample is enough to identify it.
        None => pieces.search(&[("part", &VALUES), ("piece", &0i32)], note),
    }
    for header in headers(internal, table) {
        orphans.remove(&(header.key, header.choice));
    }
    let tables: HashSet<_> = orphans.iter().map(|(key, _)| key.table).collect();
    for table in tables {
        pieces.delete(Some(table), |row| orphans.contains(&Piece::read(row).sample));
    }
}

/// Stores a sample. Any earlier sample of its key must have been removed with [`delete`].
pub fn insert(internal: InternalTables, header: &SampleHeader, sample: &Sample) {
    let pieces = pieces_to_write(internal);
    if let Some(pieces) = pieces {
        write_part(pieces, header, VALUES, &sample.values_to_bytes());
        for column in sample.columns() {
            write_part(pieces, header, column.label.number, &column.to_bytes());
        }
    }
    let whole = if pieces.is_some() { Vec::new() } else { sample.to_bytes() };
    internal.samples.insert(&[
        ("relid", &header.key.table),
        ("columns", &List(header.key.columns.clone())),
        ("choice", &header.choice),
        ("analyzed_at", &header.analyzed_at),
        ("row_count", &header.rows),
        ("storage", &header.table_state.storage),
        ("changes", &header.table_state.activity.changed_rows),
        ("estimated_rows", &header.table_state.rows),
        ("hashed_as", &header.family),
        ("sampled_columns", &List(header.columns.clone())),
        ("sampled_rows", &header.sampled_rows),
        ("bytes", &header.bytes),
        ("sample", &whole),
    ]);
}
