//! The stored samples, and the rule of who may use them.
//!
//! A sample is a copy of some of a table's rows. It is kept in an unlogged table, so it reaches no
//! dump, replica or archive of the log.

use hyperbit_core::sample::Sample;
use pgrx::pg_sys::{self, Oid};

use super::catalog::Internal;
use super::freshness::{Observation, RETYPED, Reason};
use super::keys::{self, Key};
use crate::pg::relation::{Column, Table};
use crate::pg::{IntoDatum, Tuple, transaction};

/// A row of the table of samples, but for the sample itself.
#[derive(Clone, Debug)]
pub struct Header {
    pub key: Key,
    /// Samples can be joined if they have this in common: they were made from one choice of values.
    pub choice: Oid,
    pub(super) analyzed_at: pg_sys::TimestampTz,
    pub(super) rows: i64,
    /// The table before it was read.
    pub(super) seen: Observation,
    /// The key's [`keys::family`].
    pub family: Vec<u8>,
    /// The columns whose values the sample holds.
    pub(super) columns: Vec<i16>,
    pub(super) sampled_rows: i64,
    pub(super) bytes: i64,
}

/// The place of the sample in a row. It is fetched only if it is read.
const SAMPLE: usize = 12;

impl Header {
    pub(super) fn read(row: &Tuple<'_>) -> Self {
        Self {
            key: keys::read(row),
            choice: row.get(2),
            analyzed_at: row.get(3),
            rows: row.get(4),
            seen: Observation { storage: row.get(5), changes: row.get(6), rows: row.get(7) },
            family: row.get::<&[u8]>(8).to_vec(),
            columns: keys::numbers(row, 9),
            sampled_rows: row.get(10),
            bytes: row.get(11),
        }
    }

    /// Whether the user may read all that the sample holds, in every row. In a view too it is the
    /// user's own rights that count, since the sample has rows that the view may not show.
    pub fn is_visible(&self, table: &Table) -> bool {
        let columns = self.columns.iter().chain(&self.key.columns).copied();
        table.shows_statistics_of(columns.filter(|&number| table.column(number).is_some()))
    }

    /// The share of the rows that has changed since the sample was made, and the factor by which the
    /// table has grown; or why the sample is stale.
    pub fn drift(&self, now: Observation) -> Result<(f64, f64), Reason> {
        // The planner's estimate of a table that was never analysed can be far off. Then it stays so
        // until it becomes right.
        let distance = |rows: f64| (now.rows - rows).abs();
        let (estimated, counted) = (self.seen.rows, self.rows as f64);
        let rows = if distance(estimated) < distance(counted) { estimated } else { counted };
        Ok((now.drift_since(Observation { rows, ..self.seen })?, now.rows.max(1.0) / rows.max(1.0)))
    }

    pub(super) fn staleness(&self, columns: &[Column], now: Observation) -> Option<Reason> {
        if self.family == keys::family(columns) { self.drift(now).err() } else { Some(RETYPED) }
    }
}

/// The headers of one table's samples, or of all. A standby has none.
pub(super) fn headers(internal: Internal, table: Option<Oid>) -> Vec<Header> {
    if transaction::is_standby() { Vec::new() } else { internal.samples.rows(table, Header::read) }
}

/// The sample, unless it has been replaced since its header was read. One that can't be decoded, as
/// a later release's may not be, is no reason for a query to fail.
pub(super) fn load(internal: Internal, header: &Header) -> Option<Sample> {
    let mut found = None;
    internal.samples.for_each(Some(header.key.table), |row| {
        if keys::read(row) == header.key && row.get::<Oid>(2) == header.choice {
            found = Sample::from_bytes(row.get(SAMPLE)).ok();
        }
    });
    found.filter(|sample| sample.rows() as i64 == header.sampled_rows)
}

pub(super) fn insert(internal: Internal, header: &Header, sample: &[u8]) {
    internal.samples.insert(&[
        header.key.table.into_datum(),
        keys::array(&header.key.columns),
        header.choice.into_datum(),
        header.analyzed_at.into_datum(),
        header.rows.into_datum(),
        header.seen.storage.into_datum(),
        header.seen.changes.into_datum(),
        header.seen.rows.into_datum(),
        header.family.as_slice().into_datum(),
        keys::array(&header.columns),
        header.sampled_rows.into_datum(),
        header.bytes.into_datum(),
        sample.into_datum(),
    ]);
}
